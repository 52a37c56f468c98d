//! Filling a server that awaits its data, and holding writes for a backup.

use std::fs;

use redoubt_harness::{Client, Server, wait_until};

use crate::formats::{data::summary, filled, ours, theirs};

const FLAGS: &str = "--awaiting-data yes --appendonly yes --internal-users filler --user filler on >secret +bootstrap";

pub fn awaiting(more: &str) -> (Server, Client) {
    let launch = ours().args(FLAGS.split(' ').chain(more.split_whitespace()));
    let server = launch.spawn();
    wait_until("it has started", || server.log().contains("Ready to accept"));
    let mut sender = server.client();
    sender.check("member login filler secret\n bootstrap begin");
    (server, sender)
}

fn dump_of(server: &Server) -> Vec<u8> {
    server.client().run("save");
    fs::read(server.launch.path("dump.rdb")).unwrap()
}

pub fn send(sender: &mut Client, file: &[u8]) {
    for chunk in file.chunks(7000) {
        assert_eq!(sender.call(&[b"bootstrap", &b"data"[..], chunk]).to_string(), "+OK");
    }
}

#[test]
fn clients_see_nothing_until_it_is_opened_and_then_nothing_replaces_its_data() {
    let (source, (server, mut sender)) = (filled(theirs("valkey-server")), awaiting(""));
    send(&mut sender, &dump_of(&source));
    sender.check("bootstrap load\n bootstrap commit");
    server.client().check(
        "dbsize => -LOADING This server is waiting...
         bootstrap reads yes
         set key value => -READONLY ...
         config set awaiting-data no
         config set awaiting-data yes => -ERR ...only a server that starts with it can be filled",
    );
    sender.check("bootstrap begin => -ERR awaiting-data is off...");
    let expected = summary(&filled(ours()));
    assert_eq!(summary(&server), expected);

    wait_until("the AOF has it", || sender.run("bootstrap status").to_string().contains("'logged' '1'"));
    let launch = server.launch.clone().args(["--awaiting-data", "no"]);
    drop(server);
    assert_eq!(summary(&launch.start()), expected);
}

#[test]
fn a_file_that_is_damaged_or_too_large_is_refused_with_the_cause() {
    let source = ours().start();
    source.client().run("debug populate 100000 key 100");
    let (file, (_server, mut sender)) = (dump_of(&source), awaiting("--maxmemory 8mb --maxmemory-policy allkeys-lru"));
    send(&mut sender, &file[..5000]);
    sender.check(
        "bootstrap load => -BADFILE ...the data ends too soon
         bootstrap commit => -NOTMASTER this connection has not begun...
         bootstrap begin
         bootstrap load => -ERR the file is empty",
    );
    send(&mut sender, &file);
    sender.check("bootstrap load => -OOM the data does not fit in maxmemory...");
}

#[test]
fn a_stream_may_change_the_data_and_nothing_else() {
    let (server, mut sender) = awaiting("");
    sender.check(
        r#"bootstrap commit => 0
           bootstrap apply "*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1" 5 => 0
           bootstrap status => ...'stage' 'following'...'lag' '5']
           bootstrap stop
           bootstrap apply "\r\nv\r\n" 0 => 1
           bootstrap apply "*1\r\n$8\r\nSHUTDOWN\r\n" 0 => -BADSTREAM ...does not belong in a replication stream
           bootstrap apply "" 0 => -NOTMASTER ..."#,
    );
    server.client().check("config set awaiting-data no\n get k => 'v'");
}

#[test]
fn an_import_fails_with_the_reason_at_a_write_that_it_cannot_apply() {
    for (command, cause) in [
        ("HPEXPIREAT h 9000000000000 FIELDS 1 f", "HPEXPIREAT is unknown here"),
        ("HSETEX h PXAT 9000000000000 FIELDS 1 f v", "HSETEX has options for the TTLs of hash fields..."),
        ("HSET h", "HSET has the wrong number of arguments"),
    ] {
        let (server, mut sender) = awaiting("");
        let mut stream = redoubt_resp::Reply::default();
        for request in ["SET before 1", "MULTI", "SET first 1", command, "EXEC"] {
            stream.bulks(request.split(' ').collect::<Vec<_>>());
        }
        let stream = redoubt_base::words::quote(stream.bytes());
        sender.check(&format!(
            "bootstrap commit\n bootstrap apply {stream} 0 => -BADSTREAM the source's command {cause}"
        ));
        server.client().check("config set awaiting-data no\n keys * => ['before']");
    }
}

#[test]
fn a_hold_for_a_backup_stops_only_writes_and_ends_by_itself() {
    let server = ours().start();
    let (mut writer, mut reader) = (server.client(), server.client());
    server.client().run("member hold 10000");
    writer.send("set key 1");
    wait_until("the write is held", || reader.info("blocked_clients") == "1");
    reader.check("client unpause\n exists key => 0\n member hold 1");
    writer.check("=> +OK");
}
