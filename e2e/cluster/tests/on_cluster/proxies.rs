//! Proxies, under a client that knows one address and never connects again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use redis::{Connection, RedisResult};
use serde_json::{Value, json};

use crate::harness::{Instance, Namespace, eventually};
use crate::sharding::cluster;

const KEYS: usize = 50;

/// It raises counters all over the slots, in rounds, and knows what each reply must be.
struct Counter {
    rounds: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    /// It gives the longest round.
    thread: JoinHandle<Duration>,
}

fn connect(uri: &str) -> Connection {
    let connection = eventually("a connection to a proxy", || Instance::connect_to(uri));
    connection.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    connection
}

fn raise(connection: &mut Connection, name: &str) -> RedisResult<Vec<u64>> {
    let mut round = redis::pipe();
    (0..KEYS).for_each(|key| _ = round.cmd("INCR").arg(format!("{name}:{key}")));
    round.query(connection)
}

impl Counter {
    fn start(uri: &str, name: &'static str) -> Self {
        let (rounds, stop): (Arc<AtomicU64>, Arc<AtomicBool>) = Default::default();
        let (done, stopped, mut connection) = (rounds.clone(), stop.clone(), connect(uri));
        let thread = thread::spawn(move || {
            let timed = |round| {
                thread::sleep(Duration::from_millis(10));
                let start = Instant::now();
                assert_eq!(raise(&mut connection, name).unwrap(), [round; KEYS]);
                done.store(round, SeqCst);
                start.elapsed()
            };
            (1..).take_while(|_| !stopped.load(SeqCst)).map(timed).max().unwrap_or_default()
        });
        let counter = Self { rounds, stop, thread };
        counter.await_round();
        counter
    }

    #[track_caller]
    fn await_round(&self) {
        let goal = self.rounds.load(SeqCst) + 2;
        eventually("a round", || {
            (self.thread.is_finished() || self.rounds.load(SeqCst) >= goal).then_some(()).ok_or(goal)
        });
    }

    #[track_caller]
    fn finish(self, what: &str) {
        self.await_round();
        self.stop.store(true, SeqCst);
        let longest = self.thread.join().expect("the client met no error").as_secs_f64();
        println!(
            "Through a proxy, {what}: no error in {} rounds; the longest took {longest:.2} s",
            self.rounds.load(SeqCst)
        );
    }
}

#[test]
fn a_client_with_no_route_to_the_pods_reaches_every_slot_across_a_scale_out_and_a_failover() {
    let ns = Namespace::new();
    let cache = cluster(&ns, 2, json!({"proxy": {"replicas": 1, "service": {"type": "NodePort"}}}));
    let port = &ns.get("Service", "cache-proxy").unwrap()["spec"]["ports"][0]["nodePort"];
    let node = cache.named("cache-proxy-0").pod()["status"]["hostIP"].take();
    let uri = format!("redis://:{}@{}:{port}", cache.secret()["password"], node.as_str().unwrap());
    for _ in 0..20 {
        let mut any = eventually("the Service", || Instance::connect_to(&cache.secret()["uri"]));
        let info: String = redis::cmd("INFO").arg("cluster").query(&mut any).unwrap();
        assert!(info.contains("cluster_enabled:1"), "the Service has a proxy");
    }

    let counter = Counter::start(&uri, "planned");
    cache.scale(3);
    cache.wait_balanced(3);
    let before = cache.shard_statuses();
    cache.annotate("switchover", json!("now"));
    cache.wait_for_next_epochs(&before, &[0, 1, 2]);
    counter.finish("a scale-out and three switchovers");

    let (mut connection, before) = (connect(&uri), cache.shard_statuses());
    assert_eq!(raise(&mut connection, "crash").unwrap(), [1; KEYS]);
    assert_eq!(redis::cmd("WAIT").arg(1).arg(0).query(&mut connection), Ok(1));
    let crashed = cache.masters().swap_remove(1);
    crashed.crash();
    let keys: Vec<_> = (0..KEYS).map(|key| format!("crash:{key}")).collect();
    assert_eq!(redis::cmd("MGET").arg(keys).query(&mut connection), Ok(vec![1; KEYS]));
    cache.wait_for_next_epochs(&before, &[1]);
    assert_eq!(raise(&mut connection, "crash").unwrap(), [2; KEYS]);
    assert_eq!(redis::cmd("DBSIZE").query(&mut connection), Ok(2 * KEYS));
    // The failover can be over before the kubelet reports the crash, which changes the status once more.
    eventually("the kubelet to report the restart", || {
        let engine = crashed.pod()["status"]["containerStatuses"][0].take();
        (engine["restartCount"] == 1 && engine["ready"] == true).then_some(()).ok_or(engine)
    });
    cache.await_pass();
    cache.wait_balanced(3);
    cache.assert_settled();
}

