//! What only a snapshot or a pending free holds evicts nothing and refuses nothing. Where it needs room, writers wait.

use redoubt_harness::{Client, Server, StoppedThread, wait_until};

use super::{MIB, check_alive, noise, push_list, set_strings, start_in_container};
use crate::launch;

fn start(flags: &str) -> Server {
    launch().args(["--save", ""]).args(flags.split_whitespace()).start()
}

/// A save whose worker takes nothing until the result is dropped.
fn begin_stalled_save(server: &Server) -> StoppedThread {
    let mut client = server.client();
    client.run("save");
    let worker = server.stop_thread("save");
    client.run("bgsave");
    worker
}

fn finish_save(client: &mut Client) {
    wait_until("the save ends", || client.info_number("rdb_bgsave_in_progress") == 0);
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
}

/// Runs `write` until it has to wait for the worker, lets that go on, and gives what `write` does.
#[track_caller]
fn check_writer_waits<T: Send>(
    server: &Server,
    worker: StoppedThread,
    write: impl FnOnce(&mut Client) -> T + Send,
) -> T {
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| write(&mut server.client()));
        let (mut reader, mut waiting_looks) = (server.client(), 0);
        wait_until("the writer waits", || {
            assert!(!writer.is_finished(), "the writer never had to wait");
            waiting_looks = if reader.info_number("blocked_clients") == 1 { waiting_looks + 1 } else { 0 };
            waiting_looks == 20
        });
        drop(worker);
        writer.join().unwrap()
    })
}

#[test]
fn a_save_hides_no_data_from_maxmemory() {
    let server = start("");
    let mut client = server.client();
    push_list(&mut client, "list", 4 * MIB);
    client.call(&[b"SET", &b"long"[..], &noise(MIB)]);
    client.run("save");
    let idle = client.info_number("used_memory");
    let check_level = |client: &mut Client| {
        let used = client.info_number("used_memory");
        assert!(used.abs_diff(idle) < 100_000, "{used} bytes of data during the save, and {idle} before");
    };

    let worker = begin_stalled_save(&server);
    check_level(&mut client);
    drop(worker);
    finish_save(&mut client);

    client.run("config set rdb-key-save-delay 100000000");
    client.run("bgsave");
    client.run("rename long moved");
    wait_until("the encoder has its buffers", || client.info_number("mem_logs") > MIB as u64);
    wait_until("the worker has allocated them", || client.info_number("used_memory") > idle - 100_000);
    check_level(&mut client);
}

#[test]
fn lazy_eviction_stays_within_maxmemory_however_slow_its_worker_is() {
    let server = start("--maxmemory 16mb --maxmemory-policy allkeys-lru --lazyfree-lazy-eviction yes");
    let hash =
        |number| format!("HSET {number}{}", (0..70).map(|field| format!(" {field} {field:02000}")).collect::<String>());
    server.client().load([hash(0), "UNLINK 0".into()]);
    let idle = server.resident_bytes();
    check_writer_waits(&server, server.stop_thread("free"), |client| client.load((0..450).map(hash)));
    let mut client = server.client();
    assert!(client.info_number("used_memory_peak") < (16 << 20) * 105 / 100);
    assert!(client.info_number("lazyfreed_objects") > 200);
    assert!(server.peak_resident_bytes() - idle < 24 * MIB);
}

#[test]
fn what_is_being_freed_in_the_background_is_waited_for() {
    for policy in ["noeviction", "allkeys-lru"] {
        let server = start(&format!("--maxmemory 16mb --maxmemory-policy {policy}"));
        let mut client = server.client();
        client.check("set k v \n flushall async");
        set_strings(&mut client, "old", 12 * MIB, 5000);
        let worker = server.stop_thread("free");
        client.run("flushall async");
        assert_eq!(check_writer_waits(&server, worker, |client| set_strings(client, "new", 12 * MIB, 5000)), 0);
        assert_eq!(client.info_number("evicted_keys"), 0);
    }
}

/// How many keys `write` evicts from a full cache of 400 values, each of which `add` makes 100 KB of.
fn evictions(is_saving: bool, add: impl Fn(&str) -> Vec<String>, write: impl Fn(&mut Client)) -> u64 {
    let server = start("--maxmemory-policy allkeys-lru");
    let mut client = server.client();
    client.load((0..400).flat_map(|number| add(&number.to_string())));
    let used = client.info_number("used_memory");
    client.run(&format!("config set maxmemory {}", used + 50_000));
    let worker = is_saving.then(|| begin_stalled_save(&server));
    write(&mut client);
    drop(worker);
    finish_save(&mut client);
    client.info_number("evicted_keys")
}

#[test]
fn a_save_evicts_no_more_than_the_same_writes_would_without_it() {
    let items = |words: &str| (0..100).map(|number| format!(" {words}{number:01000}")).collect::<String>();
    for (verb, rest, edit) in [
        ("SET", format!(" {}", "7".repeat(100_000)), "SETRANGE KEY 5 x"),
        ("RPUSH", items(""), "LTRIM KEY 50 -1"),
        ("SADD", items(""), "SPOP KEY 50"),
        ("ZADD", items("1 "), "ZREMRANGEBYRANK KEY 0 49"),
        ("HSET", items("") + &items("x"), "DEL KEY"),
        ("XADD", format!(" *{}", items("f ")), "XTRIM KEY MAXLEN 0"),
    ] {
        let add = |key: &str| vec![format!("{verb} {key}{rest}")];
        let write = |client: &mut Client| {
            client.load((390..394).map(|number| edit.replace("KEY", &number.to_string())));
            client.load((0..10).flat_map(|number| add(&format!("new{number}"))));
        };
        let [alone, saving] = [false, true].map(|is_saving| evictions(is_saving, add, write));
        assert!((5..=11).contains(&alone) && saving <= alone + 1, "{verb}: {alone} alone, and {saving} during a save");
    }
}

