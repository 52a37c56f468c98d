//! Starting an instance from a backup: across modes, after a disaster, and from files that are not what they should be.

use std::fs;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use redis::ConnectionLike;
use redoubt_harness::{Launch, peer};
use serde_json::{Value, json};

use crate::harness::{Bucket, Instance, Namespace, ROOT, eventually, on_control_host, run};
use crate::sharding::{assert_seeds, cluster, seed};

/// One key of each type. The second word is the key.
const SAMPLES: &[&str] = &[
    "SET string text",
    "RPUSH list a b c",
    "HSET hash field value",
    "SADD set 1 2 3",
    "ZADD zset 1.5 a -inf b",
    "XADD stream 1-1 field value",
    "PFADD visitors a b c",
    "GEOADD places 2.35 48.85 paris",
    "SETBIT bits 100 1",
    "BF.ADD filter item",
];
const LIBRARY: &str = "#!lua name=shop\nredis.register_function('answer', function() return 42 end)";
/// Their slots are in the first, the second and the last third.
const COUNTERS: [&str; 3] = ["b", "c", "a"];

fn ask<T: redis::FromRedisValue>(connection: &mut impl ConnectionLike, line: &str) -> T {
    let words: Vec<_> = line.split(' ').collect();
    redis::cmd(words[0]).arg(&words[1..]).query(connection).unwrap()
}

fn sample_keys() -> impl Iterator<Item = &'static str> {
    SAMPLES.iter().map(|line| line.split(' ').nth(1).unwrap())
}

/// Returns what `samples` must give ever after.
fn write_samples(connection: &mut impl ConnectionLike) -> Vec<(Vec<u8>, i64)> {
    SAMPLES.iter().for_each(|line| ask(connection, line));
    ask::<()>(connection, "XGROUP CREATE stream readers 0");
    sample_keys().for_each(|key| ask(connection, &format!("EXPIRE {key} 86400")));
    redis::cmd("FUNCTION").arg("LOAD").arg(LIBRARY).exec(connection).unwrap();
    samples(connection)
}

/// Each one's value and deadline.
fn samples(connection: &mut impl ConnectionLike) -> Vec<(Vec<u8>, i64)> {
    let read = |key| {
        assert_eq!(ask::<u8>(connection, &format!("FCALL answer 1 {key}")), 42);
        (ask(connection, &format!("DUMP {key}")), ask(connection, &format!("PEXPIRETIME {key}")))
    };
    sample_keys().map(read).collect()
}

fn from_store(destination: &Value, namespace: &str) -> Value {
    json!({"backup": {"destination": destination, "namespace": namespace, "instance": "cache"}})
}

#[test]
fn a_cluster_of_three_comes_back_as_one_of_two_at_one_instant() {
    let (ns, bucket) = (Namespace::new(), Bucket::start());
    let cache = cluster(&ns, 3, json!({"backup": {"destination": bucket.grant(&ns, Bucket::KEY)}}));
    let expected = write_samples(&mut cache.connect_to_cluster());
    seed(&cache, 0..5000, "SET", &["1"]);
    let (mut writer, stop) = (cache.connect_to_cluster(), AtomicBool::new(false));
    let (status, rounds) = thread::scope(|scope| {
        let writing = scope.spawn(|| {
            let rounds = (1..).take_while(|_| !stop.load(Relaxed));
            rounds.inspect(|_| COUNTERS.iter().for_each(|key| ask(&mut writer, &format!("INCR {key}")))).count()
        });
        let status = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| cache.back_up("now", json!({}))));
        stop.store(true, Relaxed);
        (status.unwrap(), writing.join().unwrap())
    });
    assert_eq!(status["keys"], 5000 + SAMPLES.len() + COUNTERS.len());
    let origin = ns.name.clone();
    ns.destroy();

    let mut files = bucket.files("cache");
    let manifest: Value = serde_json::from_slice(&fs::read(files.remove(0)).unwrap()).unwrap();
    assert_eq!(files.len(), 3);
    for (file, listed) in files.iter().zip(manifest["files"].as_array().unwrap()) {
        run(&format!("{} {}", peer("valkey-check-rdb").display(), file.display())).unwrap();
        let valkey = Launch::new(peer("valkey-server")).file("dump.rdb", fs::read(file).unwrap()).start();
        assert_eq!(valkey.client().run("DBSIZE").to_string(), listed["keys"].to_string());
    }

    let ns = Namespace::new();
    let cache = cluster(&ns, 2, json!({"bootstrap": from_store(&bucket.grant(&ns, Bucket::KEY), &origin)}));
    let mut client = cache.connect_to_cluster();
    let [first, second, last] = COUNTERS.map(|key| ask::<usize>(&mut client, &format!("GET {key}")));
    assert!(first >= second && second >= last && first - last <= 1, "{first} {second} {last} is no prefix");
    assert!((1..rounds).contains(&last), "the writer did not run during the backup");
    assert_eq!(samples(&mut client), expected);
    assert_seeds(&cache, 0..5000);

    // A new shard is not restored to.
    seed(&cache, 0..2500, "DEL", &[]);
    cache.scale(3);
    cache.wait_balanced(3);
    assert_seeds(&cache, 2500..5000);
    assert_eq!(ns.names("Job"), [""; 0]);
}

