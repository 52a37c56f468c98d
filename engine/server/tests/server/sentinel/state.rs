//! What a sentinel remembers across a restart.

use std::fs;

use super::*;

#[test]
fn the_config_file_is_rewritten_and_redis_can_start_from_it() {
    let (at, other) = (place(&departed()), place(&departed()));
    let launch =
        sentinel(ours(), &format!("# Mine\nsentinel auth-pass m \"a \\\"b\\\"\\n\"\nSENTINEL monitor m {at} 2\n"));
    let first = launch.start();
    let (id, peer_id) = (first.client().text("sentinel myid"), "b".repeat(40));
    let (peer, master) = (other.replace(' ', ","), departed().address);
    let moved = format!("{} {}", master.ip(), master.port());
    first.client().check(&format!(
        "publish __sentinel__:hello {peer},{peer_id},7,m,{},7 => 1
         sentinel set m down-after-milliseconds 7777777 => +OK
         sentinel is-master-down-by-addr {moved} 9 first => [0 'first' 9]",
        moved.replace(' ', ",")
    ));
    drop(first);
    let saved = fs::read_to_string(launch.path("redis.conf")).unwrap();
    assert!(saved.starts_with("# Mine\n") && saved.contains("sentinel auth-pass m \"a \\\"b\\\"\\n\"\n"), "{saved}");
    for again in [launch.start(), sentinel(redis(), &saved).start()] {
        assert_eq!(ask_for_master(again.launch.address), Some(master));
        assert_eq!(
            [listed(&again, "replicas"), listed(&again, "sentinels")],
            [&at, &other].map(|one| [one.replace(' ', ":")])
        );
        assert_eq!(
            ["config-epoch", "down-after-milliseconds"].map(|name| master_field(&again, name)),
            ["7", "7777777"]
        );
        again
            .client()
            .check(&format!("sentinel myid => '{id}'\nsentinel is-master-down-by-addr {moved} 9 second => [0 '*' 9]"));
    }
}

#[test]
fn with_a_state_file_the_config_file_is_only_read_and_wins() {
    let [at, next, elsewhere] = [(); 3].map(|()| departed());
    let config = |master: &Launch, lines: &str| {
        format!("sentinel state-file state\nsentinel monitor m {} 2\n{lines}", place(master))
    };
    let original = config(&at, "sentinel down-after-milliseconds m 1111\nsentinel failover-timeout m 5");
    let launch = sentinel(ours(), &original);
    let hello = format!("{},{},3,m,{},3", place(&elsewhere), "b".repeat(40), place(&next)).replace(' ', ",");
    launch.start().client().check(&format!(
        "publish __sentinel__:hello {hello} => 1
         sentinel set m down-after-milliseconds 2222 parallel-syncs 4 quorum 5 => +OK
         sentinel monitor added {} 1 => +OK",
        place(&elsewhere)
    ));
    assert_eq!(fs::read_to_string(launch.path("redis.conf")).unwrap(), original);

    let launch = launch.file("redis.conf", config(&at, "sentinel down-after-milliseconds m 3333"));
    let second = launch.start();
    let settings = ["down-after-milliseconds", "quorum", "parallel-syncs", "failover-timeout"];
    assert_eq!(settings.map(|name| master_field(&second, name)), ["3333", "2", "4", "180000"]);
    assert_eq!(ask_for_master(launch.address), Some(next.address));
    second.client().check("role => ['sentinel' ['m' 'added']]");
    drop(second);

    let launch = launch.file("redis.conf", config(&elsewhere, ""));
    let third = launch.start();
    assert_eq!((ask_for_master(launch.address), listed(&third, "replicas")), (Some(elsewhere.address), vec![]));
    drop(third);
    assert!(launch.file("state", "sentinel myid short").refusal().contains("state:1: myid: it takes 40 characters"));
}

#[test]
fn a_sentinel_that_cannot_save_neither_starts_nor_votes() {
    let at = place(&departed());
    let flags = format!("--sentinel --sentinel state-file folder/state --sentinel monitor m {at} 1");
    let launch = crate::launch().args(flags.split(' '));
    assert!(launch.refusal().contains("cannot save the sentinel's state"));
    fs::create_dir(launch.path("folder")).unwrap();
    let sentinel = launch.start();
    fs::remove_dir_all(launch.path("folder")).unwrap();
    let vote = format!("sentinel is-master-down-by-addr {at} 1 first");
    sentinel.client().check(&format!("{vote} => -ERR Failed to save...\n{vote} => -ERR Failed to save..."));
    fs::create_dir(launch.path("folder")).unwrap();
    sentinel.client().check(&format!("{vote} => [0 'first' 1]"));
}
