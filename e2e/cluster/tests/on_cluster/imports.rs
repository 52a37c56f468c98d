//! Taking over from a running Redis or Valkey.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use redoubt_harness::{Launch, peer};
use serde_json::json;

use crate::harness::{Instance, Namespace, eventually, on_control_host};

fn check_import(source: &str, mode: &str) {
    let ns = Namespace::new();
    let mut launch =
        Launch::new(peer(source)).args(["--requirepass", "open sesame", "--repl-diskless-sync-delay", "0"]);
    launch.address = on_control_host();
    let source = launch.start();
    let connect = || {
        let mut client = source.client();
        client.call(&["AUTH", "open sesame"]);
        client
    };
    connect().load((0..20_000).map(|key| format!("SET {key} value EX 86400")));
    ns.apply("Secret", "old", json!({"stringData": {"password": "open sesame\n"}})).unwrap();
    let spec = |follow| {
        let (host, port) = (launch.address.ip(), launch.address.port());
        let import = json!({"host": host, "port": port, "passwordSecret": {"name": "old"}, "follow": follow});
        json!({"mode": mode, "storage": {"size": "1Gi", "whenDeleted": "Delete"}, "bootstrap": {"import": import}})
    };

    let (mut writer, stop) = (connect(), AtomicBool::new(false));
    let cache = Instance::create(&ns, "cache", spec(true));
    let written = thread::scope(|scope| {
        let writing = scope.spawn(|| {
            let rounds = (0..100_000).take_while(|_| !stop.load(Relaxed));
            let write = |_: &i32| {
                writer.check("multi\n incr count\n rpush log x\n exec");
                thread::sleep(Duration::from_millis(2));
            };
            rounds.inspect(write).count()
        });
        cache.wait_for("Ready", "Following");
        assert!(cache.resource()["status"]["bootstrap"]["lagBytes"].is_u64());
        let count = || redis::cmd("GET").arg("count").query::<u64>(&mut cache.connect());
        let seen = eventually("a read", count);
        assert_eq!(redis::cmd("DEL").arg("count").exec(&mut cache.connect()).unwrap_err().code(), Some("READONLY"));
        let asker = || {
            let clients = connect().text("CLIENT LIST");
            let line = clients.lines().find(|line| line.contains(" cmd=info "));
            line.and_then(|line| line.strip_prefix("id=")?.split(' ').next().map(String::from)).ok_or(clients.clone())
        };
        let first = eventually("the Job's questions", asker);
        connect().check(&format!("CLIENT KILL ID {first} => 1"));
        assert_ne!(eventually("more questions", asker), first);
        assert_eq!(connect().info_number("sync_partial_ok"), 0);
        connect().run("CLIENT KILL TYPE replica");
        let after_break: u64 = connect().text("GET count").parse().unwrap();
        eventually("later writes", || count().ok().filter(|count| *count > seen.max(after_break)).ok_or(seen));
        assert_eq!(connect().info_number("sync_full"), 1);
        stop.store(true, Relaxed);
        writing.join().unwrap()
    });
    connect().load((0..20_000).map(|key| format!("SET last:{key} value")));
    cache.set_spec(spec(false));
    cache.wait_ready();
    assert_eq!(cache.query::<usize>(&["INCR", "count"]), written + 1);
    assert_eq!(
        ["DBSIZE", "LLEN log"].map(|line| cache.query::<usize>(&line.split(' ').collect::<Vec<_>>())),
        [40_002, written]
    );
    assert_eq!(cache.query::<i64>(&["PEXPIRETIME", "7"]).to_string(), connect().run("PEXPIRETIME 7").to_string());
    assert_eq!(
        (connect().info_number("connected_slaves"), &cache.resource()["status"]["bootstrap"]["phase"]),
        (0, &json!("Complete"))
    );
    for replica in cache.replicas() {
        assert_eq!(replica.query::<usize>(&["DBSIZE"]), 40_002);
    }
}

#[test]
fn from_redis_into_a_standalone() {
    check_import("redis8-server", "Standalone");
}

#[test]
fn from_valkey_into_sentinel_mode() {
    check_import("valkey-server", "Sentinel");
}

#[test]
fn turning_follow_off_starts_a_failed_import_again_at_once() {
    let ns = Namespace::new();
    let mut launch = Launch::new(peer("redis8-server"));
    launch = launch.args(["--protected-mode", "no", "--repl-diskless-sync-delay", "0"]);
    launch.address = on_control_host();
    let source = launch.start();
    source.client().run("HSET hash field value");
    let spec = |follow| {
        let import = json!({"host": launch.address.ip(), "port": launch.address.port(), "follow": follow});
        json!({"bootstrap": {"import": import}})
    };
    let cache = Instance::create(&ns, "cache", spec(true));
    cache.wait_for("Ready", "Following");
    // After such a failure the next try is ten minutes away, which is beyond the test's deadline.
    source.client().run("HEXPIRE hash 1000 FIELDS 1 field");
    assert!(cache.wait_for("Stalled", "BootstrapFailed").contains("the source's command"));
    source.client().check("del hash\n set precious data");
    cache.set_spec(spec(false));
    cache.wait_ready();
    cache.assert_has_data();
}
