//! An instance in mode Cluster, and a cluster client that writes to it without pause.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{Cmd, RedisResult};
use serde_json::Value;

use super::{Instance, Member, eventually};

pub const SLOTS: u64 = 16_384;
const WRITE_PAUSE: Duration = Duration::from_millis(5);
const SCRIPT: &str = "redis.call('SET', KEYS[1], 1) return redis.call('COPY', KEYS[1], KEYS[2], 'REPLACE')";

impl<'a> Instance<'a> {
    pub fn shard_statuses(&self) -> Vec<Value> {
        self.resource()["status"]["shardStatuses"].as_array().cloned().unwrap_or_default()
    }

    /// As the status has them.
    pub fn masters(&'a self) -> Vec<Member<'a>> {
        self.shard_statuses().iter().map(|shard| self.named(shard["master"].as_str().unwrap())).collect()
    }

    pub fn nodes(&'a self) -> Vec<Member<'a>> {
        let counts = self.shard_statuses().into_iter().map(|shard| shard["members"].as_u64().unwrap()).enumerate();
        let names =
            counts.flat_map(|(shard, count)| (0..count).map(move |it| format!("{}-shard-{shard}-{it}", self.name)));
        names.map(|name| self.named(&name)).collect()
    }

    /// Waits until the instance is Ready with this many shards, and checks that their shares are even and whole.
    #[track_caller]
    pub fn wait_balanced(&self, shards: u64) {
        self.wait_ready();
        let status = eventually("an even cluster", || {
            self.wait_ready();
            let status = self.resource()["status"].take();
            let is_whole = |shard: &Value| shard["members"] == shard["inSync"].as_array().map_or(0, Vec::len) + 1;
            let is_ready = status["conditions"]
                .as_array()
                .unwrap()
                .iter()
                .any(|it| it["type"] == "Ready" && it["status"] == "True");
            if is_ready && status["shardStatuses"].as_array().unwrap().iter().all(is_whole) {
                Ok(status)
            } else {
                Err(status)
            }
        });
        let shares: Vec<_> =
            status["shardStatuses"].as_array().unwrap().iter().map(|it| it["slots"].as_u64().unwrap()).collect();
        assert!(status["shards"] == shards && status["cluster"]["slotsToMove"] == 0, "{status}");
        assert!(
            shares.iter().sum::<u64>() == SLOTS && shares.iter().all(|it| it.abs_diff(SLOTS / shards) <= 1),
            "{shares:?}"
        );
    }

    /// Waits until each of these shards has another epoch than `shard_statuses` gave before, and the cluster is whole.
    #[track_caller]
    pub fn wait_for_next_epochs(&self, before: &[Value], shards: &[usize]) {
        eventually("new epochs", || {
            let now = self.shard_statuses();
            shards.iter().all(|&it| now[it]["epoch"] != before[it]["epoch"]).then_some(()).ok_or(now)
        });
        self.wait_balanced(before.len() as u64);
    }

    #[track_caller]
    pub fn scale(&self, shards: u64) {
        self.namespace.kubectl(&format!("scale redoubt {} --replicas {shards}", self.name)).unwrap();
    }

    /// It starts from the Service.
    #[track_caller]
    pub fn connect_to_cluster(&self) -> ClusterConnection {
        eventually("a cluster client", || connect(&self.secret()["uri"], Duration::from_secs(30)))
    }

    /// What the masters hold, which must be no key twice.
    #[track_caller]
    pub fn keys(&'a self) -> HashSet<String> {
        let (mut all, masters) = (HashSet::new(), self.masters());
        for master in masters {
            for key in eventually("a master's keys", || master.try_query::<Vec<String>>(&["KEYS", "*"])) {
                assert!(all.insert(key.clone()), "{key} is in two shards");
            }
        }
        all
    }

    /// Waits until all nodes agree that every slot has an owner and none is open. Returns the map and their ids.
    #[track_caller]
    pub fn agreed_map(&'a self) -> (String, Vec<String>) {
        eventually("the nodes to agree", || {
            let all: Vec<_> = self.nodes().iter().map(Member::cluster_status).collect();
            let is_closed = |status: &HashMap<String, String>| {
                ["unassigned", "migrating", "importing"].iter().all(|field| status[*field].is_empty())
            };
            let maps: BTreeSet<_> = all.iter().map(|status| &status["map"]).collect();
            match maps.len() == 1 && all.iter().all(|status| is_closed(status) && status["state"] == "ok") {
                true => Ok((all[0]["map"].clone(), all.iter().map(|status| status["id"].clone()).collect())),
                false => Err(all),
            }
        })
    }
}

impl Member<'_> {
    #[track_caller]
    pub fn cluster_status(&self) -> HashMap<String, String> {
        eventually("a node's status", || self.try_query(&["CLUSTER", "STATUS"]))
    }
}

fn connect(uri: &str, patience: Duration) -> RedisResult<ClusterConnection> {
    let client = ClusterClient::builder([uri]).connection_timeout(patience).response_timeout(patience);
    client.min_retry_wait(10).max_retry_wait(50).build()?.get_connection()
}

#[derive(Default)]
struct Log {
    /// The keys of each acknowledged write.
    writes: Vec<(Vec<String>, Instant)>,
    errors: Vec<(String, Instant)>,
}

/// The `redis` crate's cluster client. In turn it writes one key, two under a hash tag, and two from a script.
pub struct ClusterLoad<'a> {
    instance: &'a Instance<'a>,
    log: Arc<Mutex<Log>>,
    stop: Arc<AtomicBool>,
}