#[test]
fn a_database_flushed_during_a_save_takes_writes_as_an_empty_one_does() {
    let server = start("--maxmemory 24mb");
    let mut client = server.client();
    assert!(set_strings(&mut client, "old", 30 * MIB, 2500) > 0);
    let keys = client.run("dbsize");
    let worker = begin_stalled_save(&server);
    client.check("flushdb \n set small 1 => +OK");
    assert!(client.info_number("used_memory") < 3 << 20 && client.info_number("mem_snapshots") > 21 << 20);
    assert_eq!(check_writer_waits(&server, worker, |client| set_strings(client, "new", 18 * MIB, 2500)), 0);
    finish_save(&mut client);
    client.send("shutdown nosave");
    let mut server = server;
    server.wait();
    assert_eq!(server.launch.start().client().run("dbsize"), keys);
}

#[test]
fn a_long_string_that_is_being_saved_holds_no_writer_up() {
    for flags in ["", "--maxmemory 100mb"] {
        let server = start(flags);
        let mut client = server.client();
        client.run("setrange long 80000000 x");
        let worker = begin_stalled_save(&server);
        assert_eq!(set_strings(&mut client, "other", 4 * MIB, 4000), 0);
        client.check("del long \n set small 1 => +OK");
        drop(worker);
    }
}

#[test]
fn with_no_limit_writers_still_wait_before_a_save_doubles_the_heap() {
    let server = start("");
    let mut client = server.client();
    set_strings(&mut client, "value", 40 * MIB, 100_000);
    let worker = begin_stalled_save(&server);
    server.forget_peak();
    let before = server.resident_bytes();
    check_writer_waits(&server, worker, |client| set_strings(client, "value", 40 * MIB, 100_000));
    assert!(server.peak_resident_bytes() - before < 12 * MIB);
}

#[test]
fn a_write_that_has_no_room_to_copy_a_string_waits_for_the_save() {
    let server = start_in_container(96, "");
    let mut client = server.client();
    client.call(&[&b"SET"[..], b"long", &noise(48 * MIB)]);
    let reply = check_writer_waits(&server, begin_stalled_save(&server), |client| client.run("setrange long 5 x"));
    assert_eq!(reply.to_string(), (48 * MIB).to_string());
    check_alive(&server);
}

#[test]
fn a_transaction_or_script_waits_for_that_room_before_it_starts() {
    let server = start_in_container(96, "");
    server.client().call(&[&b"SET"[..], b"long", &noise(48 * MIB)]);
    for lines in [
        "multi \n incr n \n setbit long 5 1 \n exec => [1 0]",
        r#"eval "redis.call('incr', 'n') return redis.call('setbit', KEYS[1], 5, 1)" 1 long => 0"#,
    ] {
        server.client().run("setbit long 5 0");
        check_writer_waits(&server, begin_stalled_save(&server), |client| client.check(lines));
        finish_save(&mut server.client());
    }
    check_alive(&server);
}

#[test]
fn a_replica_that_is_saving_holds_a_write_that_it_has_no_room_for() {
    let (master, replica) = (start(""), start_in_container(96, ""));
    let (mut client, address) = (master.client(), master.launch.address);
    replica.client().run(&format!("replicaof {} {}", address.ip(), address.port()));
    client.check("set first 1 \n wait 1 0 => 1");
    let value = noise(44 * MIB);
    client.call(&[&b"SET"[..], b"long", &value]);
    let writes: [&dyn Fn(&mut Client); 3] = [
        &|client| client.check("setrange long 5 x"),
        &|client| client.check("multi \n incr n \n setrange long 6 y \n exec"),
        &|client| {
            client.run("del long");
            client.call(&[&b"SET"[..], b"long", &value]);
        },
    ];
    for write in writes {
        client.check("wait 1 0 => 1");
        let worker = begin_stalled_save(&replica);
        write(&mut client);
        client.check("wait 1 300 => 0");
        drop(worker);
        client.check("wait 1 0 => 1");
        finish_save(&mut replica.client());
    }
    check_alive(&replica);
    replica.client().check("get n => '1'");
}

#[test]
fn a_replica_that_does_not_read_keeps_no_flushed_database_in_memory() {
    let server = start("--maxmemory 40mb");
    let (mut client, mut replica) = (server.client(), server.client());
    (0..30).for_each(|number| push_list(&mut client, &number.to_string(), MIB));
    set_strings(&mut client, "old", 5 * MIB, 1000);
    replica.check("replconf capa eof capa psync2");
    replica.send("psync ? -1");
    wait_until("the sync begins", || client.info_number("mem_snapshots") > 0);
    client.run("flushdb");
    assert_eq!(set_strings(&mut client, "new", 30 * MIB, 50_000), 0);
}
