//! Workloads drawn from a seed run here, in a container with no setting but the policy, and on Redis with the same
//! `maxmemory`. `SEEDS=100..130` draws others.

use std::{io::Write, thread};

use redoubt_harness::{Client, Launch, Server, peer};
use redoubt_resp::{Frame, Reply};

use super::{MIB, check_alive, noise};
use crate::{launch, seeds_from};

const CONTAINER_BYTES: usize = 112 * MIB;
const MAXMEMORY: usize = 64 * MIB;
/// Redis's forks and clients would get it killed in ours, and then there would be nothing to compare with.
const REDIS_CONTAINER_BYTES: usize = 2048 * MIB;
/// What a workload writes, and the most in one value.
const WRITTEN_BYTES: usize = 4 * MAXMEMORY;
const MAX_VALUE_BYTES: usize = 8 * MIB;
/// The most elements and keys in one batch of writes, which keeps an unoptimized build quick.
const MAX_ELEMENTS: usize = 6000;
const MAX_KEYS: usize = 1500;

const POLICIES: [&str; 8] = [
    "allkeys-lru",
    "noeviction",
    "volatile-lfu",
    "allkeys-random",
    "volatile-lru",
    "allkeys-lfu",
    "volatile-ttl",
    "volatile-random",
];

#[derive(Clone, Copy, Debug)]
enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

/// Keys of one shape.
#[derive(Clone, Copy, Debug)]
struct Batch {
    number: usize,
    db: usize,
    kind: Kind,
    keys: usize,
    elements: usize,
    element_bytes: usize,
    has_ttl: bool,
}

#[derive(Debug)]
enum Step {
    Write(Batch),
    Read(Batch),
    Unlink(Batch),
    /// A new client asks for the batch's first key many times, and never reads.
    Hoard(Batch),
    Run(String),
}

/// Evenly among the orders of magnitude.
fn size_up_to(most: usize, rng: &mut fastrand::Rng) -> usize {
    (most as f64).powf(rng.f64()) as usize
}

impl Batch {
    fn draw(number: usize, databases: usize, rng: &mut fastrand::Rng) -> Self {
        let kinds = [Kind::String, Kind::String, Kind::List, Kind::Set, Kind::SortedSet, Kind::Hash, Kind::Stream];
        let kind = kinds[rng.usize(..kinds.len())];
        let element_bytes = size_up_to(MAX_VALUE_BYTES, rng).max(8);
        let most_elements = (MAX_VALUE_BYTES / element_bytes).min(MAX_ELEMENTS);
        let elements = if matches!(kind, Kind::String) { 1 } else { size_up_to(most_elements, rng) };
        let keys =
            (rng.usize(MIB..6 * MIB) / (elements * element_bytes)).clamp(1, MAX_KEYS.min(MAX_ELEMENTS / elements));
        Self { number, db: rng.usize(..databases), kind, keys, elements, element_bytes, has_ttl: rng.u8(..8) > 0 }
    }

    fn value_bytes(&self) -> usize {
        self.elements * self.element_bytes
    }

    /// A key starts with the size of its value, so that news of its eviction tells that.
    fn key(&self, index: usize) -> Vec<u8> {
        format!("{}:{}:{index}", self.value_bytes(), self.number).into()
    }

    /// Adds the requests that make one key, and gives the bytes that each stores.
    fn write(&self, index: usize, requests: &mut Reply) -> Vec<usize> {
        let (key, mut element) = (self.key(index), noise(self.element_bytes));
        let (verb, lead): (&str, &[&str]) = match self.kind {
            Kind::String => ("SET", &[]),
            Kind::List => ("RPUSH", &[]),
            Kind::Set => ("SADD", &[]),
            Kind::SortedSet => ("ZADD", &["1"]),
            Kind::Hash => ("HSET", &[""]),
            Kind::Stream => ("XADD", &["*", "field"]),
        };
        let per_request = if matches!(self.kind, Kind::Stream) { 1 } else { (MIB / self.element_bytes).clamp(1, 500) };
        let mut stored = Vec::new();
        for first in (0..self.elements).step_by(per_request) {
            let numbers = first..self.elements.min(first + per_request);
            requests.array(2 + numbers.len() * (lead.len() + 1));
            requests.bulk(verb);
            requests.bulk(&key);
            stored.push(numbers.len() * self.element_bytes);
            for number in numbers {
                lead.iter().for_each(|word| {
                    requests.bulk(if word.is_empty() { number.to_string() } else { word.to_string() })
                });
                element[..8].copy_from_slice(format!("e{number:07}").as_bytes());
                requests.bulk(&element);
            }
        }
        if self.has_ttl {
            requests.bulks([b"EXPIRE", &key[..], (100_000 + self.number * 10).to_string().as_bytes()]);
            stored.push(0);
        }
        stored
    }

