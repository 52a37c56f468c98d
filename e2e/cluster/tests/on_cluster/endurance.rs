//! What must not restart a pod: snapshots and changing sizes at the memory limit, a long load and a long script.

use std::time::{Duration, Instant};

use redis::{Connection, InfoDict};
use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, eventually};

const BATCH_KEYS: usize = 200;

/// Writes values that do not compress, and differ from one round over the keys to the next.
struct Writer {
    connection: Connection,
    noise: Vec<u8>,
    value_bytes: usize,
    written: usize,
    peak_rss: u64,
}

impl Writer {
    fn new(connection: Connection, value_bytes: usize) -> Self {
        let next = |state: &u64| Some(state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407));
        let noise = std::iter::successors(Some(1), next).map(|state| (state >> 56) as u8).take(1 << 16).collect();
        connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self { connection, noise, value_bytes, written: 0, peak_rss: 0 }
    }

    fn run(&mut self, words: &[&str]) {
        redis::cmd(words[0]).arg(&words[1..]).exec(&mut self.connection).unwrap();
    }

    fn info(&mut self) -> InfoDict {
        let info: InfoDict = redis::cmd("INFO").query(&mut self.connection).unwrap();
        self.peak_rss = self.peak_rss.max(info.get("used_memory_rss").unwrap());
        info
    }

    fn snapshots_running(&mut self) -> u8 {
        let info = self.info();
        ["rdb_bgsave_in_progress", "aof_rewrite_in_progress"].iter().map(|name| info.get::<u8>(name).unwrap()).sum()
    }

    /// Writes the next `count` of `keys` keys, in a circle.
    fn write(&mut self, count: usize, keys: usize) {
        for _ in 0..count.div_ceil(BATCH_KEYS) {
            let mut command = redis::cmd("MSET");
            for number in self.written..self.written + BATCH_KEYS {
                let start = number % (self.noise.len() - self.value_bytes);
                command.arg(number % keys).arg(&self.noise[start..][..self.value_bytes]);
            }
            command.exec(&mut self.connection).unwrap();
            self.written += BATCH_KEYS;
        }
    }
}

#[track_caller]
fn check_snapshots_at_the_limit(limit_mib: u64, maxmemory: u64, value_bytes: usize, then_mode: &str) {
    let ns = Namespace::new();
    let resources = json!({"limits": {"memory": format!("{limit_mib}Mi")}});
    let config = json!({"maxmemory-policy": "allkeys-lru"});
    let spec = |mode| json!({"mode": mode, "resources": resources, "storage": {"size": "2Gi"}, "config": config});
    let cache = Instance::create(&ns, "cache", spec("Standalone"));
    cache.wait_ready();
    let uid = cache.pod_uid();
    assert_eq!(cache.setting("maxmemory"), maxmemory.to_string());

    let mut writer = Writer::new(cache.member(0).try_connect().unwrap(), value_bytes);
    while writer.info().get::<u64>("evicted_keys") == Some(0) {
        writer.write(10 * BATCH_KEYS, usize::MAX);
    }
    let keys = writer.written;
    eventually("automatic rewrites to end", || (writer.snapshots_running() == 0).then_some(()).ok_or("running"));

    // The delay keeps both snapshots open until every key has been overwritten.
    writer.run(&["CONFIG", "SET", "rdb-key-save-delay", "100000"]);
    writer.run(&["BGSAVE"]);
    writer.run(&["BGREWRITEAOF"]);
    eventually("both snapshots", || (writer.snapshots_running() == 2).then_some(()).ok_or("not yet"));
    let is_syncing = || cache.condition("Ready")["message"].as_str().is_some_and(|it| it.contains("is copying"));
    if then_mode != "Standalone" {
        cache.set_spec(spec(then_mode));
        eventually("a full sync", || is_syncing().then_some(()).ok_or_else(|| cache.condition("Ready")));
    }
    while writer.written < 2 * keys {
        writer.write(5 * BATCH_KEYS, keys);
        assert_eq!(writer.snapshots_running(), 2);
    }
    assert_eq!(is_syncing(), then_mode != "Standalone");
    writer.run(&["CONFIG", "SET", "rdb-key-save-delay", "0"]);
    eventually("the snapshots to end", || {
        writer.write(10 * BATCH_KEYS, keys);
        (writer.snapshots_running() == 0).then_some(()).ok_or("running")
    });
    let info = writer.info();
    for name in ["rdb_last_bgsave_status", "aof_last_bgrewrite_status"] {
        assert_eq!(info.get::<String>(name).unwrap(), "ok", "{name}");
    }
    assert!(info.get::<u64>("used_memory").unwrap() > maxmemory / 10 * 9);
    println!("limit {limit_mib} MiB, {keys} keys: peak RSS {:.1} MiB", writer.peak_rss as f64 / f64::from(1 << 20));
    cache.wait_ready();
    cache.assert_never_restarted(&uid);
    for replica in cache.replicas() {
        assert_eq!(replica.pod()["status"]["containerStatuses"][0]["restartCount"], 0);
    }

    // What fitted in the pod must also load into it.
    let size: u64 = cache.query(&["DBSIZE"]);
    ns.delete("Pod", &cache.pod_name());
    cache.wait_for_new_pod(&uid);
    assert!(cache.query::<u64>(&["DBSIZE"]) > size / 10 * 9);
    cache.assert_never_restarted(&cache.pod_uid());
}

