//! A proxy's clients while masters change and slots move.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::JoinHandle,
    time::Instant,
};

use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP, SIGTERM};
use redoubt_harness::{Client, Server, cluster::cluster_tool, wait_until};
use redoubt_resp::Frame;

use super::{Site, commands::scan_all, launch_proxy};
use crate::{
    cluster::fleet::Fleet,
    replication::shard::{LONG_LEASE, Shard},
};

const AS_MEMBER: &str = "--masteruser link --masterauth internal --internal-users link";
const KEYS: usize = 40;

/// Clients that check every reply, so an error, a lost or repeated write, or one out of order fails the test.
struct Load {
    rounds: Arc<AtomicUsize>,
    must_stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

impl Load {
    /// With `is_whole` it also uses what is only sure while each slot is in one place.
    fn start(proxy: &Server, is_whole: bool) -> Self {
        let (rounds, must_stop): (Arc<AtomicUsize>, Arc<AtomicBool>) = Default::default();
        let [mut writer, mut waiter, mut listener] = [(); 3].map(|()| proxy.client());
        let (count, stop) = (rounds.clone(), must_stop.clone());
        let script = writer.text(r#"script load "return redis.call('incr', KEYS[1])""#);
        listener.run("subscribe news");
        let thread = std::thread::spawn(move || {
            for round in (1..).take_while(|_| !stop.load(SeqCst)) {
                let queue = format!("queue:{}", round % KEYS);
                waiter.send(&format!("blpop {queue} 600"));
                write_round(&mut writer, round, &script);
                if is_whole {
                    writer.check(&format!("dbsize => {}", 2 * KEYS));
                }
                writer.check(&format!("rpush {queue} {round} \n publish news {round}"));
                waiter.check(&format!("=> ['{queue}' '{round}']"));
                listener.check(&format!("=> ['message' 'news' '{round}']"));
                count.store(round, SeqCst);
            }
        });
        let load = Self { rounds, must_stop, thread };
        load.wait_for_more();
        load
    }

    #[track_caller]
    fn wait_for_more(&self) {
        let goal = self.rounds.load(SeqCst) + 3;
        wait_until("the load goes on", || {
            assert!(!self.thread.is_finished(), "a client failed");
            self.rounds.load(SeqCst) >= goal
        });
    }

    fn finish(self) {
        self.wait_for_more();
        self.must_stop.store(true, SeqCst);
        self.thread.join().unwrap();
    }
}

fn write_round(writer: &mut Client, round: usize, script: &str) {
    let (first, mut steps) = (round * 3 - 2, Vec::new());
    for key in (0..KEYS).map(|number| format!("count:{number}")) {
        steps.push((format!("incr {key}"), first.to_string()));
        steps.extend([("multi".into(), "+OK".into()), (format!("incr {key}"), "+QUEUED".into())]);
        steps.push(("exec".into(), format!("[{}]", first + 1)));
        steps.push((format!("evalsha {script} 1 {key}"), (first + 2).to_string()));
    }
    let list = |item: &dyn Fn(usize) -> String| (0..KEYS).map(item).collect::<Vec<_>>().join(" ");
    steps.push((format!("mset {}", list(&|number| format!("copy:{number} {round}"))), "+OK".into()));
    steps.push((
        format!("mget {}", list(&|number| format!("copy:{number}"))),
        format!("[{}]", list(&|_| format!("'{round}'"))),
    ));
    let replies = writer.pipeline(steps.iter().map(|(command, _)| command.split(' ').collect()));
    steps
        .iter()
        .zip(replies)
        .for_each(|((command, expected), reply)| assert_eq!(reply.to_string(), *expected, "{command}"));
}

#[test]
fn switchovers_and_restarts_of_the_master_give_no_error() {
    let mut shard = Shard::start(3, LONG_LEASE, "");
    let proxy = launch_proxy(shard.master(), AS_MEMBER).start();
    let (load, mut patient) = (Load::start(&proxy, true), proxy.client());
    patient.send("xread block 600000 streams late $");
    for _ in 0..4 {
        shard.switch("TIMEOUT 60000").unwrap();
        load.wait_for_more();
        shard.settle();
    }
    let (old, others) = (shard.master, [shard.replica(0), shard.replica(1)]);
    shard.stop(old, SIGTERM);
    shard.find_master(&others);
    load.finish();
    proxy.client().run("xadd late 1-1 f v");
    patient.check("=> [['late' [['1-1' ['f' 'v']]]]]");
}

#[test]
fn a_lone_server_that_restarts_gives_no_error() {
    let mut site = Site::standalone("--appendonly yes", "");
    let (mut client, mut waiter) = (site.proxy.client(), site.proxy.client());
    client.check("incr a => 1 \n watch a");
    waiter.send("blpop jobs 0");
    wait_until("it blocks", || site.total("blocked_clients") == 1);
    site.servers[0].signal(SIGTERM);
    site.servers[0].wait();
    client.send("incr a");
    site.servers[0] = site.servers[0].launch.start();
    client.check("=> 2 \n multi \n incr a \n exec => *nil \n rpush jobs 1");
    waiter.check("=> ['jobs' '1']");
}

#[test]
fn scaling_out_and_in_gives_no_error() {
    let mut fleet = Fleet::start(2, 2, 2, "");
    let proxy = launch_proxy(fleet.master(0), AS_MEMBER).start();
    let load = Load::start(&proxy, true);
    fleet.add_shard(2);
    fleet.send_roster("cluster");
    fleet.settle();
    for (from, slots, to) in [(0, "0 3999", 2), (1, "12000 16383", 2), (2, "0 3999", 1), (0, "4000 8191", 2)] {
        assert_eq!(fleet.migrate(from, slots, to), "");
        load.wait_for_more();
        fleet.wait_for_agreement();
        fleet.master(to).client().run("member switch TIMEOUT 60000");
        fleet.settle();
    }
    load.finish();
}

#[test]
fn resharding_with_redis_cli_gives_no_error() {
    let site = Site::cluster(2, 1);
    let load = Load::start(&site.proxy, false);
    let [from, to] = [0, 2].map(|index| site.servers[index].client().text("cluster myid"));
    let address = site.servers[0].launch.address;
    cluster_tool(&format!("reshard {address} --cluster-from {from} --cluster-to {to} --cluster-slots 600"));
    load.finish();

    // A slot that stays half moved.
    let [mut source, mut target] = [0, 2].map(|index| site.servers[index].client());
    let mut client = site.proxy.client();
    client.check("set {b}old 1 \n acl setuser app on >pw ~* +@all -@connection \n auth app pw");
    target.run(&format!("cluster setslot 3300 importing {from}"));
    source.run(&format!("cluster setslot 3300 migrating {to}"));
    client.check(
        "incr {b}old => 2 \n incr {b}new => 1 \n multi \n incr {b}new \n exec => [2] \n blpop {b}none 0.01 => *nil",
    );
    target.check("asking \n get {b}new => '2'");
}

#[test]
fn a_wait_outlasts_the_timeout_while_other_slots_keep_moving() {
    let fleet = Fleet::start(2, 1, 2, "");
    let proxy = launch_proxy(fleet.master(0), &format!("{AS_MEMBER} --proxy-timeout 2")).start();
    let (mut waiter, start) = (proxy.client(), Instant::now());
    waiter.send("blpop b 0");
    for from in [0, 1].into_iter().cycle().take_while(|_| start.elapsed().as_secs() < 3) {
        assert_eq!(fleet.migrate(from, "0 0", 1 - from), "");
        fleet.wait_for_agreement();
    }
    proxy.client().run("rpush b 1");
    waiter.check("=> ['b' '1']");
}

#[test]
fn a_scan_misses_nothing_while_slots_move_and_masters_change() {
    let fleet = Fleet::start(2, 2, 2, "");
    let proxy = launch_proxy(fleet.master(0), AS_MEMBER).start();
    let (mut client, mut keys) = (proxy.client(), Vec::from_iter((0..20_000).map(|number| format!("k{number}"))));
    client.load(keys.iter().map(|key| format!("set {key} 1")));
    let mut step = 0;
    let mut found = scan_all(&mut client, "count 30", || {
        step += 1;
        match step {
            20 => assert_eq!(fleet.migrate(0, "10 999 1010 2500", 1), ""),
            50 => assert_eq!(fleet.migrate(1, "10 999 9000 12345", 0), ""),
            70 | 140 | 210 => _ = fleet.master(step / 70 % 2).client().run("member switch TIMEOUT 60000"),
            _ => return,
        }
        fleet.wait_for_agreement();
        fleet.settle();
    });
    found.dedup();
    keys.sort();
    assert!(step > 210 && found == keys, "{} keys in {step} steps", found.len());
}

#[test]
fn a_write_whose_outcome_is_unknown_is_never_sent_again() {
    let mut shard = Shard::start(2, 3000, "");
    let proxy = launch_proxy(shard.master(), AS_MEMBER).start();
    let ([mut writer, mut reader, mut later], old) = ([(); 3].map(|()| proxy.client()), shard.master);
    writer.check("incr a \n wait 1 0 => 1");
    later.run("ping");
    reader.run("ping");
    // The pause keeps both on the shared link, unanswered.
    shard.master().client().run("client pause 600000 write");
    writer.send("incr a");
    wait_until("the write has arrived", || shard.master().client().info_number("blocked_clients") == 1);
    reader.send("get a");
    shard.stop(old, SIGKILL);
    writer.check("=> -UNCERTAIN the connection to the server was lost; the command may or may not have run");
    later.send("set b 1");
    shard.elect(1 - old, "FORCE").unwrap();
    reader.check("=> '1'");
    later.check("=> +OK \n wait 0 0 => 0");
    writer.check("get a => '1' \n wait 0 0 => -UNCERTAIN a master has failed... \n wait 0 0 => 0");
}

#[test]
fn a_frozen_master_is_left_for_its_successor() {
    let master = crate::start("");
    let (ip, port) = (master.launch.address.ip(), master.launch.address.port());
    let replica = crate::start(&format!("--replicaof {ip} {port} --replica-announce-ip {ip}"));
    let proxy = launch_proxy(&master, "").start();
    let mut client = proxy.client();
    client.check("set a 1 \n wait 1 0 => 1");
    wait_until("the proxy follows the replica", || replica.client().text("client list").contains("cmd=member|routes"));

    // Two masters: the one that it has keeps the clients.
    replica.client().check("replicaof no one \n set a 2");
    let polls = || replica.client().info("cmdstat_member|routes");
    let before = polls();
    wait_until("the proxy has asked again", || polls() != before);
    client.check("get a => '1'");

    master.signal(SIGSTOP);
    client.check("get a => '2'");
    master.signal(SIGCONT);
}

#[test]
fn without_a_master_requests_wait_for_a_time_and_the_other_shards_go_on() {
    let site = Site::cluster(2, 0);
    let Site { proxy, mut servers } = Site::of(site.servers, "--proxy-timeout 1");
    let mut client = proxy.client();
    client.check("mset a 1 b 2");
    servers.pop();
    let replies = client.pipeline((0..2000).map(|_| vec!["get", "a"]));
    assert!(replies.iter().all(|reply| matches!(reply, Frame::Error(text) if text.starts_with(b"MASTERDOWN"))));
    client.check("get b => '2' \n mget a b => -MASTERDOWN ... \n dbsize => -MASTERDOWN slot 8192 ... \n ping => +PONG");
}