    fn read(&self, index: usize, requests: &mut Reply) {
        let (verb, rest): (&str, &[&[u8]]) = match self.kind {
            Kind::String => ("GET", &[]),
            Kind::List => ("LRANGE", &[b"0", b"-1"]),
            Kind::Set => ("SMEMBERS", &[]),
            Kind::SortedSet => ("ZRANGE", &[b"0", b"-1"]),
            Kind::Hash => ("HGETALL", &[]),
            Kind::Stream => ("XRANGE", &[b"-", b"+"]),
        };
        requests.bulks([&[verb.as_bytes(), &self.key(index)], rest].concat());
    }
}

/// Seeds go through the policies with many databases, and then with one.
fn databases(seed: u64) -> usize {
    if (seed as usize / POLICIES.len()).is_multiple_of(2) { 16 } else { 1 }
}

fn draw(seed: u64) -> Vec<Step> {
    const GREEDY_SCRIPT: &str = "local all = {} for i = 1, 4000 do all[i] = string.rep('x', 10000) .. i end";
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut steps, mut batches, mut written) = (Vec::new(), Vec::<Batch>::new(), 0);
    for setting in ["eviction", "expire", "server-del", "user-del"] {
        steps.push(Step::Run(format!("config set lazyfree-lazy-{setting} {}", ["yes", "no"][rng.usize(..2)])));
    }
    steps.push(Step::Run(format!("config set appendonly {}", ["yes", "no"][rng.usize(..2)])));
    while written < WRITTEN_BYTES {
        let batch = Batch::draw(batches.len(), databases(seed), &mut rng);
        written += batch.keys * batch.value_bytes();
        batches.push(batch);
        steps.push(Step::Write(batch));
        let recent = batches[rng.usize(batches.len().saturating_sub(8)..batches.len())];
        steps.extend(match rng.u8(..24) {
            0..4 => Some(Step::Read(recent)),
            4..6 => Some(Step::Unlink(recent)),
            6..8 => Some(Step::Hoard(recent)),
            8..11 => Some(Step::Run("bgsave".into())),
            11 => Some(Step::Run("bgrewriteaof".into())),
            12 => Some(Step::Run(format!("flushdb {}", ["sync", "async"][rng.usize(..2)]))),
            13 => Some(Step::Run(format!("eval \"{GREEDY_SCRIPT}\" 0"))),
            _ => None,
        });
    }
    steps
}

#[derive(Debug, Default)]
struct Losses {
    evicted_keys: usize,
    evicted_bytes: usize,
    refused_bytes: usize,
    /// The highest `used_memory` after any step.
    most_used: u64,
}

fn play(server: &Server, steps: &[Step]) -> Losses {
    let mut listener = server.client();
    listener.check("config set notify-keyspace-events Ee \n psubscribe __keyevent@*__:evicted");
    thread::scope(|scope| {
        let evictions = scope.spawn(move || count_evictions(listener));
        let (mut client, mut hoarders, mut losses) = (server.client(), Vec::new(), Losses::default());
        for step in steps {
            match step {
                Step::Write(batch) => losses.refused_bytes += write(&mut client, batch),
                Step::Read(batch) => for_each_key(&mut client, batch, |index, requests| batch.read(index, requests)),
                Step::Unlink(batch) => for_each_key(&mut client, batch, |index, requests| {
                    requests.bulks([b"UNLINK", &batch.key(index)[..]])
                }),
                Step::Hoard(batch) => {
                    hoarders.truncate(2);
                    hoarders.insert(0, hoard(server, batch));
                }
                // A save may be refused during another, and the script may run out of memory.
                Step::Run(line) => {
                    client.send(line);
                    assert!(client.skim().is_ok() || !line.starts_with("config"), "{line} failed");
                }
            }
            losses.most_used = losses.most_used.max(client.info_number("used_memory"));
        }
        client.run("publish __keyevent@0__:evicted end");
        let sizes = evictions.join().unwrap();
        Losses { evicted_keys: sizes.len(), evicted_bytes: sizes.iter().sum(), ..losses }
    })
}

