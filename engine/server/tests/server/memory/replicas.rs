//! A load that replaces the data, by a full sync, by DEBUG or by BOOTSTRAP, stays within the container.

use redoubt_harness::{Client, Server, wait_until};

use super::{MIB, check_alive, check_oom, noise, push_list, set_strings, start_in_container};

/// It fits once in the containers here, which have 96 MiB, and not twice.
const LONG_BYTES: usize = 50 * MIB;

fn set_long(client: &mut Client) {
    assert_eq!(client.call(&[&b"SET"[..], b"long", &noise(LONG_BYTES)]).to_string(), "+OK");
}

#[track_caller]
fn check_long(server: &Server) {
    check_alive(server);
    server.client().check(&format!("strlen long => {LONG_BYTES}"));
}

/// Gives a client that has asked for the long string, and does not read it.
fn stall_on_long(server: &Server) -> Client {
    let mut stalled = server.client();
    stalled.send("get long");
    stalled.stream.peek(&mut [0]).unwrap();
    stalled
}

fn follow(replica: &Server, master: &Server) -> Client {
    let address = master.launch.address;
    let mut client = replica.client();
    client.run(&format!("replicaof {} {}", address.ip(), address.port()));
    client
}

#[track_caller]
fn sync(replica: &Server, master: &Server) {
    let mut client = follow(replica, master);
    wait_until("it has synced", || client.run("info replication").to_string().contains("master_link_status:up"));
    check_alive(replica);
}

#[test]
fn a_replica_drops_its_data_before_it_loads_a_value_that_does_not_fit_beside_that() {
    let fills: [fn(&mut Client); 4] = [
        set_long,
        |client| client.check("bf.reserve filter 0.001 26000000 => +OK"),
        |client| push_list(client, "list", LONG_BYTES),
        |client| {
            client.call(&[&b"HSET"[..], b"hash", b"field", &noise(21 * MIB)]);
            client.call(&[&b"XADD"[..], b"stream", b"1-1", b"field", &noise(21 * MIB)]);
        },
    ];
    for fill in fills {
        let master = crate::start("--rdbcompression no");
        let mut client = master.client();
        fill(&mut client);
        let replica = start_in_container(96, "--maxmemory 0");
        set_long(&mut replica.client());
        sync(&replica, &master);
        assert_eq!(replica.client().run("dbsize"), client.run("dbsize"));
    }
}

#[test]
fn a_client_that_does_not_read_cannot_keep_the_old_data_from_a_sync() {
    let master = crate::start("--rdbcompression no");
    set_long(&mut master.client());
    let replica = start_in_container(96, "");
    set_long(&mut replica.client());
    let _stalled = stall_on_long(&replica);
    sync(&replica, &master);
    check_long(&replica);
    assert_eq!(replica.client().info_number("evicted_clients"), 1);
}

#[test]
fn a_replica_that_is_too_small_for_its_master_says_so() {
    let master = crate::start("--rdbcompression no");
    set_strings(&mut master.client(), "key", 60 * MIB, 5000);
    let replica = start_in_container(48, "");
    let mut client = follow(&replica, &master);
    wait_until("the sync fails", || client.run("info replication").to_string().contains("master_sync_error:it needs"));
    assert_eq!(replica.launch.container().kills(), 0);
}

#[test]
fn a_reload_frees_the_data_before_it_loads_it() {
    let flags = "--enable-debug-command yes --rdbcompression no --appendonly yes --auto-aof-rewrite-percentage 0";
    let server = start_in_container(96, flags);
    let mut client = server.client();
    client.try_send(&[&b"SET"[..], b"long", &noise(LONG_BYTES)]).unwrap();
    client.send("debug reload");
    client.check("=> +OK \n => +OK \n debug loadaof => +OK \n bgsave \n debug reload => +OK");
    check_long(&server);
    client.check("debug reload nosave noflush merge => -ERR...bytes of memory...");
    check_long(&server);
    client.check("del long \n bf.reserve filter 0.001 26000000 \n bf.add filter a \n debug reload => +OK");
    client.check("bf.exists filter a => 1");
}

#[test]
fn a_reload_is_refused_while_a_reply_would_keep_the_old_data() {
    let server = start_in_container(96, "--enable-debug-command yes --rdbcompression no");
    let mut client = server.client();
    set_long(&mut client);
    client.check("save");
    let _stalled = stall_on_long(&server);
    client.send("debug reload nosave");
    check_oom(client.skim());
    check_long(&server);
}

#[test]
fn a_bootstrap_loads_what_fits_and_refuses_what_does_not() {
    let source = crate::start("--rdbcompression no");
    let flags = "--awaiting-data yes --internal-users filler --user filler on >secret +bootstrap";
    let server = crate::launch().in_container(96 * MIB).args(flags.split(' ')).spawn();
    wait_until("it has started", || server.log().contains("Ready to accept"));
    let mut client = server.client();
    client.check("member login filler secret => +OK");
    let mut load = |change: &str, expected: &str| {
        source.client().check(&format!("{change} \n save => +OK"));
        client.check("bootstrap begin => +OK");
        for chunk in std::fs::read(source.launch.path("dump.rdb")).unwrap().chunks(MIB) {
            client.call(&[&b"BOOTSTRAP"[..], b"DATA", chunk]);
        }
        client.check(expected);
        assert_eq!(server.launch.container().kills(), 0);
    };
    let fits = "bootstrap load => +OK \n bootstrap commit => 1";
    load(&format!("setrange long {LONG_BYTES} x"), fits);
    load("setrange long 0 x", fits);
    load(&format!("setrange long {} x", 2 * LONG_BYTES), "bootstrap load => -OOM the data does not fit...");
}
