use std::fs;

use nix::sys::signal::Signal;
use redoubt_harness::{Client, Launch, wait_until};

use crate::{launch, lifecycle::probe, start};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

fn with_flags(flags: &str) -> Launch {
    launch().args(flags.split_whitespace())
}

pub fn wait_for_dumps(client: &mut Client) {
    let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
    wait_until("saves and rewrites end", || fields.iter().all(|field| client.info_number(field) == 0));
}

fn append(launch: &Launch, name: &str, bytes: &str) {
    fs::write(launch.path(name), [fs::read(launch.path(name)).unwrap(), bytes.into()].concat()).unwrap();
}

#[test]
fn a_background_save_holds_one_instant_whatever_follows() {
    let launch = with_flags("--enable-debug-command yes --rdb-key-save-delay 1000000");
    let server = launch.start();
    let mut client = server.client();
    client.load((0..3000).flat_map(|n| {
        [format!("SET k{n} {n}"), format!("HSET h f{n} v"), format!("ZADD z {n} m{n}"), format!("RPUSH l {n}")]
    }));
    let digest = client.run("debug digest");
    client.check("bgsave => +Background saving started \n bgsave => -ERR Background save already in progress");
    client.load((0..1500).flat_map(|n| {
        [format!("APPEND k{n} x"), format!("HDEL h f{n}"), format!("ZINCRBY z 1 m{n}"), "LPOP l".into()]
    }));
    client.check("swapdb 0 1 \n select 1 \n flushdb \n info persistence => ...rdb_bgsave_in_progress:1... \n config set rdb-key-save-delay 0");
    wait_for_dumps(&mut client);
    drop(server);
    assert_eq!(launch.start().client().run("debug digest"), digest);
}

#[test]
fn the_file_is_saved_by_the_rules_at_shutdown_and_after_flushall() {
    let launch = with_flags("--save 1 2");
    let restarted_with = |commands: &str, stop: Signal, saves: u64| {
        let mut server = launch.start();
        let mut client = server.client();
        client.check(commands);
        wait_until("it has saved", || {
            client.info_number("rdb_saves") == saves && client.info_number("rdb_bgsave_in_progress") == 0
        });
        server.signal(stop);
        server.wait();
        launch.start().client().run("dbsize").to_string()
    };
    assert_eq!(restarted_with("set a 1", Signal::SIGKILL, 0), "0");
    assert_eq!(restarted_with("mset a 1 b 2", Signal::SIGKILL, 1), "2");
    assert_eq!(restarted_with("set c 3", Signal::SIGTERM, 0), "3");
    assert_eq!(restarted_with("flushall", Signal::SIGKILL, 1), "0");
}

#[test]
fn a_load_answers_clients_and_probes_and_never_saves_half_the_data() {
    let (launch, http) = (launch(), Launch::unused_address());
    launch.start().client().load((0..2000).map(|n| format!("SET k{n} v")).chain(["SAVE".into()]));
    let mut server =
        launch.clone().args(["--key-load-delay", "100000", "--http-port", &http.port().to_string()]).spawn();
    wait_until("it is alive", || probe(http, "/livez") == Some(200));
    let mut client = server.client();
    client.check("get k1 => -LOADING Redis is loading the dataset in memory \n info persistence => ...loading:1...loading_loaded_perc:...");
    wait_until("it makes progress", || client.info_number("loading_loaded_bytes") > 200);
    assert_eq!(probe(http, "/readyz"), Some(503));
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(0));
    launch.start().client().check("dbsize => 2000");
}

#[test]
fn a_transaction_that_was_queued_before_a_load_does_not_run_during_it() {
    let server = with_flags("--enable-debug-command yes").start();
    let [mut loader, mut writer, mut reader] = [(); 3].map(|()| server.client());
    loader.load((0..2000).map(|n| format!("SET k{n} v")));
    writer.check("multi \n set k1999 new => +QUEUED");
    reader.check("multi \n time => +QUEUED");
    loader.run("config set key-load-delay 100000");
    loader.send("debug reload");
    wait_until("the load has begun", || server.client().info_number("loading") == 1);
    writer.check("exec => -EXECABORT Transaction discarded because of: LOADING Redis is loading the dataset in memory");
    reader.check("exec => [[...]]");
}

#[test]
fn a_lower_limit_on_strings_loses_nothing_from_a_log_or_a_master() {
    const WRITES: &str = "setrange text 2000000 x \n append text y \n setbit bits 16000000 1";
    const WHOLE: &str = "strlen text => 2000002 \n getbit bits 0 => 0 \n strlen bits => 2000001";
    let (launch, lower) = (with_flags("--appendonly yes"), ["--proto-max-bulk-len", "1mb"]);
    let (master, replica) = (launch.start(), crate::launch().args(lower).start());
    replica.client().run(&format!("replicaof {} {}", launch.address.ip(), launch.address.port()));
    wait_until("the replica has synced", || replica.client().info("master_link_status") == "up");
    master.client().check(&format!("{WRITES} \n wait 1 0 => 1"));
    replica.client().check(WHOLE);
    drop(master);
    launch.args(lower).start().client().check(&format!("{WHOLE} \n append text z => -ERR string exceeds maximum..."));
}