impl<'a> ClusterLoad<'a> {
    /// For planned changes. It waits for a slow machine, so any error that it sees is the cluster's.
    pub fn patient(instance: &'a Instance<'a>) -> Self {
        Self::start(instance, "patient", Duration::from_secs(30))
    }

    /// For failures, in which a node may never answer.
    pub fn hasty(instance: &'a Instance<'a>) -> Self {
        Self::start(instance, "hasty", Duration::from_millis(300))
    }

    fn start(instance: &'a Instance<'a>, name: &'static str, patience: Duration) -> Self {
        let load = Self { instance, log: Arc::default(), stop: Arc::default() };
        let (log, stop, uri) = (load.log.clone(), load.stop.clone(), instance.secret()["uri"].clone());
        thread::spawn(move || {
            let mut connection = None;
            for number in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
                let (command, keys) = write(name, number);
                let open = connection.take().map_or_else(|| connect(&uri, patience), Ok);
                match open.and_then(|mut open| command.exec(&mut open).map(|()| open)) {
                    Ok(open) => {
                        connection = Some(open);
                        log.lock().unwrap().writes.push((keys, Instant::now()));
                    }
                    Err(error) => log.lock().unwrap().errors.push((error.to_string(), Instant::now())),
                }
                thread::sleep(WRITE_PAUSE);
            }
        });
        load.await_writes();
        load
    }

    /// Waits for so many writes in a row that every shard has had one.
    #[track_caller]
    pub fn await_writes(&self) {
        let start = Instant::now();
        eventually("writes of the cluster client", || {
            let log = self.log.lock().unwrap();
            let since = log.errors.last().map_or(start, |(_, at)| start.max(*at));
            let count = log.writes.iter().rev().take_while(|(_, at)| *at > since).count();
            (count > 60).then_some(()).ok_or(log.errors.last().cloned())
        });
    }

    /// No acknowledged write may be lost. Returns the errors that reached the application.
    #[track_caller]
    pub fn across(&self, what: &str, operation: impl FnOnce()) -> Vec<String> {
        let start = self.begin();
        operation();
        self.report(what, start, true)
    }

    /// Returns a moment before which every acknowledged write has reached the replicas.
    #[track_caller]
    pub fn begin(&self) -> Instant {
        self.await_writes();
        let start = Instant::now();
        for (master, status) in self.instance.masters().iter().zip(self.instance.shard_statuses()) {
            let offset = master.says("offset").parse::<u64>().unwrap();
            for replica in status["inSync"].as_array().into_iter().flatten() {
                let reached = || self.instance.named(replica.as_str().unwrap()).says("offset").parse::<u64>().unwrap();
                eventually("a replica to catch up", || (reached() >= offset).then_some(()).ok_or(offset));
            }
        }
        start
    }

    /// Waits for writes to resume, and prints the losses, errors and longest gap since `start`. Unless the event was
    /// `planned`, writes since then may be lost.
    #[track_caller]
    pub fn report(&self, what: &str, start: Instant, planned: bool) -> Vec<String> {
        self.await_writes();
        let (end, kept) = (Instant::now(), self.instance.keys());
        let mut log = self.log.lock().unwrap();
        let pairs = log.writes.windows(2).filter(|pair| (start..end).contains(&pair[1].1));
        let gaps: Vec<_> = pairs.map(|pair| pair[1].1 - pair[0].1).collect();
        let is_lost = |(keys, at): &mut (Vec<String>, Instant)| *at < end && !keys.iter().all(|key| kept.contains(key));
        let lost: Vec<_> = log.writes.extract_if(.., is_lost).collect();
        let errors: Vec<_> = log.errors.iter().filter(|(_, at)| *at > start).map(|(error, _)| error.clone()).collect();
        let seconds = gaps.iter().max().unwrap().as_secs_f64();
        println!(
            "Cluster, {what}: the client lost {} of {} writes and saw {} errors; longest gap {seconds:.2} s",
            lost.len(),
            gaps.len(),
            errors.len()
        );
        assert!(lost.iter().all(|(_, at)| !planned && *at > start), "{what} lost {lost:?}");
        errors
    }
}

impl Drop for ClusterLoad<'_> {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

fn write(name: &str, number: u64) -> (Cmd, Vec<String>) {
    let (mut command, pair) = (Cmd::new(), ["a", "b"].map(|half| format!("{name}:{{{number}}}:{half}")));
    let (command, keys) = match number % 3 {
        0 => (command.arg("SET").arg(format!("{name}:{number}")).arg(1), vec![format!("{name}:{number}")]),
        1 => (command.arg("MSET").arg(&pair[0]).arg(1).arg(&pair[1]).arg(1), pair.into()),
        _ => (command.arg("EVAL").arg(SCRIPT).arg(2).arg(&pair), pair.into()),
    };
    (command.clone(), keys)
}