/// Runs a block of the manual's runbook, with this namespace and store in place of its own.
fn follow_runbook(step: usize, ns: &Namespace, bucket: &Bucket) {
    let page = fs::read_to_string(format!("{ROOT}/docs/backups.md")).unwrap();
    let blocks = page.split_once("## Disaster recovery").unwrap().1.split("```sh\n").skip(1);
    let block = blocks.map(|block| block.split_once("```").unwrap().0).nth(step).unwrap();
    let script = block.replace("https://s3.example.com", &bucket.endpoint);
    let script = format!("kubectl() {{ command kubectl --namespace {} \"$@\"; }}\n{script}", ns.name);
    let keys = [("AWS_ACCESS_KEY_ID", Bucket::KEY_ID), ("AWS_SECRET_ACCESS_KEY", Bucket::KEY)];
    let output = Command::new("bash").args(["-euc", &script]).envs(keys).output().unwrap();
    assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_runbook_starts_empty_and_recovers_after_a_disaster_and_its_backup_fits_a_cluster() {
    let (ns, bucket) = (Namespace::new(), Bucket::start());
    follow_runbook(0, &ns, &bucket);
    let cache = Instance { namespace: &ns, name: "cache".into() };
    assert_eq!((cache.resource()["spec"]["mode"].as_str(), cache.query::<u8>(&["DBSIZE"])), (Some("Sentinel"), 0));
    let expected = write_samples(&mut cache.connect());
    follow_runbook(1, &ns, &bucket);
    let first = bucket.files("cache");
    ns.recreate();

    follow_runbook(0, &ns, &bucket);
    let cache = Instance { namespace: &ns, name: "cache".into() };
    assert_eq!(samples(&mut cache.connect()), expected);
    let bootstrap = from_store(&cache.resource()["spec"]["backup"]["destination"], &ns.name);
    let spec = json!({"mode": "Cluster", "shards": 2, "replicasPerMaster": 0, "bootstrap": bootstrap});
    let sharded = Instance::create(&ns, "sharded", spec);
    sharded.wait_balanced(2);
    assert_eq!(samples(&mut sharded.connect_to_cluster()), expected);

    // A restart has the AOF, and not the backup again.
    cache.query::<()>(&["SET", "later", "1"]);
    let (before, uids) = (cache.shard_status(), [0, 1].map(|ordinal| cache.member(ordinal).uid()));
    ns.kubectl("delete pods cache-shard-0-0 cache-shard-0-1 --wait=false").unwrap();
    uids.iter().enumerate().for_each(|(ordinal, uid)| cache.member(ordinal).wait_for_other_than(uid));
    cache.wait_for_next_epoch(&before);
    let mut master = cache.master().try_connect().unwrap();
    assert_eq!((samples(&mut master), ask::<u8>(&mut master, "INCR later")), (expected, 2));
    follow_runbook(1, &ns, &bucket);
    let both = bucket.files("cache");
    assert_eq!((&both[..2], both.len()), (&first[..], 4));
}

#[track_caller]
fn assert_fails(instance: &Instance, cause: &str) {
    eventually(cause, || {
        assert_ne!(instance.condition("Ready")["status"], "True");
        match instance.condition("Stalled") {
            it if it["reason"] == "BootstrapFailed" && it["message"].as_str().unwrap().contains(cause) => Ok(()),
            other => Err(other),
        }
    });
    assert_eq!(instance.member(0).try_query::<()>(&["DBSIZE"]).unwrap_err().code(), Some("LOADING"));
}

#[test]
fn a_restore_that_cannot_be_whole_fails_visibly_and_a_plain_dump_of_redis_works() {
    let (ns, bucket) = (Namespace::new(), Bucket::start());
    let destination = bucket.grant(&ns, Bucket::KEY);
    let (cache, _) = Instance::with_data(&ns, json!({}));
    let id = cache.back_up("good", json!({"spec": {"destination": destination}}))["id"].take();
    let file = bucket.files("cache").remove(1);
    let mut bytes = fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    fs::write(&file, bytes).unwrap();

    let spec =
        |backup: Value| json!({"storage": {"size": "1Gi", "whenDeleted": "Delete"}, "bootstrap": {"backup": backup}});
    let copy = Instance::create(&ns, "copy", spec(json!({"name": "good"})));
    assert_fails(&copy, "it is damaged");
    fs::remove_file(&file).unwrap();
    copy.set_spec(spec(json!({"destination": destination, "instance": "cache"})));
    assert_fails(&copy, "it is missing");
    copy.set_spec(spec(json!({"destination": destination, "id": id})));
    assert_fails(&copy, &format!("the destination has no backup {} of copy", id.as_str().unwrap()));
    let mut silent = destination.clone();
    silent["endpoint"] = json!(format!("http://{}", on_control_host()));
    copy.set_spec(spec(json!({"destination": silent, "optional": true})));
    assert_fails(&copy, "cannot list copy");

    let redis = Launch::new(peer("redis7-server")).start();
    redis.client().check("set key value ex 86400\n select 3\n set other 1\n save");
    fs::copy(redis.launch.path("dump.rdb"), bucket.path("dump.rdb")).unwrap();
    let plain = json!({"destination": destination, "file": "dump.rdb"});
    let spec_of_cluster =
        json!({"mode": "Cluster", "shards": 1, "replicasPerMaster": 0, "bootstrap": {"backup": plain}});
    let sharded = Instance::create(&ns, "sharded", spec_of_cluster);
    copy.set_spec(spec(plain.clone()));
    copy.wait_ready();
    copy.member(0).replace();
    let mut client = copy.connect();
    let deadline = redis.client().run("PEXPIRETIME key").to_string();
    assert_eq!(ask::<i64>(&mut client, "PEXPIRETIME key").to_string(), deadline);
    ask::<()>(&mut client, "SELECT 3");
    assert_eq!(ask::<u8>(&mut client, "INCR other"), 2);
    assert_fails(&sharded, "has keys outside database 0, which a Cluster cannot hold");

    cache.set_spec(json!({"bootstrap": {"backup": plain}}));
    cache.wait_for_event("Normal", "Bootstrapped", "nothing was copied");
    assert_eq!(cache.query::<Vec<String>>(&["KEYS", "*"]), ["precious"]);
}
