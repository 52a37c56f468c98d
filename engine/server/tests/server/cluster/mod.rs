//! Clusters, formed by hand and managed.

mod by_hand;
pub mod fleet;
mod managed;
mod migrate;
mod moves;
mod routing;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::JoinHandle,
    time::Duration,
};

use redoubt_harness::{Launch, Server, cluster::ClusterClient, wait_until};
use redoubt_resp::Frame;

use crate::formats::ours;

/// `flags` are between spaces.
fn node(flags: &str) -> Launch {
    ours().in_cluster().args(flags.split_whitespace())
}

fn id(server: &Server) -> String {
    server.client().text("cluster myid")
}

fn number(reply: &Frame) -> i64 {
    if let Frame::Int(number) = reply { *number } else { panic!("{reply} is not a number") }
}

fn keys_in<'a>(servers: impl IntoIterator<Item = &'a Server>) -> usize {
    servers.into_iter().map(|server| number(&server.client().run("dbsize")) as usize).sum()
}

fn addresses<'a>(servers: impl IntoIterator<Item = &'a Server>) -> Vec<SocketAddr> {
    servers.into_iter().map(|server| server.launch.address).collect()
}

const TAGS: usize = 64;

/// Appends numbers to pairs of lists all over the slots, with a script, until it is finished.
struct Writer {
    acknowledged: Arc<AtomicUsize>,
    must_stop: Arc<AtomicBool>,
    thread: JoinHandle<Written>,
}

struct Written {
    client: ClusterClient,
    acknowledged: Vec<usize>,
    errors: Vec<String>,
}

impl Writer {
    fn start(seeds: Vec<SocketAddr>) -> Self {
        const SCRIPT: &str = "redis.call('rpush', KEYS[1], ARGV[1]) return redis.call('rpush', KEYS[2], ARGV[1])";
        let (acknowledged, must_stop) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (count, stop) = (acknowledged.clone(), must_stop.clone());
        let thread = std::thread::spawn(move || {
            let mut written =
                Written { client: ClusterClient::new(seeds), acknowledged: Vec::new(), errors: Vec::new() };
            for number in (0..).take_while(|_| !stop.load(SeqCst)) {
                let [first, second] = ["a", "b"].map(|name| format!("{{{}}}{name}", number % TAGS));
                match written.client.call(&first, &["eval", SCRIPT, "2", &first, &second, &number.to_string()]) {
                    Ok(Frame::Int(_)) => written.acknowledged.push(number),
                    failure => {
                        written.errors.push(failure.map_or_else(|error| error.to_string(), |reply| reply.to_string()))
                    }
                }
                count.store(written.acknowledged.len(), SeqCst);
                std::thread::sleep(Duration::from_millis(1));
            }
            written
        });
        let writer = Self { acknowledged, must_stop, thread };
        writer.wait_for_more();
        writer
    }

    #[track_caller]
    fn wait_for_more(&self) {
        let goal = self.acknowledged.load(SeqCst) + 2 * TAGS;
        wait_until("more writes are acknowledged", || self.acknowledged.load(SeqCst) >= goal);
    }

    /// Checks that each acknowledged write is there once, in both its lists.
    #[track_caller]
    fn finish(self) -> Written {
        self.wait_for_more();
        self.must_stop.store(true, SeqCst);
        let mut written = self.thread.join().unwrap();
        for tag in 0..TAGS {
            let [first, second] = ["a", "b"].map(|name| {
                let (key, mut list) = (format!("{{{tag}}}{name}"), Frame::Null);
                wait_until("the list can be read", || {
                    list = written.client.call(&key, &["lrange", &key, "0", "-1"]).unwrap_or(Frame::Null);
                    matches!(list, Frame::Array(_))
                });
                let numbers =
                    list.items().iter().map(|item| str::from_utf8(item.text().unwrap()).unwrap().parse().unwrap());
                numbers.collect::<Vec<usize>>()
            });
            assert!(first == second && first.is_sorted_by(|left, right| left < right), "{first:?}\n{second:?}");
            let lost = written
                .acknowledged
                .iter()
                .find(|number| *number % TAGS == tag && first.binary_search(number).is_err());
            assert_eq!(lost, None, "an acknowledged write is missing");
        }
        written
    }
}

/// Sets `key:0` and so on, each on the server that has its slot.
fn fill<'a>(masters: impl IntoIterator<Item = &'a Server>, count: usize) {
    let sets = || (0..count).map(|number| vec!["set".into(), format!("key:{number}"), format!("{number:0100}")]);
    let stored =
        |master: &Server| master.client().pipeline(sets()).iter().filter(|reply| reply.text() == Some(b"OK")).count();
    assert_eq!(masters.into_iter().map(stored).sum::<usize>(), count);
}