#[test]
fn a_full_pod_survives_snapshots_while_every_key_is_overwritten() {
    check_snapshots_at_the_limit(256, 192 << 20, 500, "Standalone");
}

#[test]
fn so_does_the_smallest_pod() {
    check_snapshots_at_the_limit(24, 5_592_404, 100, "Standalone");
}

#[test]
fn so_does_one_that_feeds_a_new_replica_meanwhile() {
    check_snapshots_at_the_limit(96, 55_924_052, 500, "Replication");
}

#[test]
fn a_full_pod_survives_values_that_change_size() {
    let ns = Namespace::new();
    let (resources, config) = (json!({"limits": {"memory": "256Mi"}}), json!({"maxmemory-policy": "allkeys-random"}));
    let cache = Instance::create(&ns, "cache", json!({"resources": resources, "config": config}));
    cache.wait_ready();
    let (uid, mut writer) = (cache.pod_uid(), Writer::new(cache.connect(), 0));
    for value_bytes in [3000, 9000, 1000, 5000] {
        writer.value_bytes = value_bytes;
        for _ in 0..(200 << 20) / value_bytes / BATCH_KEYS {
            writer.write(BATCH_KEYS, usize::MAX);
            writer.info();
        }
    }
    println!("limit 256 MiB, changing sizes: peak RSS {:.1} MiB", writer.peak_rss as f64 / f64::from(1 << 20));
    assert!(writer.peak_rss > 192 << 20);
    cache.assert_never_restarted(&uid);
}

#[test]
fn one_command_cannot_ask_for_more_than_the_pod_has() {
    let ns = Namespace::new();
    let (cache, uid) = Instance::with_data(&ns, json!({"resources": {"limits": {"memory": "96Mi"}}}));
    let assert_refused = |words: &[&str]| {
        let error = redis::cmd(words[0]).arg(&words[1..]).exec(&mut cache.connect()).unwrap_err();
        assert_eq!(error.code(), Some("OOM"), "{words:?}: {error}");
    };
    assert_refused(&["SETBIT", "large", "4294967295", "1"]);
    assert_refused(&["SETRANGE", "large", "100000000", "x"]);
    assert_refused(&["BF.RESERVE", "large", "0.01", "300000000"]);
    // The member's size decides at which lengths the reply's buffer moves.
    for bytes in (1000..2000).step_by(50) {
        let key = format!("set{bytes}");
        cache.query::<u8>(&["SADD", &key, &"m".repeat(bytes)]);
        assert_refused(&["SRANDMEMBER", &key, "-400000"]);
    }
    assert_eq!(cache.query::<u64>(&["SETRANGE", "large", "10000000", "x"]), 10_000_001);
    cache.assert_never_restarted(&uid);
}

/// A little longer than the kubelet lets either of the probes that restart a container fail.
fn beyond_the_probes(pod: &Value) -> Duration {
    let window = |name: &str| {
        let probe = &pod["spec"]["containers"][0][name];
        probe["periodSeconds"].as_u64().unwrap() * probe["failureThreshold"].as_u64().unwrap()
    };
    Duration::from_secs(window("livenessProbe").max(window("startupProbe")) + 8)
}

