//! What depends on the clock, the disk or a client's address, tested on a node whose host is make-believe.

mod durability;
mod host;

use host::Bench;
use redoubt_node::Peer;

#[test]
fn protected_mode_keeps_other_machines_out_until_there_is_a_password() {
    let mut bench = Bench::new("");
    assert!(bench.node.connect(Peer::default()).unwrap_err().starts_with("-DENIED"));
    let local = bench.connect();
    bench.check(local, "config set requirepass secret", "+OK");
    let remote = bench.node.connect(Peer::default()).unwrap();
    bench.check(remote, "get k", "-NOAUTH Authentication required.");
    assert!(Bench::new("protected-mode no").node.connect(Peer::default()).is_ok());
}

#[test]
fn idle_clients_are_closed_but_not_waiting_or_listening_ones() {
    let mut bench = Bench::new("timeout 5");
    let [idle, waiting, listening] = [(); 3].map(|()| bench.connect());
    bench.check(waiting, "blpop k 0", "");
    bench.check(listening, "subscribe c", "['subscribe' 'c' 1]");
    assert_eq!(bench.pass(4900), []);
    assert_eq!(bench.pass(1500), [idle]);
}

#[test]
fn a_wait_keeps_its_deadline_when_another_client_takes_the_element() {
    let mut bench = Bench::new("");
    let [first, second, pusher] = [(); 3].map(|()| bench.connect());
    bench.check(first, "blpop k 1", "");
    bench.check(second, "blpop k 1\r\nping", "");
    bench.pass(600);
    bench.check(pusher, "rpush k a", "1");
    bench.check(first, "", "['k' 'a']");
    bench.pass(390);
    bench.check(second, "", "");
    bench.pass(20);
    bench.check(second, "", "*nil +PONG");
}

#[test]
fn a_jump_of_the_wall_clock_ends_no_wait() {
    let mut bench = Bench::new("");
    let client = bench.connect();
    bench.check(client, "blpop k 10", "");
    bench.host.wall_offset += 3_600_000_000;
    bench.pass(100);
    bench.check(client, "", "");
}

#[test]
fn a_subscriber_over_the_soft_limit_has_its_seconds_of_grace() {
    let mut bench = Bench::new("client-output-buffer-limit pubsub 0 100 3");
    let [listener, publisher] = [(); 2].map(|()| bench.connect());
    bench.check(listener, "subscribe c", "['subscribe' 'c' 1]");
    bench.check(publisher, &format!("publish c {:0200}", 0), "1");
    assert_eq!(bench.pass(2900), []);
    assert_eq!(bench.pass(1500), [listener]);
}

#[test]
fn a_replica_that_has_hung_up_and_reads_nothing_lets_the_loop_rest() {
    let mut bench = Bench::new("");
    let [replica, writer] = [(); 2].map(|()| bench.connect());
    bench.node.sessions.input_space(replica).unwrap()[..6].copy_from_slice(b"sync\r\n");
    bench.node.sessions.received(replica, 6);
    bench.pass(50);
    assert!(bench.exchange(writer, "info replication").contains("state=online"));
    bench.node.sessions.input_ended(replica);
    bench.check(writer, "set k v", "+OK");
    assert_eq!(bench.pass(5), []);
    assert!(!bench.node.idle_time().is_zero());
}

#[test]
fn keys_expire_unread_but_not_during_a_pause() {
    let mut bench = Bench::new("");
    let [admin, writer] = [(); 2].map(|()| bench.connect());
    bench.check(admin, "set k v px 100\r\nclient pause 1000 write", "+OK +OK");
    bench.check(writer, "del other", "");
    bench.pass(900);
    bench.check(admin, "get k\r\ndbsize", "nil 1");
    bench.pass(300);
    bench.check(writer, "dbsize", "0 0");
}

#[test]
fn a_watched_key_that_expires_unnoticed_fails_the_transaction() {
    let mut bench = Bench::new("hz 1");
    let client = bench.connect();
    bench.check(client, "set k v px 10\r\nwatch k", "+OK +OK");
    bench.pass(20);
    bench.check(client, "dbsize\r\nmulti\r\nping\r\nexec", "1 +OK +QUEUED *nil");
}
