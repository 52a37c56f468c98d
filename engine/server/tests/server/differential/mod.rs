//! Random histories of commands, from a seed, must have the same outcome here and on Redis 7.2.
//!
//! `ORACLE=path` names a server to use in its place, and `SEEDS=100..200` other seeds.

mod compare;
mod followers;
mod grammar;
mod history;
mod play;
mod steady;
mod surface;
mod words;

use std::{collections::BTreeSet, env, ops::Range, path::PathBuf};

use compare::{Difference, first_difference};
use grammar::Grammar;
use history::History;
use redoubt_harness::{Launch, Server, peer};
use redoubt_resp::Frame;

use crate::seeds_from;

const USUAL_SEEDS: Range<u64> = 0..120;

type Request = Vec<Vec<u8>>;

fn request(line: &str) -> Request {
    redoubt_base::words::split(line.as_bytes()).expect("the quotes are balanced")
}

fn text(frame: &Frame) -> String {
    String::from_utf8_lossy(frame.text().unwrap_or_default()).into_owned()
}

/// The names and values of a map, in either protocol.
fn fields(map: &Frame) -> impl Iterator<Item = (String, &Frame)> {
    map.items().chunks_exact(2).map(|pair| (text(&pair[0]), &pair[1]))
}

fn field<'a>(map: &'a Frame, name: &str) -> &'a Frame {
    fields(map).find(|(known, _)| known == name).map_or(&Frame::Null, |(_, value)| value)
}

/// Ours, then Redis.
fn servers() -> [Server; 2] {
    // The small limit on strings bounds what a random offset allocates. Redis notices timeouts `hz` times a second.
    const FLAGS: &str = "--enable-debug-command yes --proto-max-bulk-len 1mb --hz 500";
    let oracle = env::var_os("ORACLE").map_or_else(|| peer("redis72-server"), PathBuf::from);
    let start = |program| Launch::new(program).under(&["env", "LC_ALL=C"]).args(FLAGS.split(' ')).args(["--save", ""]);
    [crate::PROGRAM.into(), oracle].map(|program| start(program).start())
}

fn seeds() -> Range<u64> {
    seeds_from("SEEDS", USUAL_SEEDS)
}

/// Leaves out ever smaller runs of steps, for as long as some difference remains.
fn shrink(servers: &[Server], history: &mut History, mut difference: Difference) -> Difference {
    history.steps.truncate(difference.step + 1);
    let mut run = history.steps.len();
    while run > 1 {
        run = run.div_ceil(2);
        for start in (0..history.steps.len()).step_by(run).rev() {
            let mut shorter = history.clone();
            shorter.steps.drain(start..(start + run).min(history.steps.len()));
            if let Some(found) = first_difference(&shorter, &play::play(servers, &shorter)) {
                (*history, difference) = (shorter, found);
            }
        }
    }
    difference
}

#[test]
fn random_histories_end_as_on_redis() {
    const MAX_REPORTS: usize = 8;
    let servers = servers();
    let grammar = Grammar::read(&mut servers[0].client());
    let mut succeeded = BTreeSet::new();
    let report = |seed| {
        let mut history = History::random(&grammar, seed);
        let outcomes = play::play(&servers, &history);
        succeeded.extend(compare::successes(&history, &outcomes[0]));
        let difference = first_difference(&history, &outcomes)?;
        let difference = shrink(&servers, &mut history, difference);
        Some(format!("SEEDS={seed}..{}: {history}{}", seed + 1, difference.description))
    };
    let reports: Vec<_> = seeds().filter_map(report).take(MAX_REPORTS).collect();
    assert!(reports.is_empty(), "\n{}", reports.join("\n"));
    let idle: Vec<_> = grammar.names().filter(|name| !succeeded.contains(*name)).collect();
    assert!(seeds() != USUAL_SEEDS || idle.is_empty(), "these never succeeded; teach `words` their values: {idle:?}");
}
