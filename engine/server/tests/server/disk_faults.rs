//! A disk that fills up: a small tmpfs, mounted where only the server sees it.

use std::{fs, path::PathBuf};

use nix::sys::signal::Signal;
use redoubt_harness::{Launch, Server, wait_until};

use crate::{
    launch,
    persistence::wait_for_dumps,
    replication::{
        address,
        shard::{LONG_LEASE, Shard, member, status},
        wait_for_sync,
    },
    start,
};

fn start_on_a_small_disk(launch: Launch) -> Server {
    let mount = "mkdir disk && mount -t tmpfs -o size=2m tmpfs disk && exec \"$0\" \"$@\"";
    launch.args(["--dir", "disk"]).under(&["unshare", "--map-root-user", "--mount", "sh", "-c", mount]).start()
}

/// Returns a file that takes all the room.
fn fill_disk(server: &Server) -> PathBuf {
    let ballast = PathBuf::from(format!("/proc/{}/cwd/ballast", server.pid()));
    assert!(fs::write(&ballast, vec![1; 3 << 20]).is_err());
    ballast
}

/// The server, and a file that takes all the room on its disk.
fn on_a_full_disk(flags: &str, before_it_fills: &str) -> (Server, PathBuf) {
    let server = start_on_a_small_disk(launch().args(flags.split(' ')));
    server.client().check(before_it_fills);
    let ballast = fill_disk(&server);
    (server, ballast)
}

#[test]
fn a_full_aof_refuses_writes_serves_reads_and_acknowledges_once_there_is_room() {
    for fsync in ["always", "everysec"] {
        let (server, ballast) =
            on_a_full_disk(&format!("--appendonly yes --appendfsync {fsync} --enable-debug-command yes"), "set k 1");
        let [mut writer, mut other] = [(); 2].map(|()| server.client());
        writer.try_send(&["SET", "big", &"x".repeat(100_000)]).unwrap();
        wait_until("the write fails", || other.info("aof_last_write_status") == "err");
        other.check(
            r#"
            set k 2 => -MISCONF Errors writing to the AOF file: No space left on device...
            eval "return redis.call('del', 'k')" 0 => -MISCONF...
            get k => '1'
            shutdown nosave => -ERR Errors trying to SHUTDOWN...No space left on device...
        "#,
        );
        writer.stream.set_nonblocking(true).unwrap();
        assert!(writer.try_read().is_err(), "a write was acknowledged that is not in the file");
        writer.stream.set_nonblocking(false).unwrap();

        fs::remove_file(ballast).unwrap();
        writer.check("=> +OK \n set k 3 => +OK \n debug loadaof \n get k => '3' \n strlen big => 100000");
    }
}

#[test]
fn with_always_nobody_sees_a_write_that_a_full_disk_has_refused() {
    const REFUSAL: &str = "-MISCONF Errors writing to the AOF file: No space left on device...";
    let flags = "--appendonly yes --appendfsync always --notify-keyspace-events KA";
    let (server, ballast) = on_a_full_disk(flags, "mset k old other 1");
    let replica = start(&format!("--replicaof {}", address(&server)));
    wait_for_sync(&server, &replica);
    let [mut writer, mut reader, mut popper, mut subscriber, mut cacher] = [(); 5].map(|()| server.client());
    popper.send("blpop list 0");
    wait_until("it is blocked", || reader.info("blocked_clients") == "1");
    subscriber.run("psubscribe *");
    cacher.check("hello 3 \n client tracking on \n get k");

    let big = "x".repeat(100_000);
    writer.check(&format!("multi \n set k new \n rpush list {big} \n publish news saved"));
    writer.send("exec");
    for listener in [&mut subscriber, &mut cacher] {
        listener.check(&format!("=> {REFUSAL}"));
        assert!(listener.is_closed());
    }
    reader.check(&format!(
        r#"get k => {REFUSAL}
           mget other k => {REFUSAL}
           scan 0 => {REFUSAL}
           eval "return redis.call('get', 'k')" 0 => {REFUSAL}
           ping => {REFUSAL}
           sync => {REFUSAL}
           get other => '1'
           info persistence => ...aof_last_write_status:err...
           config get appendfsync => ['appendfsync' 'always']
           member status
           publish news hello => 0
           wait 1 50"#
    ));
    replica.client().check("get k => 'old'");
    for waiting in [&mut writer, &mut popper] {
        waiting.stream.set_nonblocking(true).unwrap();
        assert!(waiting.try_read().is_err(), "it was told of a write that is not in the file");
        waiting.stream.set_nonblocking(false).unwrap();
    }

    fs::remove_file(ballast).unwrap();
    writer.check("=> [+OK 1 1]");
    popper.check("=> ['list' 'xxx...']");
    reader.check("get k => 'new'");
    wait_for_sync(&server, &replica);
    replica.client().check("get k => 'new'");
}

