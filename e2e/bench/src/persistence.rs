//! What a background save costs a server that is being written to, and how soon it is back after a restart.

use std::time::{Duration, Instant};

use redoubt_harness::{Client, Launch, Server};
use redoubt_resp::{Frame, Reply};

use crate::{
    MILLION, Scenario, key,
    report::{Better, Measurement},
    set_keys, speed,
    stalls::{Span, Stalls},
};

pub const SCENARIOS: &[Scenario] =
    &[Scenario { name: "bgsave", is_timed: true, run: bgsave }, Scenario { name: "aof", is_timed: true, run: aof }];

pub const KEYS: usize = 4 * MILLION;
const VALUE_BYTES: usize = 200;
/// The writer sends this many commands at a time, and waits for their replies.
pub const BATCH: usize = 32;
const FILL_BATCH: usize = 1000;
const STATUS_INTERVAL: Duration = Duration::from_millis(20);

/// Random letters to cut values from, so that none compresses.
pub struct Writer {
    letters: Vec<u8>,
    rng: fastrand::Rng,
}

impl Writer {
    pub fn new() -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        Self { letters: (0..1 << 16).map(|_| rng.alphanumeric() as u8).collect(), rng }
    }

    fn set(&mut self, requests: &mut Reply, number: usize) {
        let value = &self.letters[self.rng.usize(..self.letters.len() - VALUE_BYTES)..][..VALUE_BYTES];
        requests.bulks([b"SET", key(number).as_bytes(), value]);
    }

    pub fn set_any(&mut self, requests: &mut Reply) {
        let number = self.rng.usize(..KEYS);
        self.set(requests, number);
    }

    /// Sets every key.
    pub fn fill(&mut self, client: &mut Client) {
        for first in (0..KEYS).step_by(FILL_BATCH) {
            self.exchange(client, FILL_BATCH, |writer, requests, index| writer.set(requests, first + index));
        }
    }

    fn set_member(&mut self, requests: &mut Reply, in_hash: bool, number: usize) {
        let (member, score) = (key(number), self.rng.u32(..).to_string());
        requests.bulks(if in_hash { ["HSET", "hash", &member, &score] } else { ["ZADD", "zset", &score, &member] });
    }

    /// Sends `count` commands at once, and reads their replies.
    pub fn exchange(&mut self, client: &mut Client, count: usize, mut write: impl FnMut(&mut Self, &mut Reply, usize)) {
        let mut requests = Reply::default();
        (0..count).for_each(|index| write(self, &mut requests, index));
        client.send_raw(requests.bytes());
        (0..count).for_each(|_| assert!(!matches!(client.read(), Frame::Error(_)), "a write failed"));
    }
}

pub fn lower(name: String, value: f64) -> Measurement {
    Measurement { name, better: Better::Lower, value }
}

fn bgsave(launch: Launch) -> Vec<Measurement> {
    let (mut server, mut writer) = (launch.start(), Writer::new());
    let mut client = server.client();
    writer.fill(&mut client);
    let mut measurements = save_under_writes(&server, &mut writer, false);

    drop(server);
    let started = Instant::now();
    server = launch.start();
    measurements.push(lower("Restart to first reply (seconds)".into(), started.elapsed().as_secs_f64()));

    client = server.client();
    assert_eq!(client.run("DBSIZE"), Frame::Int(KEYS as i64));
    for first in (0..2 * MILLION).step_by(FILL_BATCH) {
        writer.exchange(&mut client, FILL_BATCH, |writer, requests, index| {
            writer.set_member(requests, first < MILLION, (first + index) % MILLION)
        });
    }
    measurements.extend(save_under_writes(&server, &mut writer, true));
    measurements
}

/// Gives the time that each exchange took. With `collections`, half the writes go to the large hash and sorted set.
fn write_while_saving(client: &mut Client, writer: &mut Writer, collections: bool) -> Vec<Span> {
    let (started, mut next_status, mut is_saving) = (Instant::now(), Instant::now(), true);
    client.run("BGSAVE");
    let mut spans = vec![Span { start: started, end: Instant::now() }];
    while is_saving {
        let sent = Instant::now();
        if sent >= next_status {
            next_status = sent + STATUS_INTERVAL;
            is_saving = client.text("INFO persistence").contains("rdb_bgsave_in_progress:1");
        } else {
            writer.exchange(client, BATCH, |writer, requests, index| {
                let number = writer.rng.usize(..KEYS);
                if collections && index % 4 < 2 {
                    writer.set_member(requests, index % 4 == 0, number % MILLION)
                } else {
                    writer.set(requests, number)
                }
            });
        }
        spans.push(sent..Instant::now());
    }
    spans
}

fn save_under_writes(server: &Server, writer: &mut Writer, collections: bool) -> Vec<Measurement> {
    let (mut client, before) = (server.client(), server.resident_bytes());
    server.forget_peak();
    let (started, mut spans) = (Instant::now(), Vec::new());
    let stalls = Stalls::during(|| spans = write_while_saving(&mut client, writer, collections));
    let seconds = started.elapsed().as_secs_f64();
    let own_pause = spans.iter().map(|span| stalls.rest_of(span)).max().unwrap_or_default();
    let mut waits: Vec<_> = spans.iter().map(|span| span.end - span.start).collect();
    // A forked child reports the pages that it no longer shared with its parent.
    let peak = server.peak_resident_bytes() + client.info_number("rdb_last_cow_size") as usize;
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    waits.sort_unstable();
    let (title, millis) = (if collections { "BGSAVE with large collections" } else { "BGSAVE" }, |index: usize| {
        waits[index].as_secs_f64() * 1000.0
    });
    vec![
        lower(format!("{title}: extra memory (%)"), 100.0 * peak.saturating_sub(before) as f64 / before as f64),
        lower(format!("{title}: p99.9 latency (ms)"), millis(waits.len() * 999 / 1000)),
        lower(format!("{title}: longest pause (ms)"), millis(waits.len() - 1)),
        lower(format!("{title}: the same, less the machine's stalls (ms)"), own_pause.as_secs_f64() * 1000.0),
        lower(format!("{title}: duration (seconds)"), seconds),
        Measurement {
            name: format!("{title}: writes meanwhile (thousands a second)"),
            better: Better::Higher,
            value: (waits.len() * BATCH) as f64 / seconds / 1000.0,
        },
    ]
}

/// Rewrites are off, because the time of a peer's forked child would not be counted.
fn aof(launch: Launch) -> Vec<Measurement> {
    let server =
        launch.args(["--appendonly", "yes", "--appendfsync", "everysec", "--auto-aof-rewrite-percentage", "0"]).start();
    server.client().load(set_keys(""));
    let measurement = speed::measure(&server, speed::SET, 32, 3 * MILLION);
    vec![Measurement { name: measurement.name.replace("SET", "SET with the AOF on"), ..measurement }]
}
