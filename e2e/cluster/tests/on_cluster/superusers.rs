//! What applications cannot do to an instance, what its superuser can, and replacing the generated passwords.

use std::collections::BTreeMap;

use redis::{Connection, InfoDict, RedisResult};
use serde_json::{Value, json};

use crate::access::set_password;
use crate::harness::{Instance, Member, Namespace, eventually};

fn connect(login: &str, host: &str, port: u16) -> Connection {
    eventually(host, || Instance::connect_to(&format!("redis://{login}@{host}:{port}")))
}

fn send(connection: &mut Connection, line: &str) -> RedisResult<redis::Value> {
    let words: Vec<_> = line.split(' ').collect();
    redis::cmd(words[0]).arg(&words[1..]).query(connection)
}

#[track_caller]
fn assert_refused(connection: &mut Connection, line: &str, remedy: &str) {
    let error = send(connection, line).unwrap_err();
    assert!(error.code() == Some("NOPERM") && error.to_string().contains(remedy), "{line}: {error}");
}

fn setting(member: &Member, name: &str) -> String {
    member.query::<(String, String)>(&["CONFIG", "GET", name]).1
}

#[test]
fn applications_cannot_administer_and_the_superusers_settings_are_put_back() {
    let ns = Namespace::new();
    set_password(&ns, "mighty", "hush");
    let users = json!([{"name": "mighty", "rules": "~* &* +@all", "passwordSecret": {"name": "mighty"}}]);
    let spec = |auth: Value| {
        let storage = json!({"size": "1Gi", "whenDeleted": "Delete"});
        json!({"mode": "Sentinel", "proxy": {"replicas": 1}, "storage": storage, "auth": auth})
    };
    let (cache, _) = Instance::with_data(&ns, spec(json!({"users": users})));
    let (secret, master) = (cache.secret(), cache.master());
    let (default, replication_password) = (format!(":{}", secret["password"]), setting(&master, "masterauth"));
    for (login, host) in [(&*default, "host"), ("mighty:hush", "host"), (&default, "proxyHost")] {
        let mut app = connect(login, &secret[host], 6379);
        assert_refused(&mut app, "CONFIG SET appendonly no", "spec.storage");
        assert_refused(&mut app, "CONFIG SET requirepass mine", "spec.auth");
        assert_refused(&mut app, "CONFIG GET masterauth", "redoubt-superuser");
        assert_refused(&mut app, "ACL SETUSER default nopass", "spec.auth");
        send(&mut app, "CONFIG SET notify-keyspace-events Ex").unwrap();
        let all = format!("{:?}", send(&mut app, "CONFIG GET *").unwrap());
        assert!(all.contains("maxmemory-policy") && !all.contains(&replication_password));
    }
    assert_refused(&mut cache.connect(), "SHUTDOWN", "redoubt.dev/restart");
    assert_refused(&mut cache.connect(), "CLIENT KILL TYPE replica", "redoubt-superuser");
    let mut sentinel = connect(&default, &secret["sentinelHost"], 26379);
    assert_refused(&mut sentinel, "SENTINEL REMOVE cache", "spec.sentinel");
    send(&mut sentinel, "SENTINEL GET-MASTER-ADDR-BY-NAME cache").unwrap();

    master.query::<()>(&["CONFIG", "SET", "appendonly", "no", "requirepass", "mine"]);
    cache.wait_for_event("Warning", "SettingReverted", &format!("appendonly, requirepass on pod {}", master.name));
    assert_eq!(["appendonly", "notify-keyspace-events"].map(|name| cache.setting(name)), ["yes", "xE"]);

    let containers = cache.containers();
    cache.set_spec(spec(json!({"rules": "~* &* +@all -flushall"})));
    cache.wait_ready();
    assert_refused(&mut cache.connect(), "FLUSHALL", "flushall");
    assert_eq!(send(&mut connect("", &secret["host"], 6379), "PING").unwrap_err().code(), Some("NOAUTH"));

    cache.set_spec(spec(json!({"enabled": false, "rules": "~* &* +@all -flushall"})));
    cache.wait_ready();
    assert_refused(&mut cache.connect(), "FLUSHALL", "flushall");
    assert_refused(&mut cache.connect(), "REPLICAOF NO ONE", "spec.mode");
    cache.assert_has_data();
    assert_eq!(cache.containers(), containers);
}

