//! What happens as the data grows tenfold, shrinks, and changes its shape.

use std::time::{Duration, Instant};

use redoubt_harness::{Launch, Server};

use crate::{
    MILLION, Scenario, key,
    persistence::{BATCH, Writer, lower},
    report::{Better, Measurement, median},
    set_keys,
    speed::{self, GET, SET},
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario { name: "growth", is_timed: false, run: growth },
    Scenario { name: "shrinking", is_timed: false, run: shrinking },
];

const KEYS: usize = 10 * MILLION;
const TURNS: usize = 21;
/// Time for a server to give memory back.
const SETTLING: Duration = Duration::from_secs(15);

fn growth(launch: Launch) -> Vec<Measurement> {
    let (server, mut writer, mut times) = (launch.start(), Writer::new(), Vec::new());
    let (mut client, before, mut all) = (server.client(), server.resident_bytes(), Vec::new());
    for (first, end, size) in [(0, MILLION, "a million"), (MILLION, KEYS, "ten million")] {
        for first in (first..end).step_by(BATCH) {
            let sent = Instant::now();
            writer.exchange(&mut client, BATCH, |_, requests, index| {
                requests.bulks(["SET", &key(first + index), "0123456789abcdef0123456789abcdef"]);
            });
            times.push(sent.elapsed());
        }
        all.push(lower(
            format!("With {size} keys: a key (bytes)"),
            (server.resident_bytes() - before) as f64 / end as f64,
        ));
    }
    times.sort();
    let slow = times[times.len() * 999 / 1000].as_secs_f64() * 1000.0;
    all.push(lower("Growing to ten million keys: p99.9 latency (ms)".into(), slow));
    let smaller = launch.sibling().start();
    smaller.client().load(set_keys(""));
    all.extend([GET, SET].into_iter().flat_map(|command| compare_sizes(&smaller, &server, command)));
    all
}

/// The two serve short loads by turns, so that the machine's state is much the same for both.
fn compare_sizes(smaller: &Server, larger: &Server, command: &str) -> [Measurement; 2] {
    let rate = |server, keys| speed::rate(server, &[server], 32, MILLION / 3, &format!("-r {keys} {command}"));
    let turns: Vec<_> = (0..TURNS).map(|_| (rate(smaller, MILLION), rate(larger, KEYS))).collect();
    let verb = &command[..3];
    let share = Measurement {
        name: format!("With ten million keys: speed of {verb} (% of that with a million)"),
        better: Better::Higher,
        value: median(turns.iter().map(|(smaller, larger)| 100.0 * larger / smaller)),
    };
    let rate = median(turns.iter().map(|(_, larger)| *larger));
    [speed::thousands(&format!("{verb} among ten million keys, pipeline 32"), rate), share]
}

fn resident_share(server: &Server, what: &str, whole: usize) -> Measurement {
    std::thread::sleep(SETTLING);
    lower(what.into(), 100.0 * server.resident_bytes() as f64 / whole as f64)
}

fn shrinking(launch: Launch) -> Vec<Measurement> {
    const LIMIT: usize = 200 << 20;
    let set = |bytes: usize| move |number| format!("SET {} {number:0bytes$}", key(number));
    let server = launch.start();
    server.client().load((0..MILLION).map(set(200)));
    let full = server.resident_bytes();
    server.client().load((0..MILLION).filter(|number| number % 10 > 0).map(|number| format!("DEL {}", key(number))));
    let emptied = resident_share(&server, "After deleting nine keys in ten: resident set (% of before)", full);

    let mut all = vec![emptied];
    for (policy, sizes) in [("lru", [100, 1000, 4000, 300]), ("random", [3000, 9000, 200, 40_000])] {
        let flags = ["--maxmemory", &LIMIT.to_string(), "--maxmemory-policy", &format!("allkeys-{policy}")];
        let (server, mut first) = (launch.sibling().args(flags).start(), 0);
        for bytes in sizes {
            let count = LIMIT / bytes;
            // Some peers refuse a few of these writes while they resize a table.
            let words = |line: String| line.split(' ').map(String::from).collect();
            server.client().pipeline((first..first + count).map(set(bytes)).map(words));
            first += count;
        }
        let (what, peak) = (format!("Values change size under allkeys-{policy}"), server.peak_resident_bytes());
        all.push(lower(format!("{what}: peak resident set (% of maxmemory)"), 100.0 * peak as f64 / LIMIT as f64));
        if policy == "lru" {
            all.push(resident_share(&server, &format!("{what}: resident set after (% of maxmemory)"), LIMIT));
        }
    }
    all
}
