//! Clients that append unique numbers to lists, and the record of what they were promised.

use std::{collections::BTreeSet, net::IpAddr};

use redoubt_base::Micros;
use redoubt_resp::Frame;
use redoubt_sim::{Client, MILLI, SECOND, World};

const PATIENCE: Micros = 10 * SECOND;

#[derive(Debug)]
pub struct Write {
    pub number: u64,
    pub member: usize,
    pub sent: Micros,
    pub acknowledged: Micros,
    /// WAIT said that every replica has it.
    pub is_everywhere: bool,
}

#[derive(Default)]
pub struct Ledger {
    last_number: u64,
    pub writes: Vec<Write>,
}

impl Ledger {
    /// Checks that `stored` has no number twice, and has each acknowledged write that `is_owed`.
    pub fn check(&self, stored: &[Frame], is_owed: impl Fn(&Write) -> bool) {
        let number = |item: &Frame| str::from_utf8(item.text()?).ok()?.parse().ok();
        let numbers: BTreeSet<u64> = stored.iter().filter_map(number).collect();
        assert_eq!(numbers.len(), stored.len(), "a write was applied twice");
        let lost: Vec<_> = self.writes.iter().filter(|it| is_owed(it) && !numbers.contains(&it.number)).collect();
        assert!(lost.is_empty(), "{} writes were lost, first {:?}", lost.len(), lost[0]);
    }
}

enum Stage {
    Resting,
    Writing(u64),
    /// With the write's place in the ledger.
    Waiting(usize),
}

/// It sits beside one member and writes to no other, as a client does that has not heard of a failover.
pub struct Writer {
    member: usize,
    replicas: usize,
    keys: &'static [&'static str],
    client: Option<Client>,
    /// Where that was dialled. Once the member has left it, another may answer there.
    ip: Option<IpAddr>,
    stage: Stage,
    /// When it sent the write, or when its rest ends.
    time: Micros,
}

impl Writer {
    pub fn new(member: usize, replicas: usize, keys: &'static [&'static str]) -> Self {
        Self { member, replicas, keys, client: None, ip: None, stage: Stage::Resting, time: 0 }
    }

    pub fn step(&mut self, world: &mut World, ledger: &mut Ledger) {
        if self.ip.replace(world.ip(self.member)) != self.ip {
            self.client.take().into_iter().for_each(|client| client.close(world));
            self.stage = Stage::Resting;
        }
        if let Stage::Resting = self.stage {
            if world.now >= self.time {
                let client = self.client.get_or_insert_with(|| Client::dial(world, self.member, world.ip(self.member)));
                ledger.last_number += 1;
                let key = self.keys[world.rng.usize(..self.keys.len())];
                client.send(world, &format!("rpush {key} {}", ledger.last_number));
                (self.stage, self.time) = (Stage::Writing(ledger.last_number), world.now);
            }
            return;
        }
        let Some(client) = &self.client else { return };
        match (client.receive(world), &self.stage) {
            (None, _) if client.is_open(world) && world.now - self.time < PATIENCE => {}
            (Some(Frame::Int(_)), &Stage::Writing(number)) => {
                world.referee.check_acknowledgement(self.member, self.time);
                let (member, sent) = (self.member, self.time);
                ledger.writes.push(Write { number, member, sent, acknowledged: world.now, is_everywhere: false });
                if world.rng.bool() {
                    client.send(world, &format!("wait {} 100", self.replicas));
                    self.stage = Stage::Waiting(ledger.writes.len() - 1);
                } else {
                    self.rest(world, 60 * MILLI);
                }
            }
            (Some(Frame::Int(count)), &Stage::Waiting(index)) => {
                ledger.writes[index].is_everywhere = count as usize >= self.replicas;
                self.rest(world, 60 * MILLI);
            }
            (Some(reply), _) if reply.to_string().starts_with("-MOVED") => self.rest(world, 40 * MILLI),
            (reply, _) => {
                let text = reply.map(|reply| reply.to_string()).unwrap_or_default();
                assert!(!text.starts_with("-ASK") && !text.starts_with("-TRYAGAIN"), "a client was told {text}");
                self.client.take().into_iter().for_each(|client| client.close(world));
                self.rest(world, 300 * MILLI);
            }
        }
    }

    fn rest(&mut self, world: &mut World, longest: Micros) {
        (self.stage, self.time) = (Stage::Resting, world.now + world.rng.i64(0..longest));
    }
}