/// What would change if a member had lost its link to the master.
fn syncs(members: &[Member]) -> Vec<[Option<u64>; 2]> {
    let counts = |info: InfoDict| ["sync_full", "sync_partial_ok"].map(|field| info.get(field));
    members.iter().map(|member| counts(member.query(&["INFO"]))).collect()
}

/// Until the old passwords are refused, one client keeps its connection and another logs in again and again.
fn rotate_under_clients(cache: &Instance, members: &[Member]) {
    let (old, old_superuser) = (cache.secret(), cache.superuser_password().unwrap());
    let old_replication = setting(&members[0], "masterauth");
    let before = (cache.containers(), cache.shard_statuses(), syncs(members));
    let mut kept = connect(&format!(":{}", old["password"]), &old["proxyHost"], 6379);
    let accepts = |member: &Member, user: &str, password: &str| {
        send(&mut connect("", &member.ip(), 6379), &format!("AUTH {user} {password}")).is_ok()
    };
    let old_logins = BTreeMap::from([
        ("default", &old["password"]),
        ("redoubt-superuser", &old_superuser),
        ("redoubt-replication", &old_replication),
    ]);
    cache.annotate("rotate-passwords", json!("now"));
    eventually("the old passwords to be refused", || {
        send(&mut kept, "INCR kept").unwrap();
        let secret = cache.secret();
        send(&mut Instance::connect_to(&secret["proxyUri"]).unwrap(), "INCR new").unwrap();
        assert!(members.iter().all(|member| accepts(member, "default", &secret["password"])));
        let is_left = |(user, password): &(&&str, &&String)| members.iter().any(|it| accepts(it, user, password));
        old_logins.iter().find(is_left).map_or(Ok(()), |(user, _)| Err(*user))
    });
    cache.wait_ready();
    assert_eq!((cache.containers(), cache.shard_statuses(), syncs(members)), before);
}

/// Each link must then be opened again, with the new passwords.
fn close_internal_links(servers: &[Member], users: &[&str]) {
    for server in servers {
        users.iter().for_each(|user| server.query(&["CLIENT", "KILL", "USER", &format!("redoubt-{user}")]));
    }
}

#[test]
fn a_rotation_fails_no_client_and_sentinels_fail_over_after_it() {
    let ns = Namespace::new();
    let spec = json!({"mode": "Sentinel", "proxy": {"replicas": 1}, "auth": {"overlap": "5s"}});
    let (cache, _) = Instance::with_data(&ns, spec);
    cache.wait_whole();
    let members = [0, 1].map(|ordinal| cache.member(ordinal));
    rotate_under_clients(&cache, &members);

    close_internal_links(&members, &["operator", "replication", "sentinel", "proxy"]);
    close_internal_links(&[0, 1, 2].map(|ordinal| cache.sentinel(ordinal)), &["operator", "sentinel"]);
    cache.await_pass();
    cache.wait_whole();
    let before = cache.shard_status();
    cache.master().crash();
    cache.wait_for_next_epoch(&before);
    let read = || send(&mut Instance::connect_to(&cache.secret()["proxyUri"])?, "GET precious");
    assert_eq!(eventually("the proxy", read), redis::Value::BulkString("data".into()));
}

#[test]
fn a_rotation_keeps_a_cluster_together() {
    let ns = Namespace::new();
    let spec = json!({"mode": "Cluster", "shards": 2, "proxy": {"replicas": 1}, "auth": {"overlap": "5s"}});
    let cache = Instance::create(&ns, "cache", spec);
    cache.wait_balanced(2);
    rotate_under_clients(&cache, &cache.nodes());

    close_internal_links(&cache.nodes(), &["operator", "replication", "proxy"]);
    let before = cache.shard_statuses();
    cache.annotate("switchover", json!("now"));
    cache.wait_for_next_epochs(&before, &[0, 1]);
    cache.wait_balanced(2);
}
