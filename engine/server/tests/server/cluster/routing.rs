//! What clients are told, compared with real clusters of the same shape, of the releases on either side of Redis 7.2.

use redoubt_harness::{Client, Launch, Server, cluster::form, peer, wait_until};

use super::{id, node};
use crate::formats::ours;

/// Each line is a client's number and a command, or `until` before a command that is repeated until it gives what
/// follows `=>`, or `send` before one whose reply a later empty command reads. Clients 0 and 1 are at the masters, 2 is at
/// the first one's replica, and 3 is at the first master too. `bar` is in slot 5061, `b` in 3300 and `foo` in 12182.
const SCRIPT: &str = r##"
    2 cluster replicate ID0
    2 until info replication => master_link_status:up
    0 cluster keyslot foo{bar}
    0 set foo 1
    0 mset bar 1 {bar}2 2
    0 mget bar b
    0 mget foo bar
    0 select 1
    0 select 0
    0 move bar 1
    0 swapdb 0 0
    0 copy bar {bar}3 db 1
    0 sort {bar}l by w*
    0 sort {bar}l get w*
    0 sort {bar}l by nosort
    0 replicaof no one
    0 failover
    0 multi
    0 set foo 1
    0 exec
    0 multi
    0 set bar 1
    0 set b 1
    0 exec
    0 exec
    0 watch foo
    0 eval "return redis.call('get','foo')" 0
    0 eval "return redis.call('get','b')" 1 bar
    0 eval "return 1" 1 foo
    0 eval "#!lua\nreturn redis.call('get','b')" 1 bar
    0 eval "#!lua flags=allow-cross-slot-keys\nreturn redis.call('get','b')" 1 bar
    0 eval "#!lua flags=no-cluster\nreturn 1" 0
    0 spublish foo x
    0 ssubscribe bar b
    0 wait 1 0
    2 get bar
    2 readonly
    2 get bar
    2 set bar 1
    2 get foo
    2 eval "return redis.call('get','bar')" 1 bar
    2 readwrite
    2 get bar
    2 cluster setslot 1 stable
    2 cluster forget ID0
    2 cluster replicate ID2
    0 cluster failover
    0 cluster forget ID0
    0 cluster forget nobody
    0 cluster replicate ID1
    0 cluster reset
    0 cluster addslots 1
    0 cluster addslots 16384
    0 cluster addslotsrange 5 4
    0 cluster delslots 1 1
    0 cluster flushslots
    0 cluster set-config-epoch 5
    0 cluster countkeysinslot 5061
    0 cluster countkeysinslot 16384
    0 cluster getkeysinslot 3300 5
    0 cluster getkeysinslot 1 -1
    0 cluster count-failure-reports ID1
    0 cluster setslot 12182 migrating ID1
    0 cluster setslot 5061 importing ID1
    0 cluster setslot 5061 migrating nobody
    0 cluster setslot 5061 node ID1
    0 cluster setslot 5061 nonsense
    1 cluster setslot 5061 importing ID0
    0 cluster setslot 5061 migrating ID1
    0 get bar
    0 get {bar}new
    0 mget bar {bar}new
    0 migrate IP1 PORT1 {bar}2 0 5000
    0 migrate IP1 PORT1 {bar}2 0 5000
    1 get {bar}2
    1 asking
    1 get {bar}2
    1 get {bar}2
    1 asking
    1 mget bar {bar}2
    1 asking
    1 multi
    1 get {bar}2
    1 get {bar}2
    1 exec
    0 cluster getkeysinslot 5061 10
    0 migrate IP1 PORT1 "" 0 5000 keys bar {bar}none
    1 cluster setslot 5061 node ID1
    0 cluster setslot 5061 node ID1
    0 get bar
    1 mget bar {bar}2
    3 send blpop b 0
    0 until info clients => blocked_clients:1
    1 cluster setslot 3300 importing ID0
    1 cluster setslot 3300 node ID1
    3
    3 ssubscribe {c}x
    2 spublish {c}x news
    3
    1 cluster setslot 7365 importing ID0
    1 cluster setslot 7365 node ID1
    3
    3 subscribe all
    1 publish all news
    3
    1 cluster delslots 12182
    1 until cluster info => cluster_state:fail
    1 get foo
    1 get bar
    1 config set cluster-allow-reads-when-down yes
    1 get bar
    1 set bar 1
    1 eval "return redis.call('set','bar',1)" 0
    1 cluster addslots 12182
    1 until cluster info => cluster_state:ok
    0 config set cluster-announce-hostname zero
    1 until cluster nodes => ,zero
    1 config set cluster-preferred-endpoint-type hostname
    1 get {f}
    1 config set cluster-preferred-endpoint-type unknown-endpoint
    1 get {f}
    1 config set cluster-preferred-endpoint-type ip
    0 cluster setslot 3300 node ID1
    0 cluster setslot 7365 node ID1
    0 until cluster slots => ID2
    0 cluster slots
"##;

fn play(launch: impl Fn() -> Launch) -> Vec<String> {
    let servers: Vec<Server> = (0..3).map(|_| launch().start()).collect();
    form(&servers, 2);
    let names: Vec<_> = (servers.iter().enumerate())
        .flat_map(|(index, server)| {
            let address = server.launch.address;
            [("ID", id(server)), ("IP", address.ip().to_string()), ("PORT", address.port().to_string())]
                .map(|(name, value)| (format!("{name}{index}"), value))
        })
        .collect();
    let mut clients: Vec<Client> = [0, 1, 2, 0].map(|index| servers[index].client()).into();
    let mut step = |line: &str| {
        let filled = names.iter().fold(line[1..].trim().to_owned(), |line, (name, value)| line.replace(name, value));
        let client = &mut clients[line[..1].parse::<usize>().unwrap()];
        if let Some((command, goal)) = filled.strip_prefix("until ").and_then(|rest| rest.split_once(" => ")) {
            wait_until(line, || client.run(command).to_string().contains(goal));
            return None;
        }
        if !filled.is_empty() {
            client.send(filled.trim_start_matches("send "));
        }
        let reply = (!filled.starts_with("send ")).then(|| client.read().to_string())?;
        Some(names.iter().fold(format!("{line} => {reply}"), |text, (name, value)| text.replace(value, name)))
    };
    SCRIPT.lines().map(str::trim).filter(|line| !line.is_empty()).filter_map(&mut step).collect()
}

#[test]
fn clients_are_told_what_redis_tells_them() {
    let flags = ["--repl-diskless-sync-delay", "0", "--cluster-node-timeout", "5000"];
    let redis = std::thread::spawn(move || play(|| Launch::new(peer("redis72-server")).in_cluster().args(flags)));
    let (ours, theirs) = (play(|| node("")), redis.join().unwrap());
    assert_eq!(ours.len(), theirs.len());
    let differing = ours.iter().zip(&theirs).filter(|(ours, theirs)| ours != theirs);
    let faults: Vec<_> = differing.map(|(ours, theirs)| format!("{ours}\n{theirs}")).collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
}

#[test]
fn without_cluster_mode_its_commands_say_so() {
    ours().start().client().check(
        "cluster info => -ERR This instance has cluster support disabled
         asking => -ERR This instance has cluster support disabled
         config set cluster-enabled yes => -ERR ...immutable...",
    );
}
