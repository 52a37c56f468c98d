//! Clients that write without pause, and remember each write that was acknowledged and when.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, SystemTime};

use redis::aio::MultiplexedConnection;
use redis::sentinel::{SentinelClient, SentinelNodeConnectionInfo, SentinelServerType};
use redis::{RedisConnectionInfo, RedisResult};
use tokio::time::{sleep, timeout};

use super::{Instance, eventually};

const WRITE_PAUSE: Duration = Duration::from_millis(5);
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// For connecting, and for each write. It is the library's default for a reply.
const PATIENCE: Duration = Duration::from_millis(500);

type Acknowledged = Vec<(u64, SystemTime)>;

/// A plain client on the Service and, in Sentinel mode, the `redis` crate's Sentinel client.
pub struct Load<'a> {
    instance: &'a Instance<'a>,
    writers: Vec<Writer>,
}

/// It adds numbers to the set that has its name.
struct Writer {
    name: &'static str,
    acknowledged: Arc<Mutex<Acknowledged>>,
    stop: Arc<AtomicBool>,
}

/// The longest time in which a client had no write acknowledged.
#[derive(Clone, Copy)]
pub struct Gap {
    pub length: Duration,
    pub end: SystemTime,
}

impl<'a> Load<'a> {
    pub fn start(instance: &'a Instance<'a>) -> Self {
        let secret = instance.secret();
        let names = ["plain"].into_iter().chain(secret.contains_key("sentinelHost").then_some("sentinel-aware"));
        let load = Self { instance, writers: names.map(|name| Writer::start(name, secret.clone())).collect() };
        load.await_writes();
        load
    }

    /// Waits until each client has written again.
    #[track_caller]
    pub fn await_writes(&self) {
        self.writers.iter().for_each(Writer::await_write);
    }

    #[track_caller]
    pub fn await_sentinel_aware_write(&self) {
        self.writers[1].await_write();
    }

    /// No acknowledged write may be lost.
    #[track_caller]
    pub fn across(&self, what: &str, operation: impl FnOnce()) -> Vec<Gap> {
        let start = self.begin();
        operation();
        self.report(what, start, true)
    }

    /// Returns a moment before which every acknowledged write has reached the replicas.
    #[track_caller]
    pub fn begin(&self) -> SystemTime {
        self.await_writes();
        let (start, replicas) = (SystemTime::now(), self.instance.replicas().len());
        eventually("the replicas to catch up", || {
            let mut connection = self.instance.connect();
            let mut barrier = redis::pipe();
            barrier.cmd("INCR").arg("barrier").ignore().cmd("WAIT").arg(replicas).arg(1000);
            let reached = barrier.query::<(usize,)>(&mut connection);
            reached.as_ref().is_ok_and(|(count,)| *count >= replicas).then_some(()).ok_or(reached)
        });
        start
    }

    /// Waits for writes to resume, and prints each client's losses and longest gap since `start`. Unless the event was
    /// `planned`, writes since then may be lost.
    #[track_caller]
    pub fn report(&self, what: &str, start: SystemTime, planned: bool) -> Vec<Gap> {
        self.await_writes();
        let mode = self.instance.resource()["spec"]["mode"].as_str().unwrap().to_owned();
        let report = |writer: &Writer| {
            let written = writer.acknowledged.lock().unwrap().clone();
            let kept: HashSet<u64> = eventually("the master's copy", || {
                // The Service may still lead to a former master, whose copy is behind and which takes no write.
                let mut read = redis::pipe();
                read.cmd("INCR").arg("barrier").ignore().cmd("SMEMBERS").arg(writer.name);
                read.query::<(_,)>(&mut self.instance.connect()).map(|(kept,)| kept)
            });
            let lost: Acknowledged = written.iter().copied().filter(|(number, _)| !kept.contains(number)).collect();
            let pairs = written.windows(2).filter(|pair| pair[1].1 > start);
            let gaps =
                pairs.map(|it| Gap { length: it[1].1.duration_since(it[0].1).unwrap_or_default(), end: it[1].1 });
            let gap = gaps.max_by_key(|gap| gap.length).unwrap();
            let (name, seconds) = (writer.name, gap.length.as_secs_f64());
            let count = written.iter().filter(|(_, at)| *at > start).count();
            println!(
                "{mode}, {what}: the {name} client lost {} of {count} writes; longest gap {seconds:.2} s",
                lost.len()
            );
            assert!(lost.iter().all(|(_, at)| !planned && *at > start), "{what} lost {} writes of {name}", lost.len());
            writer.acknowledged.lock().unwrap().retain(|write| lost.binary_search(write).is_err());
            gap
        };
        self.writers.iter().map(report).collect()
    }
}

impl Writer {
    fn start(name: &'static str, secret: BTreeMap<String, String>) -> Self {
        let writer = Self { name, acknowledged: Arc::default(), stop: Arc::default() };
        let (acknowledged, stop) = (writer.acknowledged.clone(), writer.stop.clone());
        let write = async move {
            let mut numbers = (0..).take_while(|_| !stop.load(Ordering::Relaxed));
            while numbers.next().is_some() {
                if let Ok(Ok(mut connection)) = timeout(PATIENCE, connect(name, &secret)).await {
                    for number in numbers.by_ref() {
                        if redis::cmd("SADD").arg(name).arg(number).exec_async(&mut connection).await.is_err() {
                            break;
                        }
                        acknowledged.lock().unwrap().push((number, SystemTime::now()));
                        sleep(WRITE_PAUSE).await;
                    }
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        thread::spawn(|| tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(write));
        writer
    }

    /// The first of the two writes may have been sent before this call.
    #[track_caller]
    fn await_write(&self) {
        let count = || self.acknowledged.lock().unwrap().len();
        let before = count();
        eventually(&format!("a write of the {} client", self.name), || {
            (count() > before + 1).then_some(()).ok_or(before)
        });
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}

async fn connect(name: &str, secret: &BTreeMap<String, String>) -> RedisResult<MultiplexedConnection> {
    if name == "plain" {
        return redis::Client::open(&*secret["uri"])?.get_multiplexed_async_connection().await;
    }
    let sentinel = format!("redis://:{}@{}:{}", secret["password"], secret["sentinelHost"], secret["sentinelPort"]);
    let login = RedisConnectionInfo::default().set_password(&secret["password"]);
    let master = SentinelNodeConnectionInfo::default().set_redis_connection_info(login);
    SentinelClient::build(vec![sentinel], secret["masterName"].clone(), Some(master), SentinelServerType::Master)?
        .get_async_connection()
        .await
}