#[test]
fn one_connection_lasts_through_every_other_mode_and_a_restart_of_each_member() {
    let ns = Namespace::new();
    let spec = |mode, databases| {
        let storage = json!({"size": "1Gi", "whenDeleted": "Delete"});
        json!({"mode": mode, "proxy": {"replicas": 1}, "storage": storage, "config": {"databases": databases}})
    };
    let (cache, _) = Instance::with_data(&ns, spec("Standalone", 16));
    let counter = Counter::start(&cache.secret()["proxyUri"], "count");
    for (mode, databases) in
        [("Standalone", 4), ("Replication", 8), ("Sentinel", 8), ("Sentinel", 16), ("Standalone", 16)]
    {
        cache.set_spec(spec(mode, databases));
        cache.wait_ready();
        counter.await_round();
    }
    counter.finish("changes of mode and three rolling updates");
}

#[test]
fn proxies_and_their_services_follow_the_spec() {
    let ns = Namespace::new();
    let spec = |service: Value, proxy: Value| json!({"mode": "Replication", "service": service, "proxy": proxy});
    let exposed = json!({"type": "NodePort", "annotations": {"example.com/a": "1"}});
    let (cache, _) = Instance::with_data(&ns, spec(exposed.clone(), json!({"service": exposed})));
    let exposure = |name| {
        let service = ns.get("Service", name).unwrap();
        json!([service["spec"]["type"], service["metadata"]["annotations"]["example.com/a"]])
    };
    assert_eq!(["cache", "cache-proxy"].map(exposure), [json!(["NodePort", "1"]), json!(["NodePort", "1"])]);
    let (proxies, member) = (["cache-proxy-0", "cache-proxy-1"].map(|name| cache.named(name)), cache.pod_uid());
    let before = proxies.each_ref().map(|proxy| proxy.uid());

    let limited = json!({"resources": {"limits": {"memory": "64Mi"}}});
    cache.set_spec(spec(Value::Null, limited));
    eventually("both proxies to be replaced", || {
        assert!(!cache.endpoints("-proxy").is_empty());
        proxies.iter().zip(&before).all(|(proxy, uid)| proxy.uid() != *uid).then_some(()).ok_or("an old one runs")
    });
    cache.wait_ready();
    assert_eq!(["cache", "cache-proxy"].map(exposure), [json!(["ClusterIP", null]), json!(["ClusterIP", null])]);
    assert_eq!(proxies[1].query::<String>(&["GET", "precious"]), "data");
    cache.assert_never_restarted(&member);

    // A Service that cannot be changed as asked still follows the master.
    cache.set_spec(spec(json!({"annotations": {"not a name": ""}}), json!({"enabled": false})));
    assert!(cache.wait_for("Stalled", "Rejected").contains("not a name"));
    let heir = cache.replicas()[0].name.clone();
    cache.master().query::<()>(&["MEMBER", "SWITCH"]);
    eventually("the Service to follow", || Some(cache.endpoints("")).filter(|it| *it == [&*heir]).ok_or("not yet"));
    cache.set_spec(spec(Value::Null, json!({"enabled": false})));
    cache.wait_ready();
    assert_eq!((ns.names("StatefulSet").len(), ns.get("Service", "cache-proxy")), (1, None));
    assert!(!cache.secret().contains_key("proxyUri"));
}