#[test]
fn a_refused_write_that_a_promotable_member_has_shown_outlives_the_master() {
    let start = |_| start_on_a_small_disk(member("internal", "--appendonly yes --appendfsync always"));
    let mut shard = Shard::of((0..2).map(start).collect(), 1000);
    let replica = shard.replica(0);
    shard.write("set k 1");
    fill_disk(shard.master());
    let mut writer = shard.master().client();
    writer.try_send(&["SET", "big", &"x".repeat(100_000)]).unwrap();
    wait_until("the replica has it", || shard.members[replica].client().run("exists big").to_string() == "1");
    shard.master().client().check("exists big => -MISCONF...");
    shard.stop(shard.master, Signal::SIGKILL);
    shard.elect(replica, "").unwrap();
    shard.master().client().check("strlen big => 100000");
}

#[test]
fn a_failed_save_keeps_the_old_file_and_stops_writes_until_one_succeeds() {
    let (mut server, ballast) = on_a_full_disk("--save 3600 1", "set k 1 \n save \n set k 2");
    let (mut client, dump) = (server.client(), ballast.with_file_name("dump.rdb"));
    let old = fs::read(&dump).unwrap();
    client.run("bgsave");
    wait_for_dumps(&mut client);
    client.check("set k 3 => -MISCONF ...No space left on device... \n get k => '2'");
    server.signal(Signal::SIGTERM);
    wait_until("it declines to stop", || server.log().contains("Not stopping"));
    assert!(server.status().is_none() && fs::read(&dump).unwrap() == old);

    fs::remove_file(ballast).unwrap();
    wait_until("it has tried again", || client.info("rdb_last_bgsave_status") == "ok");
    client.check("set k 3 => +OK");
}

#[test]
fn a_failed_rewrite_loses_nothing() {
    let (server, ballast) = on_a_full_disk("--appendonly yes --enable-debug-command yes", "set k 1");
    let mut client = server.client();
    client.check("bgrewriteaof => -ERR ...No space left on device... \n incr k => 2");
    fs::remove_file(ballast).unwrap();
    client.check("incr k \n debug loadaof \n get k => '3' \n bgrewriteaof");
    wait_for_dumps(&mut client);
    client.check("debug loadaof \n get k => '3' \n info persistence => ...aof_last_bgrewrite_status:ok...");
}

#[test]
fn a_member_whose_disk_is_too_small_for_its_copy_says_so_and_still_stops() {
    let flags = "--appendonly yes";
    let small = start_on_a_small_disk(member("internal", &format!("{flags} --replica-priority 0")));
    let mut shard = Shard::of(vec![member("internal", flags).start(), small], LONG_LEASE);
    assert_eq!(status(&shard.members[1], "copy-error"), "");
    let mut writer = shard.master().client();
    writer.try_send(&["SET", "big", &"x".repeat(3 << 20)]).unwrap();
    wait_until("it says so", || status(&shard.members[1], "copy-error").contains("No space left on device"));

    shard.members[1].signal(Signal::SIGTERM);
    wait_until("it stops", || shard.members[1].status().is_some());
    assert!(shard.members[1].log().contains("Stopping although the data is not saved"));
}
