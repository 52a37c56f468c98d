//! What a replica costs its master: a full sync under writes, and the stream after it.
//!
//! The replica is the same program as the master, and shares a core with the load.

use std::time::{Duration, Instant};

use redoubt_harness::{Launch, Server, wait_until};

use crate::{
    MILLION, Scenario,
    persistence::{BATCH, KEYS, Writer, lower},
    report::Measurement,
    set_keys, speed,
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario { name: "full-sync", is_timed: true, run: full_sync },
    Scenario { name: "replica", is_timed: true, run: with_replica },
];

/// The peers would otherwise wait five seconds before a sync, and drop a replica that falls 256 MB behind.
const MASTER_FLAGS: [&str; 4] = ["--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0"];
/// The same rate for every server, so that the faster one is not given more to send.
const WRITES_PER_SECOND: u32 = 100_000;
const STATUS_INTERVAL: Duration = Duration::from_millis(20);

fn replica_beside(master: &Launch) -> Server {
    Launch::new(master.program()).args(["--save", "", "--repl-diskless-load", "on-empty-db"]).start()
}

fn follow(replica: &Server, master: &Server) {
    let address = master.launch.address;
    replica.client().run(&format!("REPLICAOF {} {}", address.ip(), address.port()));
}

/// It ends when the replica has caught up with the writes made up to its loading of the snapshot.
fn full_sync(launch: Launch) -> Vec<Measurement> {
    let (replica, master, mut writer) = (replica_beside(&launch), launch.args(MASTER_FLAGS).start(), Writer::new());
    let mut client = master.client();
    writer.fill(&mut client);
    let before = master.resident_bytes();
    master.forget_peak();
    let (started, mut written, mut target, mut child_bytes) = (Instant::now(), 0, None, 0);
    let mut next_status = started;
    follow(&replica, &master);
    loop {
        // The master is asked, because a peer's replica answers seldom while it loads.
        if Instant::now() >= next_status {
            next_status = Instant::now() + STATUS_INTERVAL;
            let (line, offset) = (client.info("slave0"), client.info_number("master_repl_offset"));
            let acked = line.split(',').find_map(|pair| pair.strip_prefix("offset=")?.parse::<u64>().ok());
            child_bytes = child_bytes.max(client.info_number("current_cow_size"));
            if line.contains("state=online") && acked > Some(0) {
                let target = *target.get_or_insert(offset);
                if replica.client().info_number("master_repl_offset") >= target {
                    break;
                }
            }
        }
        writer.exchange(&mut client, BATCH, |writer, requests, _| writer.set_any(requests));
        written += BATCH as u32;
        std::thread::sleep((Duration::from_secs(1) * written / WRITES_PER_SECOND).saturating_sub(started.elapsed()));
    }
    let seconds = started.elapsed().as_secs_f64();
    assert_eq!(client.info_number("sync_full"), 1);
    assert_eq!(replica.client().run("DBSIZE").to_string(), KEYS.to_string());
    let peak = master.peak_resident_bytes() + child_bytes.max(client.info_number("rdb_last_cow_size")) as usize;
    vec![
        lower("Full sync: duration (seconds)".into(), seconds),
        lower("Full sync: extra memory (%)".into(), 100.0 * peak.saturating_sub(before) as f64 / before as f64),
    ]
}

fn with_replica(launch: Launch) -> Vec<Measurement> {
    let (replica, master) = (replica_beside(&launch), launch.args(MASTER_FLAGS).start());
    follow(&replica, &master);
    wait_until("the replica is in sync", || replica.client().info("master_link_status") == "up");
    let mut client = master.client();
    client.load(set_keys(""));
    let measurement = speed::measure(&master, speed::SET, 32, 3 * MILLION);
    client.check("SET last 1 \n WAIT 1 0 => 1");
    assert_eq!(client.info_number("sync_full"), 1);
    vec![Measurement { name: measurement.name.replace("SET", "SET with a replica"), ..measurement }]
}