/// The size of each value that is evicted, until the word `end` comes.
fn count_evictions(mut listener: Client) -> Vec<usize> {
    let size = |message: Frame| String::from_utf8_lossy(message.items()[3].text()?).split_once(':')?.0.parse().ok();
    std::iter::from_fn(|| size(listener.read())).collect()
}

/// Returns the bytes that were refused.
fn write(client: &mut Client, batch: &Batch) -> usize {
    client.run(&format!("select {}", batch.db));
    let (mut requests, mut stored, mut refused) = (Reply::default(), Vec::new(), 0);
    for index in 0..batch.keys {
        stored.extend(batch.write(index, &mut requests));
        if requests.len() > MIB / 4 || index + 1 == batch.keys {
            client.send_raw(std::mem::take(&mut requests).bytes());
            refused += stored.drain(..).filter(|_| client.skim().is_err()).sum::<usize>();
        }
    }
    refused
}

fn for_each_key(client: &mut Client, batch: &Batch, request: impl Fn(usize, &mut Reply)) {
    client.run(&format!("select {}", batch.db));
    let mut requests = Reply::default();
    (0..batch.keys).for_each(|index| request(index, &mut requests));
    client.send_raw(requests.bytes());
    (0..batch.keys).for_each(|_| _ = client.skim().expect("a key can be read and removed"));
}

/// It asks for some 12 MB, which Redis holds at the cost of as many keys.
fn hoard(server: &Server, batch: &Batch) -> Client {
    let (mut hoarder, mut requests) = (server.client(), Reply::default());
    hoarder.run(&format!("select {}", batch.db));
    (0..(12 * MIB / batch.value_bytes()).clamp(1, 12_000 / batch.elements)).for_each(|_| batch.read(0, &mut requests));
    let _ = hoarder.stream.write_all(requests.bytes());
    hoarder
}

#[test]
fn drawn_workloads_lose_no_more_than_on_redis_and_never_the_server() {
    for seed in seeds_from("SEEDS", 0..3) {
        let (steps, policy) = (draw(seed), POLICIES[seed as usize % POLICIES.len()]);
        // Counters decay when the wall clock's minute turns, which would come at another step for each server.
        let flags = ["--save", "", "--maxmemory-policy", policy, "--lfu-decay-time", "0"];
        let server = launch().in_container(CONTAINER_BYTES).args(flags).start();
        let redis = Launch::new(peer("redis72-server")).in_container(REDIS_CONTAINER_BYTES).args(flags);
        let redis = redis.args(["--maxmemory", &MAXMEMORY.to_string()]).start();
        assert_eq!(server.client().info_number("maxmemory"), MAXMEMORY as u64);
        let [ours, theirs] = thread::scope(|scope| {
            [&server, &redis].map(|server| scope.spawn(|| play(server, &steps))).map(|player| player.join().unwrap())
        });
        let story = format!("seed {seed}, {policy}: {ours:?} here, {theirs:?} on Redis");
        println!("{story}; resident peak {}", server.peak_resident_bytes());
        check_alive(&server);
        assert!(ours.most_used <= MAXMEMORY as u64 * 105 / 100, "{story}");
        assert!(ours.evicted_bytes + ours.refused_bytes > 0, "{story}");
        // Which large value was the last to go is a matter of chance.
        let is_level = |ours: usize, theirs: usize| ours <= theirs * 11 / 10 + MAX_VALUE_BYTES;
        // A write that Redis refused evicted nothing there.
        let lost_bytes = |losses: &Losses| losses.evicted_bytes + losses.refused_bytes;
        assert!(is_level(lost_bytes(&ours), lost_bytes(&theirs)), "{story}");
        // Among keys that rank alike, as most do under LFU here, Redis picks from each database in turn. So one with a
        // few large keys pays for the rest, and a pick that is fair by key takes more keys for the same bytes.
        let is_redis_fair = databases(seed) == 1 || !(policy.ends_with("random") || policy.ends_with("lfu"));
        let is_comparable = is_redis_fair && theirs.refused_bytes <= MAX_VALUE_BYTES;
        assert!(!is_comparable || ours.evicted_keys <= theirs.evicted_keys * 11 / 10 + MAX_KEYS, "{story}");
        assert!(is_level(ours.refused_bytes, theirs.refused_bytes), "{story}");
    }
}
