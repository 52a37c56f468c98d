//! Files go both ways: we start on what Redis and Valkey know, and they start on what we write.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use redoubt_harness::{Client, Launch, Server, cluster::form, peer, wait_until};
use redoubt_resp::Frame;

use crate::{launch, start};

const PEERS: [&str; 3] = ["redis72-server", "redis8-server", "valkey9-server"];

/// Any value of these would make a server listen, dial, write files or turn its clients away.
const NOT_TO_VARY: &str = "bind bind-source-addr port tls-port tls-replication tls-cluster appendonly requirepass \
    maxclients maxmemory maxmemory-clients timeout oom-score-adj syslog-enabled rdma-bind rdma-port";

/// Values of every kind, each tried on every setting.
const VALUES: &str = "|YES|no|banana|two words|a \"quote'|#|-1|0|1|2|007|100|101|65535|65536|2147483647|2147483648|\
    9223372036854775807|1k|64MB|10%|1 2|0 200 800|99.90 1e1|AKE|Elg$|save now|TLSv1.2 tlsv1.3|ALLKEYS-LFU|relative|\
    replica 1mb 1k 9|C";

fn text(frame: &Frame) -> String {
    let Frame::Bulk(bytes) = frame else { panic!("{frame} is no string") };
    String::from_utf8_lossy(bytes).into_owned()
}

fn list(client: &mut Client, command: &str) -> Vec<String> {
    client.run(command).items().iter().map(text).collect()
}

