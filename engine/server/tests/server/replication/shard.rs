//! The members of one shard, with the test as their failover authority.

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, Server, wait_until};
use redoubt_resp::Frame;

use super::Writer;
use crate::formats::ours;

/// A lease that no test outlasts, in milliseconds.
pub const LONG_LEASE: u64 = 600_000;

pub struct Shard {
    pub members: Vec<Server>,
    pub master: usize,
    pub epoch: String,
    pub down_after: u64,
    /// What an election is told is left of the last lease. Unless the master is frozen, none is.
    pub lease_left: u64,
    term: u64,
}

pub fn member(password: &str, flags: &str) -> Launch {
    let launch = ours();
    let config = format!(
        "failover-managed yes
         replica-announce-ip {}
         internal-users link
         user link on >{password} +psync +replconf +ping +member
         masteruser link
         masterauth {password}",
        launch.address.ip()
    );
    launch.config(config).args(flags.split_whitespace())
}

pub fn status(member: &Server, field: &str) -> String {
    let reply = member.client().run("member status");
    let pair = reply.items().chunks(2).find(|pair| pair[0].text() == Some(field.as_bytes())).unwrap();
    String::from_utf8_lossy(pair[1].text().unwrap()).into_owned()
}

impl Shard {
    /// Members that have elected a master and are in sync with it.
    pub fn start(count: usize, down_after: u64, flags: &str) -> Self {
        Self::of((0..count).map(|_| member("internal", flags).start()).collect(), down_after)
    }

    /// The same for members that are running.
    pub fn of(members: Vec<Server>, down_after: u64) -> Self {
        let mut shard = Self { members, master: 0, epoch: String::new(), down_after, lease_left: 0, term: 0 };
        shard.elect(0, "").unwrap();
        shard.settle();
        shard
    }

    pub fn name(&self, index: usize) -> String {
        self.members[index].launch.address.to_string()
    }

    fn names(&self) -> String {
        (0..self.members.len()).map(|index| self.name(index)).collect::<Vec<_>>().join(" ")
    }

    pub fn master(&self) -> &Server {
        &self.members[self.master]
    }

    /// The place of a replica.
    pub fn replica(&self, nth: usize) -> usize {
        (self.master + 1 + nth) % self.members.len()
    }

    pub fn writer(&self) -> Writer {
        let writer = Writer::start(self.members.iter().map(|member| member.launch.address).collect());
        writer.wait_for_more();
        writer
    }

    /// Has the member `through` run an election, and grants the winner a lease.
    pub fn elect(&mut self, through: usize, options: &str) -> Result<(), String> {
        let (count, names, down_after) = (self.members.len(), self.names(), self.down_after);
        let known = match self.term {
            0 => "PROMOTABLE 0".into(),
            _ => format!("MASTER {} PROMOTABLE {count} {names}", self.name(self.master)),
        };
        let mut client = self.members[through].client();
        let (term, wait) = (self.term + 1, self.lease_left);
        client.send(&format!("member elect {term} {down_after} {wait} {options} {known} MEMBERS {count} {names}"));
        self.record(client.read())?;
        self.term += 1;
        self.grant();
        Ok(())
    }

    pub fn switch(&mut self, options: &str) -> Result<(), String> {
        let mut client = self.master().client();
        client.send(&format!("member switch {options}"));
        self.record(client.read())
    }

    fn record(&mut self, outcome: Frame) -> Result<(), String> {
        let [master, epoch] = outcome.items() else { return Err(outcome.to_string()) };
        self.master =
            (0..self.members.len()).find(|index| master.text() == Some(self.name(*index).as_bytes())).unwrap();
        self.epoch = String::from_utf8_lossy(epoch.text().unwrap()).into_owned();
        Ok(())
    }

    /// Takes note of a master that the members chose among themselves.
    pub fn find_master(&mut self, among: &[usize]) {
        self.master = *among.iter().find(|index| status(&self.members[**index], "role") == "master").unwrap();
        self.epoch = status(self.master(), "epoch");
    }

    pub fn grant(&self) {
        let mut client = self.master().client();
        let mut lease = |token| {
            client.run(&format!("member lease test 1 {} {token} {} {}", self.epoch, self.down_after, self.names()))
        };
        let token = lease(Frame::Int(0));
        lease(token);
    }

    /// Points every member at the master, and waits until all are in sync.
    pub fn settle(&self) {
        for member in (1..self.members.len()).map(|nth| &self.members[self.replica(nth - 1)]) {
            wait_until("the member is in sync", || {
                member.client().call(&["member", "follow", &self.epoch, &self.name(self.master)]);
                status(member, "synced") == "1" && status(member, "epoch") == self.epoch
            });
        }
        wait_until("the master has its lease", || {
            self.grant();
            status(self.master(), "writable") == "1"
        });
    }

    /// Runs a write under a lease that is long enough for it.
    pub fn write(&mut self, command: &str) {
        let usual = std::mem::replace(&mut self.down_after, LONG_LEASE);
        self.grant();
        self.master().client().run(command);
        self.down_after = usual;
    }

    pub fn stop(&mut self, index: usize, signal: Signal) {
        self.members[index].signal(signal);
        self.members[index].wait();
    }

    pub fn restart(&mut self, index: usize) {
        self.members[index] = self.members[index].launch.start();
    }
}
