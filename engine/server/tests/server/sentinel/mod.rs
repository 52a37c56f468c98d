//! Sentinels as real processes, beside Redis's own.

mod classic;
mod managed;
mod state;
mod wire;

use std::{
    collections::BTreeMap,
    net::{SocketAddr, TcpListener},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::JoinHandle,
    time::Duration,
};

use redoubt_harness::{Client, Launch, Server, peer, wait_until};
use redoubt_resp::Frame;

fn ours() -> PathBuf {
    crate::PROGRAM.into()
}

fn redis() -> PathBuf {
    peer("redis72-server")
}

fn sentinel(program: PathBuf, config: &str) -> Launch {
    Launch::new(program).config(config).args(["--sentinel"])
}

/// A server that has run and is gone, for a sentinel to find dead.
fn departed() -> Launch {
    let mut launch = crate::launch();
    launch.address = crate::start("").launch.address;
    launch
}

/// A port of `localhost` that is this test's own, for as long as it keeps the listener.
fn local_port() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

/// `host port`, as directives take it.
fn place(launch: &Launch) -> String {
    format!("{} {}", launch.address.ip(), launch.address.port())
}

fn text(frame: &Frame) -> String {
    String::from_utf8_lossy(frame.text().unwrap_or_default()).into_owned()
}

fn fields(reply: &Frame) -> BTreeMap<String, String> {
    reply.items().chunks(2).map(|pair| (text(&pair[0]), text(&pair[1]))).collect()
}

fn master_field(sentinel: &Server, name: &str) -> String {
    fields(&sentinel.client().run("sentinel master m"))[name].clone()
}

/// The `host:port` of each that SENTINEL REPLICAS or SENTINELS lists, in order.
fn listed(sentinel: &Server, kind: &str) -> Vec<String> {
    let all = sentinel.client().run(&format!("sentinel {kind} m"));
    let mut names: Vec<_> =
        all.items().iter().map(fields).map(|one| format!("{}:{}", one["ip"], one["port"])).collect();
    names.sort();
    names
}

fn ask_for_master(sentinel: SocketAddr) -> Option<SocketAddr> {
    let reply = Client::connect(sentinel).ok()?.try_call(&["sentinel", "get-master-addr-by-name", "m"]).ok()?;
    let [host, port] = reply.items() else { return None };
    format!("{}:{}", text(host), text(port)).parse().ok()
}

/// Waits until all name the same master, other than `old`.
#[track_caller]
fn agreed_master(sentinels: &[Server], old: Option<SocketAddr>) -> SocketAddr {
    let mut named = Vec::new();
    wait_until("the sentinels agree on a new master", || {
        named = sentinels.iter().map(|sentinel| ask_for_master(sentinel.launch.address)).collect();
        named.dedup();
        named.len() == 1 && named[0].is_some() && named[0] != old
    });
    named[0].unwrap()
}

#[track_caller]
fn wait_to_follow(replica: &Server, master: SocketAddr) {
    wait_until("the replica follows the master", || {
        let role = Client::connect(replica.launch.address).and_then(|mut client| client.try_call(&["role"]));
        role.is_ok_and(|role| role.to_string().contains(&format!(" {} 'connected'", master.port())))
    });
}

/// A Sentinel-aware client that appends rising numbers to a list.
struct Writer {
    stop: Arc<AtomicBool>,
    count: Arc<AtomicUsize>,
    thread: JoinHandle<Vec<String>>,
}

impl Writer {
    fn start(sentinel: SocketAddr) -> Self {
        let (stop, count): (Arc<AtomicBool>, Arc<AtomicUsize>) = Default::default();
        let (stopped, counter) = (stop.clone(), count.clone());
        let thread = std::thread::spawn(move || {
            let (mut acknowledged, mut master) = (Vec::new(), None);
            for number in (0u64..).take_while(|_| !stopped.load(Relaxed)).map(|number| number.to_string()) {
                master = master.or_else(|| Client::connect(ask_for_master(sentinel)?).ok());
                match master.as_mut().map(|master| master.try_call(&["rpush", "log", &number])) {
                    Some(Ok(Frame::Int(_))) => {
                        acknowledged.push(number);
                        counter.fetch_add(1, Relaxed);
                    }
                    _ => {
                        master = None;
                        std::thread::sleep(Duration::from_millis(5));
                    }
                }
            }
            acknowledged
        });
        Self { stop, count, thread }
    }

    #[track_caller]
    fn wait_for_more(&self) {
        let goal = self.count.load(Relaxed) + 200;
        wait_until("more writes are acknowledged", || self.count.load(Relaxed) >= goal);
    }

    #[track_caller]
    fn check_nothing_lost(self, master: SocketAddr) {
        self.wait_for_more();
        self.stop.store(true, Relaxed);
        let acknowledged = self.thread.join().unwrap();
        let stored = Client::connect(master).unwrap().run("lrange log 0 -1");
        let stored: std::collections::BTreeSet<_> = stored.items().iter().map(text).collect();
        let lost: Vec<_> = acknowledged.iter().filter(|number| !stored.contains(*number)).collect();
        assert!(lost.is_empty(), "lost {lost:?}");
    }
}
