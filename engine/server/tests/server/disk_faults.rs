//! A disk that fills up: a small tmpfs, mounted where only the server sees it.

use std::{fs, path::PathBuf};

use nix::sys::signal::Signal;
use redoubt_harness::{Server, wait_until};

use crate::{launch, persistence::wait_for_dumps};

/// The server, and a file that takes all the room on its disk.
fn on_a_full_disk(flags: &str, before_it_fills: &str) -> (Server, PathBuf) {
    let mount = "mkdir disk && mount -t tmpfs -o size=2m tmpfs disk && exec \"$0\" \"$@\"";
    let launch = launch().args(["--dir", "disk"]).args(flags.split(' '));
    let server = launch.under(&["unshare", "--map-root-user", "--mount", "sh", "-c", mount]).start();
    server.client().check(before_it_fills);
    let ballast = PathBuf::from(format!("/proc/{}/cwd/ballast", server.pid()));
    assert!(fs::write(&ballast, vec![1; 3 << 20]).is_err());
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