#[test]
fn a_load_may_outlast_the_probes() {
    const KEYS: u32 = 500;
    let ns = Namespace::new();
    let (cache, old) = Instance::with_data(&ns, json!({"storage": {"size": "1Gi"}}));
    let mut writes = redis::pipe();
    (0..KEYS).for_each(|key| _ = writes.cmd("SET").arg(key).arg(key));
    writes.exec(&mut cache.connect()).unwrap();

    let long = beyond_the_probes(&cache.pod());
    let delay = (long / KEYS).as_micros() as u64;
    cache.set_spec(json!({"storage": {"size": "1Gi"}, "config": {"key-load-delay": delay, "tcp-backlog": 99}}));
    let (uid, address) = eventually("the new pod to load", || match cache.pod() {
        pod if pod["metadata"]["uid"] != old && pod["status"]["containerStatuses"][0]["started"] == true => {
            Ok((pod["metadata"]["uid"].clone(), pod["status"]["podIP"].as_str().unwrap().to_owned()))
        }
        pod => Err(pod["status"].clone()),
    });
    cache.wait_for("Reconciling", "Loading");
    let mut direct = Instance::connect_to(&format!("redis://:{}@{address}", cache.secret()["password"])).unwrap();
    let size = eventually("the load to end", || {
        // Read first: if the server is still loading afterwards, it was loading then.
        let (pod, progress) = (cache.pod(), cache.condition("Reconciling"));
        let error = match redis::cmd("DBSIZE").query::<u32>(&mut direct) {
            Ok(size) => return Ok(size),
            Err(error) => error,
        };
        assert_eq!(error.code(), Some("LOADING"));
        assert_eq!(pod["status"]["containerStatuses"][0]["ready"], false);
        assert_eq!((&progress["status"], &progress["reason"]), (&json!("True"), &json!("Loading")));
        Err(error)
    });
    assert_eq!(size, KEYS + 1);
    let uptime = redis::cmd("INFO").query::<InfoDict>(&mut direct).unwrap().get::<u64>("uptime_in_seconds").unwrap();
    assert!(uptime + 1 >= long.as_secs(), "the load took only {uptime} s");
    cache.wait_ready();
    cache.assert_never_restarted(&uid);
}

#[test]
fn a_script_may_outlast_the_probes() {
    let ns = Namespace::new();
    // The limit leaves the processor to the other tests, and slows the probes' thread too.
    let spec = json!({"resources": {"limits": {"cpu": "50m"}}, "config": {"script-abort-after": 0}});
    let (cache, uid) = Instance::with_data(&ns, spec);
    let long = beyond_the_probes(&cache.pod());
    let (mut runner, mut other) = (cache.connect(), cache.connect());
    runner.send_packed_command(&redis::cmd("EVAL").arg("while true do end").arg(0).get_packed_command()).unwrap();
    let start = Instant::now();
    other.set_read_timeout(Some(long)).unwrap();
    let mut ping = || redis::cmd("PING").exec(&mut other).err().and_then(|error| error.code().map(String::from));
    eventually("the script to hold the server", || ping().filter(|code| code == "BUSY").ok_or("free"));

    eventually("the probes' window to pass", || {
        assert_eq!(ping().as_deref(), Some("BUSY"));
        assert_eq!(cache.pod()["status"]["containerStatuses"][0]["ready"], true);
        (start.elapsed() > long).then_some(()).ok_or("not yet")
    });
    redis::cmd("SCRIPT").arg("KILL").exec(&mut other).unwrap();
    runner.recv_response().unwrap().extract_error().unwrap_err();
    cache.assert_intact(&uid);
    cache.assert_never_restarted(&uid);
}

#[test]
fn a_runaway_script_shows_in_the_status_and_ends_with_nobody_acting() {
    let ns = Namespace::new();
    let lone_spec = json!({"storage": {"enabled": false}, "resources": {"limits": {"cpu": "200m"}}});
    let pair_spec = json!({"mode": "Replication", "resources": {"limits": {"cpu": "200m"}}});
    let pair = Instance::create(&ns, "pair", pair_spec.clone());
    let (lone, uid) = Instance::with_data(&ns, lone_spec.clone());
    pair.wait_whole();
    pair.query::<()>(&["SET", "precious", "data"]);
    let both = [(&lone, lone_spec), (&pair, pair_spec)].map(|(instance, mut spec)| {
        assert_eq!(instance.setting("script-abort-after"), "60000");
        spec["config"] = json!({"script-abort-after": 25000});
        instance.set_spec(spec);
        instance
    });
    both.iter().for_each(|instance| instance.wait_ready());
    let (containers, before) = (pair.containers(), pair.shard_status());

    let script = redis::cmd("EVAL").arg("redis.call('set', 'half', 1) while true do end").arg(0).get_packed_command();
    let mut runners = both.map(Instance::connect);
    runners.iter_mut().for_each(|runner| runner.send_packed_command(&script).unwrap());
    lone.wait_for("Degraded", "NotServing");
    assert!(lone.wait_for("Reconciling", "BusyScript").contains("script-abort-after"));

    lone.wait_ready();
    let error = runners[0].recv_response().unwrap().extract_error().unwrap_err();
    assert!(error.to_string().contains("Its writes so far stay"), "{error}");
    assert!(lone.query::<bool>(&["EXISTS", "half"]));
    lone.assert_has_data();
    lone.assert_never_restarted(&uid);

    // The replica has taken over, and the old master drops the script's write when it rejoins.
    pair.wait_for_next_epoch(&before);
    pair.assert_has_data();
    for member in [pair.member(0), pair.member(1)] {
        assert!(!member.query::<bool>(&["EXISTS", "half"]));
    }
    assert_eq!(pair.containers(), containers);
}