#[test]
fn the_aof_takes_over_from_an_rdb_and_then_wins() {
    let launch = launch();
    launch.start().client().check(
        "set old 1 \n function load \"#!lua name=lib\\nredis.register_function('f', function() return 7 end)\" \n save",
    );
    let logging = launch.clone().args(["--appendonly", "yes"]);
    logging.start().client().check("get old => '1' \n del old \n set new 2");
    logging.start().client().check("mget old new => [nil '2'] \n fcall f 0 => 7");
}

#[test]
fn the_aof_is_switched_on_and_off_while_running() {
    let launch = launch();
    let server = launch.start();
    let mut client = server.client();
    for round in [
        "incr n \n config set appendonly yes \n incr n",
        "config set appendonly no \n incr n",
        "multi \n config set appendonly yes \n incr n \n exec",
    ] {
        client.check(round);
        wait_for_dumps(&mut client);
    }
    client.check("incr n => 5");
    drop(server);
    let server = launch.clone().args(["--appendonly", "yes"]).start();
    server.client().check("get n => '5'");
    wait_until("only the manifest and two files are left", || {
        fs::read_dir(launch.path("appendonlydir")).unwrap().count() == 3
    });
}

#[test]
fn replay_gives_the_same_data_after_deadlines_have_passed() {
    let launch =
        with_flags("--appendonly yes --enable-debug-command yes --rename-command sadd add --aof-timestamp-enabled yes");
    let server = launch.start();
    let mut client = server.client();
    client.check(r#"
        multi
        set kept 1 px 20
        incr kept
        persist kept
        set gone 1 px 20
        exec
        add s a b c d e f
        spop s 3
        eval "redis.call('select', 3) redis.call('xadd', 'x', '*', 'f', math.random(9999)) redis.call('incrbyfloat', 'f', '0.1')" 0
        set timed v ex 1000
    "#);
    wait_until("a key expires", || client.info_number("expired_keys") == 1);
    let before = (client.run("incr gone"), client.run("debug digest"), client.run("pexpiretime timed"));
    drop(server);
    let server = launch.start();
    assert_eq!((server.client().run("debug digest"), server.client().run("pexpiretime timed")), (before.1, before.2));
}

#[test]
fn a_growing_aof_is_rewritten_unasked() {
    let launch = with_flags("--appendonly yes --auto-aof-rewrite-min-size 50kb");
    let server = launch.start();
    let mut client = server.client();
    client.load((0..5000).map(|_| "INCR n".into()));
    wait_until("it has shrunk", || client.info_number("aof_current_size") < 52_000);
    drop(server);
    launch.start().client().check("get n => '5000'");
}

#[test]
fn a_single_file_from_before_redis_7_is_adopted() {
    let launch = with_flags("--appendonly yes").file("appendonly.aof", "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n1\r\n");
    launch.start().client().check("incr k => 2");
    launch.start().client().check("incr k => 3");
    assert!(!launch.path("appendonly.aof").exists());
}

#[test]
fn a_torn_end_is_cut_with_a_warning_and_takes_its_whole_transaction() {
    let launch = with_flags("--appendonly yes");
    launch.start().client().run("set k 1");
    let torn = "*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$1\r\nk\r\n*1\r\n$4\r\nEX";
    append(&launch, INCREMENT, torn);
    assert!(launch.clone().args(["--aof-load-truncated", "no"]).refusal().contains("starts at offset 50"));
    let server = launch.start();
    assert!(server.log().contains("is cut at offset 50"), "{}", server.log());
    server.client().check("incr k => 2");
    drop(server);
    launch.start().client().check("get k => '2'");
    assert_eq!(fs::read_to_string(launch.path(&format!("{INCREMENT}.torn"))).unwrap(), torn);
}

#[test]
fn a_damaged_end_is_cut_if_it_is_smaller_than_the_setting_allows() {
    const TAIL: &str = "garbage\r\n*2\r\n$4\r\nINCR\r\n$1\r\nk\r\n";
    let launch = with_flags("--appendonly yes");
    launch.start().client().run("set k 1");
    append(&launch, INCREMENT, TAIL);
    let allowing = |bytes: usize| launch.clone().args(["--aof-load-corrupt-tail-max-size", &bytes.to_string()]);
    assert!(allowing(TAIL.len()).refusal().contains("it is damaged at offset 50"));
    allowing(TAIL.len() + 1).start().client().check("get k => '1'");
    assert_eq!(fs::read_to_string(launch.path(&format!("{INCREMENT}.torn"))).unwrap(), TAIL);
    launch.start().client().check("get k => '1'");
}

#[test]
fn propagation_error_behavior_decides_which_failed_commands_an_aof_may_have() {
    let wrong_type = "*3\r\n$5\r\nLPUSH\r\n$1\r\nk\r\n$1\r\nx\r\n";
    let unknown_option = "*4\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\n2\r\n$3\r\nNEW\r\n";
    for (tail, refusing, loading) in
        [(wrong_type, "panic", "panic-on-replicas"), (unknown_option, "panic-on-replicas", "ignore")]
    {
        let launch = with_flags("--appendonly yes");
        launch.start().client().run("set k 1");
        append(&launch, INCREMENT, tail);
        let with = |behavior| launch.clone().args(["--propagation-error-behavior", behavior]);
        assert!(with(refusing).refusal().contains("at offset 50 fails"));
        let server = with(loading).start();
        server.client().check("get k => '1'");
        assert!(server.log().contains("in the AOF failed"));
    }
}

#[test]
fn damage_stops_the_start_names_the_place_and_changes_nothing() {
    for (tail, message) in [
        ("garbage\r\n*1\r\n$4\r\nPING\r\n", "it is damaged at offset 50"),
        ("*2\r\n$7\r\nHEXPIRE\r\n$1\r\nk\r\n", "the command HEXPIRE at offset 50 is unknown"),
        (
            "*6\r\n$4\r\nXADD\r\n$1\r\ns\r\n$7\r\nKEEPREF\r\n$3\r\n1-1\r\n$1\r\nf\r\n$1\r\nv\r\n",
            "the command XADD at offset 50 fails: ERR Invalid stream ID",
        ),
        ("*1\r\n$8\r\nSHUTDOWN\r\n", "the command SHUTDOWN at offset 50 does not belong in an AOF"),
        ("*2\r\n$6\r\nSELECT\r\n$2\r\n99\r\n", "the command SELECT at offset 50 fails: ERR DB index is out of range"),
    ] {
        let launch = with_flags("--appendonly yes");
        launch.start().client().run("set k 1");
        append(&launch, INCREMENT, tail);
        let output = launch.refusal();
        assert!(output.contains(&format!("{INCREMENT}: {message}")), "{output}");
        assert!(fs::read_to_string(launch.path(INCREMENT)).unwrap().ends_with(tail));
        fs::remove_file(launch.path(INCREMENT)).unwrap();
        assert!(launch.refusal().contains(&format!("{INCREMENT}: No such file")));
    }
}

#[test]
fn a_snapshot_at_the_memory_limit_evicts_no_more_than_the_writes_need() {
    let server = start("--maxmemory 12mb --maxmemory-policy allkeys-lru");
    let mut client = server.client();
    let overwrite = |client: &mut Client| client.load((0..9000).map(|n| format!("SET k{n} {n:01000}")));
    overwrite(&mut client);
    client.check("config set rdb-key-save-delay 1000000 \n bgsave");
    overwrite(&mut client);
    client.check("dbsize => 9000 \n info persistence => ...rdb_bgsave_in_progress:1...");
    assert!(client.info_number("used_memory_peak") < 14 << 20);
}

#[test]
fn a_base_that_is_cut_short_is_damage_even_with_nothing_after_it() {
    let (launch, base) =
        (with_flags("--appendonly yes --aof-use-rdb-preamble no"), "appendonlydir/appendonly.aof.1.base.aof");
    drop(launch.start());
    append(&launch, base, "*3\r\n$3\r\nSET");
    assert!(launch.refusal().contains(&format!("{base}: it ends in the middle")));
}

#[test]
fn two_servers_cannot_share_an_aof() {
    let mut launch = with_flags("--appendonly yes");
    let first = launch.start();
    launch.address = Launch::unused_address();
    assert!(launch.refusal().contains("a running server is writing to it"));
    first.client().check("set k v => +OK");
}

#[test]
fn member_status_says_how_many_databases_a_restart_needs() {
    let launch = with_flags("--appendonly yes");
    let mut server = launch.start();
    let mut client = server.client();
    let mut check = |commands: &str, expected: [&str; 2]| {
        client.check(commands);
        wait_for_dumps(&mut client);
        let status = client.run("member status");
        let words: Vec<_> = status.items().iter().filter_map(|item| item.text()).collect();
        let field = |name: &str| words.chunks(2).find(|pair| pair[0] == name.as_bytes()).unwrap()[1];
        assert_eq!(["data-databases", "replay-databases"].map(field), expected.map(str::as_bytes), "{commands}");
    };
    check("member rewrite", ["0", "0"]);
    check("select 9 \n set k 1", ["10", "10"]);
    check("move k 1", ["2", "10"]);
    check("member rewrite", ["2", "0"]);
    check("select 0 \n swapdb 1 7 \n swapdb 7 1", ["2", "8"]);
    check("select 1 \n move k 12 \n flushall \n set k 2", ["2", "16"]);
    check("member rewrite", ["2", "0"]);
    server.signal(Signal::SIGKILL);
    server.wait();
    launch.args(["--databases", "2"]).start().client().check("select 1 \n get k => '2'");
}
