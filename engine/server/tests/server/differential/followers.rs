//! Every write of Redis 7.2, run on a newer master, must reach us whole: by replication, by its AOF, and by import.
//!
//! `FOLLOWER_SEEDS=100..200` names other seeds.

use std::{
    collections::BTreeSet,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
};

use redoubt_harness::{Client, Launch, PATIENCE, Server, wait_until};
use redoubt_resp::{Frame, Reply};

use super::{
    Request, field,
    grammar::{Grammar, name_of},
    history::{History, Step},
    request, seeds_from,
    steady::has,
    text,
};
use crate::{
    bootstrap::{awaiting, send},
    formats::{ours, theirs},
    replication::{address, wait_for_sync},
};

const USUAL_SEEDS: std::ops::Range<u64> = 0..12;

/// What random histories leave out or seldom reach: chance, the clock, and writes with narrow conditions.
const DIRECTED: &str = r##"
    set brief 1 px 1
    debug sleep 0.002
    append brief again
    decrby count 3
    expire count 1000
    persist count
    renamenx count moving
    move moving 1
    msetnx fresh 1 fresher 2
    sadd picks a b c d e f
    spop picks
    spop picks 2
    xadd timed * f v
    hincrbyfloat hash:0 b 0.1
    pfadd counted x y z
    pfcount counted
    pfdebug todense counted
    georadius geo:0 14 38 300 km store near
    georadiusbymember geo:0 a 300 km storedist near
    zrangestore best sorted-set:0 0 1
    zadd ranked 0 a 0 b 0 c
    zremrangebylex ranked [a [a
    zremrangebyrank ranked 0 0
    smove set:1 picks 10
    srem set:0 2
    lset list:0 0 c
    lrem list:0 1 c
    linsert list:0 before b inserted
    xclaim stream:0 readers bob 0 1-1
    xautoclaim stream:0 readers cay 0 2-0 count 1
    xack stream:0 readers 2-1
    xgroup createconsumer stream:0 readers dan
    xgroup create stream:0 late 2-0 entriesread 2
    xgroup setid stream:0 late 2-1 entriesread 3
    function load "#!lua name=writer\nredis.register_function('bump', function() return redis.call('incr', 'n') end)"
    fcall bump 0
    function delete writer
    eval "return redis.call('incr', 'n')" 0
    evalsha SHA 0"##;

/// They change data, though they are not flagged as writes.
const UNFLAGGED_WRITES: [&str; 4] = ["eval", "evalsha", "fcall", "pfcount"];

/// As Redis 7.2's own table has them.
fn write_commands() -> BTreeSet<String> {
    let table = theirs("redis72-server").start().client().run("command");
    let rows = table.items().iter().flat_map(|row| row.items()[9].items().iter().chain([row]));
    let writes = rows.filter(|row| row.items()[2].items().iter().any(|flag| text(flag) == "write"));
    writes.map(|row| text(&row.items()[0])).chain(UNFLAGGED_WRITES.map(String::from)).collect()
}

/// Does what the operator's import does: it is the master's replica, and hands the bytes on.
struct Import {
    target: Server,
    sender: Client,
    source: Option<BufReader<TcpStream>>,
    offset: u64,
}

impl Import {
    fn new() -> Self {
        let (target, sender) = awaiting("--appendonly no");
        Self { target, sender, source: None, offset: 0 }
    }

    fn copy(&mut self, master: &Server) {
        let mut stream = TcpStream::connect(master.launch.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"PSYNC ? -1\r\n").unwrap();
        let mut source = BufReader::new(stream);
        let mut lines = source.by_ref().lines().map(Result::unwrap).filter(|line| !line.is_empty());
        self.offset = lines.next().unwrap().split(' ').nth(2).unwrap().parse().unwrap();
        let mut file = vec![0; lines.next().unwrap()[1..].parse().unwrap()];
        source.read_exact(&mut file).unwrap();
        self.source = Some(source);
        self.sender.run("bootstrap begin");
        send(&mut self.sender, &file);
        self.sender.check("bootstrap load \n bootstrap commit \n bootstrap reads yes");
    }

    fn follow(&mut self, master: &Server) {
        let end = master.client().info_number("master_repl_offset");
        let mut bytes = vec![0; (end - self.offset) as usize];
        self.source.as_mut().unwrap().read_exact(&mut bytes).unwrap();
        self.offset = end;
        assert_eq!(self.sender.call(&[b"bootstrap", &b"apply"[..], &bytes, b"0"]).to_string(), "0");
    }
}

/// A server that loads the master's AOF when it is asked to.
fn aof_reader(launch: Launch, master: &Server) -> Server {
    let server = launch.args(["--propagation-error-behavior", "panic"]).start();
    std::os::unix::fs::symlink(master.launch.path("appendonlydir"), server.launch.path("appendonlydir")).unwrap();
    server
}

/// The digest, and what it leaves out: libraries, deadlines, and streams' counters, groups and pending entries.
fn state(server: &Server) -> Vec<String> {
    let mut client = server.client();
    let libraries = client.run("function list withcode");
    let mut lines: Vec<_> = libraries.items().iter().map(|library| text(field(library, "library_code"))).collect();
    lines.push(client.text("debug digest"));
    for db in client.text("info keyspace").lines().filter_map(|line| line.strip_prefix("db")?.split(':').next()) {
        client.run(&format!("select {db}"));
        for key in client.run("keys *").items().iter().filter_map(Frame::text) {
            let deadline = client.call(&[b"pexpiretime", key]);
            let stream = client.call(&[&b"xinfo"[..], b"stream", key, b"full", b"count", b"0"]);
            lines.push(format!("{db} {} {deadline} {}", key.escape_ascii(), stream_state(&stream)));
        }
    }
    lines.sort();
    lines
}

fn stream_state(info: &Frame) -> String {
    let pick = |map: &Frame, names: &str| names.split(' ').map(|name| format!(" {}", field(map, name))).collect();
    let mut shown: String = pick(info, "last-generated-id max-deleted-entry-id entries-added");
    for group in field(info, "groups").items() {
        shown += &pick(group, "name last-delivered-id entries-read pending");
        shown.extend(field(group, "consumers").items().iter().map(|consumer| pick(consumer, "name")));
    }
    shown
}

#[track_caller]
fn assert_state(server: &Server, expected: &[String], what: &str) {
    let actual = state(server);
    let only = |left: &[String], right: &[String]| left.iter().filter(|line| !right.contains(line)).cloned().collect();
    let extra: Vec<String> = only(&actual, expected);
    let missing: Vec<String> = only(expected, &actual);
    assert!(actual == expected, "{what}\n  ours:   {extra:#?}\n  theirs: {missing:#?}");
}

/// Runs commands on the master, and notes those that add to its stream.
struct Author<'a> {
    master: &'a Server,
    client: Client,
    effective: BTreeSet<String>,
}

impl Author<'_> {
    fn read_offset(&mut self) -> u64 {
        let info = text(&self.client.read());
        info.lines().find_map(|line| line.strip_prefix("master_repl_offset:")?.parse().ok()).unwrap()
    }

    fn run(&mut self, requests: &[Request]) -> Frame {
        let mut bytes = Reply::default();
        bytes.bulks(["info", "replication"]);
        requests.iter().for_each(|request| bytes.bulks(request));
        bytes.bulks(["info", "replication"]);
        self.client.send_raw(bytes.bytes());
        let before = self.read_offset();
        let reply = requests.iter().map(|_| self.client.read()).last().unwrap();
        if self.read_offset() > before && requests.len() == 1 && !matches!(reply, Frame::Error(_)) {
            self.effective.insert(name_of(&requests[0]));
        }
        reply
    }

    fn play(&mut self, history: &History, elsewhere: &Server) {
        for line in ["select 0", "flushall", "function flush"] {
            self.run(&[request(line)]);
        }
        let (fixture, random) = history.fixture_and_rest();
        let mut waiters = self.play_steps(fixture);
        let sha = self.client.text("script load \"return redis.call('incr', 'n')\"");
        let migrate = format!("migrate {} picks 0 60000 replace", address(elsewhere));
        for line in DIRECTED.replace("SHA", &sha).trim().lines().chain([&*migrate]) {
            let reply = self.run(&[request(line)]);
            assert!(!matches!(reply, Frame::Error(_)), "{line} gave {reply}");
        }
        waiters.extend(self.play_steps(random));
        for mut waiter in waiters {
            let id = waiter.read();
            self.client.run(&format!("client unblock {id}"));
            waiter.read();
        }
        self.restore_own_payloads();
        // This removes the keys that have expired, so that none does between two looks.
        self.client.pipeline((0..16).flat_map(|db| [request(&format!("select {db}")), request("scan 0 count 10000")]));
    }

    /// Returns the clients that may be blocked, each with its id and one reply to read.
    fn play_steps(&mut self, steps: &[Step]) -> Vec<Client> {
        let mut waiters = Vec::new();
        for step in steps {
            match step {
                Step::Send(requests) if requests.iter().any(|request| request[0].ends_with(b"subscribe")) => {}
                // Redis 8 lowers an ENTRIESREAD that exceeds what the stream ever had, and logs it as it was given.
                Step::Send(requests) if requests.iter().any(|request| has(request, "entriesread")) => {}
                Step::Send(requests) => _ = self.run(requests),
                Step::Wait(command) => {
                    let mut waiter = self.master.client();
                    let mut both = Reply::default();
                    both.bulks(["client", "id"]);
                    both.bulks(command);
                    waiter.send_raw(both.bytes());
                    waiter.stream.peek(&mut [0]).unwrap();
                    waiters.push(waiter);
                }
            }
        }
        waiters
    }

    /// Payloads have the master's own version of the format.
    fn restore_own_payloads(&mut self) {
        let libraries = self.client.run("function dump").text().unwrap().to_vec();
        self.run(&[[request("function restore"), vec![libraries], request("flush")].concat()]);
        for key in self.client.run("keys *").items().iter().filter_map(Frame::text) {
            let Frame::Bulk(payload) = self.client.call(&[b"dump", key]) else { continue };
            self.run(&[vec![b"restore".into(), [b"restored:", key].concat(), b"9000000".into(), payload]]);
        }
    }
}

