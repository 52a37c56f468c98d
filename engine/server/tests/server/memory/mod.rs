//! Staying within `maxmemory` and within a container, whatever clients do.

mod amplifiers;
mod clients;
mod container;
mod copies;
mod full;
mod limits;
mod proxy;
mod replicas;
mod resident;
mod snapshots;
mod workloads;

use redoubt_harness::{Client, Server};
use redoubt_resp::Reply;

use crate::launch;

const MIB: usize = 1 << 20;

/// `flags` are between spaces.
#[track_caller]
fn start_in_container(mebibytes: usize, flags: &str) -> Server {
    launch().in_container(mebibytes * MIB).args(["--save", ""]).args(flags.split_whitespace()).start()
}

/// Bytes that do not compress. It is quick even in an unoptimized build.
fn noise(len: usize) -> Vec<u8> {
    let mut block = vec![0; len.min(20_011)];
    fastrand::Rng::with_seed(len as u64).fill(&mut block);
    let mut bytes = block.repeat(len.div_ceil(20_011));
    bytes.truncate(len);
    bytes
}

/// Sends a command with `count` more arguments, all the same, and does not wait for its reply.
fn send_repeated(client: &mut Client, start: &[&str], arg: &[u8], count: usize) {
    let (mut head, mut item) = (Reply::default(), Reply::default());
    head.array(start.len() + count);
    start.iter().for_each(|word| head.bulk(word));
    item.bulk(arg);
    client.send_raw(head.bytes());
    client.send_raw(item.bytes().repeat(count));
}

/// Adds elements of 1,000 bytes to a list.
#[track_caller]
fn push_list(client: &mut Client, key: &str, bytes: usize) {
    for start in (0..bytes / 1000).step_by(1000) {
        send_repeated(client, &["RPUSH", key], &noise(1000), (bytes / 1000 - start).min(1000));
        client.skim().expect("the list grows");
    }
}

/// Sets `prefix0`, `prefix1` and so on to strings of `value_bytes`, and counts those that were refused.
fn set_strings(client: &mut Client, prefix: &str, total_bytes: usize, value_bytes: usize) -> usize {
    let (value, count) = (noise(value_bytes), total_bytes / value_bytes);
    let batch = (MIB / value_bytes).clamp(1, 500);
    let mut refused = 0;
    for first in (0..count).step_by(batch) {
        let (mut requests, numbers) = (Reply::default(), first..count.min(first + batch));
        numbers.clone().for_each(|number| requests.bulks([b"SET", format!("{prefix}{number}").as_bytes(), &value]));
        client.send_raw(requests.bytes());
        refused += numbers.filter(|_| client.skim().is_err()).count();
    }
    refused
}

#[track_caller]
fn check_alive(server: &Server) {
    assert_eq!(server.launch.container().kills(), 0, "the server was killed");
    server.client().check("ping => +PONG");
}

#[track_caller]
fn check_oom(outcome: Result<usize, String>) {
    assert!(outcome.as_ref().is_err_and(|error| error.starts_with("-OOM ")), "it gave {outcome:?}");
}
