//! Masters and replicas, of Redoubt and of the real Redis and Valkey.

mod acks;
mod members;
mod peers;
pub mod shard;
pub mod stops;
mod syncs;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread::JoinHandle,
    time::Duration,
};

use redoubt_harness::{Client, Server, wait_until};
use redoubt_resp::Frame;

use crate::formats::ours;

/// `flags` are between spaces.
#[track_caller]
fn server(flags: &str) -> Server {
    ours().args(flags.split_whitespace()).start()
}

/// As REPLICAOF takes it.
pub fn address(server: &Server) -> String {
    format!("{} {}", server.launch.address.ip(), server.launch.address.port())
}

#[track_caller]
fn replica_of(master: &Server, flags: &str) -> Server {
    let replica = server(&format!("--replicaof {} {flags}", address(master)));
    wait_for_sync(master, &replica);
    replica
}

/// Waits until the replica has all that the master has now.
#[track_caller]
pub fn wait_for_sync(master: &Server, replica: &Server) {
    let (mut master, mut replica) = (master.client(), replica.client());
    wait_until("the replica has caught up", || {
        let offset = master.info_number("master_repl_offset");
        replica.info("master_link_status") == "up"
            && replica.info("master_replid") == master.info("master_replid")
            && replica.info_number("master_repl_offset") >= offset
    });
}

#[track_caller]
fn assert_same(master: &Server, replica: &Server) {
    wait_for_sync(master, replica);
    assert_eq!(replica.client().run("debug digest"), master.client().run("debug digest"));
}

/// How many full and partial syncs a master has served.
fn syncs(master: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| master.client().info_number(field))
}

/// Adds numbers to the set `written` on whichever server takes them, and remembers those that were acknowledged.
pub struct Writer {
    is_stopped: Arc<AtomicBool>,
    count: Arc<AtomicU64>,
    thread: JoinHandle<Vec<u64>>,
}

impl Writer {
    fn start(addresses: Vec<SocketAddr>) -> Self {
        let (is_stopped, count) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let (must_stop, counted) = (is_stopped.clone(), count.clone());
        let thread = std::thread::spawn(move || {
            let (mut acknowledged, mut numbers) = (Vec::new(), 0..);
            for address in addresses.iter().cycle().take_while(|_| !must_stop.load(SeqCst)) {
                std::thread::sleep(Duration::from_millis(2));
                let Ok(mut client) = Client::connect(*address) else { continue };
                for number in numbers.by_ref().take_while(|_| !must_stop.load(SeqCst)) {
                    let Ok(Frame::Int(1)) = client.try_call(&["SADD", "written", &number.to_string()]) else { break };
                    acknowledged.push(number);
                    counted.fetch_add(1, SeqCst);
                    std::thread::sleep(Duration::from_micros(200));
                }
            }
            acknowledged
        });
        Self { is_stopped, count, thread }
    }

    #[track_caller]
    fn wait_for_more(&self) {
        let before = self.count.load(SeqCst);
        wait_until("writes are acknowledged", || self.count.load(SeqCst) > before + 50);
    }

    #[track_caller]
    fn assert_nothing_lost(self, master: &Server) {
        self.wait_for_more();
        self.is_stopped.store(true, SeqCst);
        let numbers = self.thread.join().unwrap();
        let questions = numbers.iter().map(|number| vec!["SISMEMBER".into(), "written".into(), number.to_string()]);
        let answers = numbers.iter().zip(master.client().pipeline(questions));
        let lost: Vec<_> = answers.filter(|(_, answer)| *answer != Frame::Int(1)).map(|(number, _)| number).collect();
        assert!(lost.is_empty(), "of {} acknowledged writes, these are lost: {lost:?}", numbers.len());
    }
}