fn check_following(program: impl Fn() -> Launch) {
    const FLAGS: &str = "--appendonly yes --appendfsync no --proto-max-bulk-len 1mb --hz 500 \
        --repl-diskless-sync-delay 0 --repl-ping-replica-period 3600 --stream-node-max-entries 2";
    let master = program().args(FLAGS.split_whitespace()).start();
    let replica = ours().start();
    let elsewhere = program().start();
    let our_reader = aof_reader(ours(), &master);
    let mut their_reader = aof_reader(program(), &master);
    let mut import = Import::new();
    let grammar = Grammar::read(&mut replica.client());
    let mut author = Author { master: &master, client: master.client(), effective: BTreeSet::new() };
    author.client.run("debug set-active-expire 0");

    let wait_for_snapshots = || {
        let mut client = master.client();
        let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        wait_until("the master's snapshots end", || fields.iter().all(|field| client.info(field) == "0"));
    };
    let sync_in_full = |import: &mut Import| {
        wait_for_snapshots();
        replica.client().check(&format!("replicaof no one \n replicaof {}", address(&master)));
        wait_for_sync(&master, &replica);
        wait_for_snapshots();
        import.copy(&master);
        wait_for_snapshots();
    };
    // A master does not pass on all that its consumer groups do, so the measure is what it makes of its own log.
    let load_aof = |their_reader: &Server, what: &str| {
        their_reader.client().run("debug loadaof");
        our_reader.client().run("debug loadaof");
        let expected = state(their_reader);
        assert_state(&our_reader, &expected, what);
        assert_eq!(our_reader.client().run("debug digest"), master.client().run("debug digest"), "{what}");
        expected
    };

    sync_in_full(&mut import);
    let seeds = seeds_from("FOLLOWER_SEEDS", USUAL_SEEDS);
    for seed in seeds.clone() {
        author.play(&History::random(&grammar, seed), &elsewhere);
        let logged = load_aof(&their_reader, &format!("seed {seed}: the AOF's increment"));
        wait_for_sync(&master, &replica);
        assert_state(&replica, &logged, &format!("seed {seed}: the stream"));
        import.follow(&master);
        assert_state(&import.target, &logged, &format!("seed {seed}: the import's stream"));

        sync_in_full(&mut import);
        let expected = state(&master);
        assert_state(&replica, &expected, &format!("seed {seed}: the full sync"));
        assert_state(&import.target, &expected, &format!("seed {seed}: the import's copy"));
        let preamble = if seed % 2 == 0 { "yes" } else { "no" };
        author.client.check(&format!("config set aof-use-rdb-preamble {preamble} \n bgrewriteaof"));
        wait_for_snapshots();
        let what = format!("seed {seed}: the AOF's base");
        if their_reader.client().try_call(&["debug", "loadaof"]).is_ok() {
            load_aof(&their_reader, &what);
            continue;
        }
        // Redis 8.8 refuses some streams that it has saved itself, and exits. The master is then the only measure.
        assert!(their_reader.log().contains("Stream listpack bad entry count"), "{what}");
        our_reader.client().run("debug loadaof");
        assert_state(&our_reader, &state(&master), &what);
        author.client.check("flushall \n bgrewriteaof");
        wait_for_snapshots();
        their_reader = aof_reader(program(), &master);
    }
    assert_eq!(replica.client().info("unexpected_error_replies"), "0");
    let idle: Vec<_> = write_commands().difference(&author.effective).cloned().collect();
    assert!(seeds != USUAL_SEEDS || idle.is_empty(), "these never had an effect; add them to DIRECTED: {idle:?}");
}

#[test]
fn we_follow_redis_8_through_every_write() {
    check_following(|| theirs("redis8-server"));
}

#[test]
fn we_follow_valkey_9_through_every_write() {
    check_following(|| theirs("valkey9-server"));
}

#[test]
fn we_follow_ourselves_through_every_write() {
    check_following(ours);
}