fn settings(client: &mut Client, pattern: &str) -> BTreeMap<String, String> {
    let words = list(client, &format!("config get {pattern}"));
    words.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

fn is_accepted(client: &mut Client, name: &str, value: &str) -> bool {
    !matches!(client.try_call(&["CONFIG", "SET", name, value]).unwrap(), Frame::Error(_))
}

/// Starts a peer on a copy of the server's config file.
fn hand_over(server: &Server, program: &str) -> Launch {
    let launch = Launch::new(peer(program)).config(fs::read(server.launch.path("redis.conf")).unwrap());
    let folder = launch.path("");
    launch.args(["--dir".into(), folder])
}

#[test]
fn a_rule_or_a_rename_may_name_any_command_of_redis_or_valkey() {
    for program in PEERS {
        let server = Launch::new(peer(program)).start();
        let sentinel = Launch::new(peer(program)).config("").args(["--sentinel"]).start();
        let commands = list(&mut server.client(), "command list");
        let categories = list(&mut server.client(), "acl cat").into_iter().map(|name| format!("@{name}"));
        let names = commands.iter().cloned().chain(list(&mut sentinel.client(), "command list")).chain(categories);
        let rules: String = names.map(|name| format!(" +{name} -{name}")).collect();
        let renamed = commands.iter().filter(|name| !name.contains('|'));
        let renames: String = renamed.map(|name| format!("rename-command {name} my-{name}\n")).collect();
        let ours = launch().config(format!("user app on nopass{rules}\n{renames}")).start();
        ours.client().check("my-auth app any => +OK \n my-ping => -NOPERM...");
    }
    start("").client().check(
        "
        acl setuser app on nopass +@all -module|load -@json +json.get -FT.SEARCH +hexpire|x -get
        acl getuser app => ...'commands' '+@all -module|load -@json +json.get -ft.search +hexpire|x -get'...
        acl dryrun app module list => +OK
        acl setuser app -module|lode => -ERR ...Unknown command or category name in ACL
        acl setuser app -@jsno => -ERR ...Unknown command or category name in ACL
    ",
    );
}

#[test]
fn we_start_on_every_setting_of_redis_and_valkey_at_its_default() {
    for program in PEERS {
        let theirs = Launch::new(peer(program)).start();
        let mut defaults = settings(&mut theirs.client(), "*");
        defaults.remove("dir");
        let lines: String = defaults.iter().map(|(name, value)| format!("{name} \"{value}\"\n")).collect();
        let mut ours = settings(&mut launch().config(lines).start().client(), "*");
        ours.retain(|name, value| defaults.get(name).is_some_and(|default| default != value));
        assert_eq!(ours.keys().collect::<Vec<_>>(), ["port"], "{program}");
    }
}

#[test]
fn a_value_that_we_take_reads_back_as_in_redis() {
    let ours = start("");
    let mut ours = ours.client();
    let mut done: BTreeSet<_> = NOT_TO_VARY.split_whitespace().map(String::from).collect();
    // These show the value in force here: Redis raises a small backlog, and Redis 7 takes over 64 samples.
    done.extend(["repl-backlog-size", "maxmemory-samples"].map(String::from));
    // Whether Redis 8 takes a value of these depends on its other settings.
    done.extend(["array-slice-size", "array-sparse-kmax", "array-sparse-kmin"].map(String::from));
    done.extend(["cluster-slot-stats-enabled", "key-memory-histograms"].map(String::from));
    let mut faults = Vec::new();
    // Each setting is compared with the first of the peers that has it.
    for program in PEERS {
        let theirs = Launch::new(peer(program)).start();
        let mut theirs = theirs.client();
        for (name, default) in settings(&mut theirs, "*") {
            if !done.insert(name.clone()) || !is_accepted(&mut theirs, &name, &default) {
                continue;
            }
            for value in VALUES.split('|') {
                if !is_accepted(&mut ours, &name, value) {
                    continue;
                }
                let expected = is_accepted(&mut theirs, &name, value).then(|| settings(&mut theirs, &name));
                let shown = settings(&mut ours, &name);
                if expected.as_ref() != Some(&shown) {
                    faults.push(format!("{value:?} gives {shown:?}, and in {program} {expected:?}"));
                }
            }
            assert!(is_accepted(&mut theirs, &name, &default) && is_accepted(&mut ours, &name, &default), "{name}");
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn redis_starts_on_a_rewritten_file_whatever_was_set() {
    let names = settings(&mut Launch::new(peer("redis72-server")).start().client(), "*").into_keys();
    // The peers disagree among themselves about these, or what they take depends on how they were built.
    const DISPUTED: &str = "cluster-announce-ip activedefrag";
    let is_skipped = |name: &str| NOT_TO_VARY.split_whitespace().chain(DISPUTED.split(' ')).any(|it| it == name);
    let names: Vec<_> = names.filter(|name| !is_skipped(name) && !name.contains("cpulist")).collect();
    let server = launch().config("").start();
    let mut client = server.client();
    for (round, value) in VALUES.split('|').enumerate() {
        names.iter().for_each(|name| _ = is_accepted(&mut client, name, value));
        client.run("config rewrite");
        let program = PEERS[round % PEERS.len()];
        let theirs = hand_over(&server, program).start();
        for name in ["masterauth", "save", "tls-protocols", "client-output-buffer-limit", "oom-score-adj-values"] {
            assert_eq!(settings(&mut theirs.client(), name), settings(&mut client, name), "{program}, {value}");
        }
    }
}

#[test]
fn redis_starts_on_the_file_of_a_promoted_replica() {
    let nowhere = Launch::unused_address();
    let server = launch().config(format!("slaveof {} {}\nloadmodule ''", nowhere.ip(), nowhere.port())).start();
    server.client().check("replicaof no one \n config rewrite");
    for program in PEERS {
        assert_eq!(hand_over(&server, program).start().client().info("role"), "master");
    }
}

#[test]
fn redis_reads_the_users_that_we_write() {
    const USERS: &str = r#"
        acl setuser app on >pw "~it's:*" %R~"q\"" &news.* +@all -module|load -config +config|get (~other +set)
        acl setuser halves off nopass %R~* %W~* ~more -@all +select|0 skip-sanitize-payload
    "#;
    let in_file = launch().config("aclfile users.acl").file("users.acl", "").start();
    let in_config = launch().config("").start();
    in_file.client().check(&format!("{USERS} acl save"));
    in_config.client().check(&format!("{USERS} config rewrite"));
    let saved = fs::read(in_file.launch.path("users.acl")).unwrap();
    for program in ["redis72-server", "redis8-server"] {
        for ours in [&in_file, &in_config] {
            let theirs = hand_over(ours, program).file("users.acl", &saved).start();
            assert_eq!(list(&mut theirs.client(), "acl list"), list(&mut ours.client(), "acl list"), "{program}");
        }
    }
}

#[test]
fn config_get_gives_the_values_in_force() {
    /// Those that name a server's own address or folder, and those whose default we document as different.
    const OURS: &str = "dir port disable-thp propagation-error-behavior";
    for flags in ["--supervised auto", "--cluster-enabled yes --databases 4"] {
        let redis =
            Launch::new(peer("redis72-server")).args(flags.split(' ')).args(["--cluster-port".into(), free_port()]);
        let expected = settings(&mut redis.start().client(), "*");
        let shown = settings(&mut start(flags).client(), "*");
        let differs = |name: &&String| shown.get(*name) != expected.get(*name) && *name != "cluster-port";
        let different: Vec<_> =
            expected.keys().filter(differs).filter(|name| !OURS.split(' ').any(|it| it == *name)).collect();
        assert!(different.is_empty(), "{flags}: {different:?}");
    }
    let servers = [launch().in_cluster().start(), launch().in_cluster().start()];
    form(&servers, 1);
    let id = servers[0].client().text("cluster myid");
    servers[1].client().run(&format!("cluster replicate {id}"));
    let master = servers[0].launch.address;
    let expected = format!("{} {}", master.ip(), master.port());
    wait_until("the replica names its master", || {
        settings(&mut servers[1].client(), "replicaof")["replicaof"] == expected
    });
}

fn free_port() -> String {
    Launch::unused_address().port().to_string()
}

#[test]
fn we_start_on_the_users_that_each_peer_saves() {
    const USER: &str = "acl setuser app on >pw ~* +@read (+set ~own)";
    for program in PEERS {
        let in_config = Launch::new(peer(program)).config("").start();
        in_config.client().check(&format!("{USER} \n config rewrite"));
        let in_file = Launch::new(peer(program)).config("aclfile users.acl").file("users.acl", "").start();
        in_file.client().check(&format!("{USER} \n acl save"));
        for ours in [
            launch().config(fs::read(in_config.launch.path("redis.conf")).unwrap()),
            launch().config("aclfile users.acl").file("users.acl", fs::read(in_file.launch.path("users.acl")).unwrap()),
        ] {
            ours.start().client().check("auth app pw => +OK \n set own 1 => +OK \n set other 1 => -NOPERM...");
        }
    }
}

#[test]
fn we_start_on_the_settings_that_the_peers_do_not_list() {
    const HIDDEN: &str = "aof-disable-auto-gc cluster-message-gossip-perc cluster-ping-interval \
        cluster-slot-migration-max-archived-tasks cluster-slot-migration-sync-buffer-drain-timeout debug-context \
        enable-debug-assert io-threads-always-active lazyexpire-nested-arbitrary-keys \
        loading-process-events-interval-bytes lua-enable-deprecated-api lua-enable-insecure-api \
        min-io-threads-avoid-copy-reply min-string-size-avoid-copy-reply min-string-size-avoid-copy-reply-threaded \
        repl-rdb-channel use-exit-on-panic watchdog-period";
    let mut seen = BTreeSet::new();
    for program in PEERS {
        let defaults = settings(&mut Launch::new(peer(program)).start().client(), HIDDEN);
        let lines: String = defaults.iter().map(|(name, value)| format!("{name} \"{value}\"\n")).collect();
        let ours = launch().config(lines + "repl-diskless-load flushdb\nsupervised upstart").start();
        let listed = settings(&mut ours.client(), "*");
        assert!(defaults.keys().all(|name| !listed.contains_key(name)), "{program}");
        seen.extend(defaults.into_keys());
    }
    assert_eq!(seen.len(), HIDDEN.split_whitespace().count());
}

#[test]
fn a_value_that_needs_a_missing_feature_names_it() {
    for (line, feature) in [
        ("user app on db=0,1", "limiting a user to some databases"),
        ("user app on resetdbs", "limiting a user to some databases"),
        ("user app on (+get DB=1)", "limiting a user to some databases"),
        ("lua-enable-insecure-api yes", "getfenv"),
        ("watchdog-period 200", "stack traces"),
        ("aof-disable-auto-gc yes", "keeping the AOF's old files"),
        ("maxmemory-policy allkeys-lrm", "evicting the least recently modified keys"),
        ("maxmemory-policy VOLATILE-LRM", "evicting the least recently modified keys"),
        ("notify-keyspace-events Eoc", "events for overwritten keys"),
        ("notify-keyspace-events hS", "events that name a hash's fields"),
        ("shutdown-on-sigterm save failover", "Valkey's options safe and failover"),
    ] {
        let refusal = launch().config(line).refusal();
        assert!(refusal.contains(&format!("server does not support {feature}")), "{refusal}");
    }
}
