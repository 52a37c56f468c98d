//! LATENCY: the delays that passed `latency-monitor-threshold`, and each command's histogram.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Write,
};

use crate::{clock::Clock, config::Config, prelude::*};

/// How many seconds with a delay are kept for each kind of event.
const MAX_SAMPLES: usize = 160;

pub fn rows() -> Vec<Row> {
    const PER_NODE: &str = "nondeterministic_output request_policy:all_nodes response_policy:special";
    let row =
        |name, arity, handler| Row::new(name, arity, handler).flags(ADMIN | NOSCRIPT | LOADING | STALE).tips(PER_NODE);
    vec![
        Row::container("latency").doc("2.8.13", "", "Shows what has delayed the server."),
        row("latency|latest", 2, latest).doc("2.8.13", "", "Gives the latest and the worst delay of each kind."),
        row("latency|history", 3, history).doc("2.8.13", "event", "Lists the delays of one kind."),
        row("latency|graph", 3, graph).doc("2.8.13", "event", "Draws the delays of one kind."),
        row("latency|doctor", 2, doctor).doc("2.8.13", "", "Sums the delays up in words."),
        row("latency|histogram", -2, histogram).doc(
            "7.0.0",
            "[command [command ...]]",
            "Gives the distribution of commands' durations.",
        ),
        row("latency|reset", -2, reset).tips("request_policy:all_nodes response_policy:agg_sum").doc(
            "2.8.13",
            "[event [event ...]]",
            "Forgets the delays of these kinds, or of all.",
        ),
    ]
}

#[derive(Default)]
struct Series {
    /// A Unix time in seconds, and the worst delay in it in milliseconds. Never empty.
    samples: VecDeque<(i64, i64)>,
    worst: i64,
}

#[derive(Default)]
pub struct Latency(BTreeMap<&'static str, Series>);

impl Latency {
    fn series(&self, event: &[u8]) -> Option<&Series> {
        self.0.get(std::str::from_utf8(event).ok()?)
    }

    pub(crate) fn note(&mut self, clock: &Clock, config: &Config, event: &'static str, nanos: u64) {
        let (threshold, millis) = (config.latency_monitor_threshold, nanos / 1_000_000);
        if threshold == 0 || millis < threshold {
            return;
        }
        let (series, second, millis) = (self.0.entry(event).or_default(), clock.micros() / 1_000_000, millis as i64);
        series.worst = series.worst.max(millis);
        match series.samples.back_mut() {
            Some((latest, worst)) if *latest == second => *worst = millis.max(*worst),
            _ => series.samples.push_back((second, millis)),
        }
        series.samples.drain(..series.samples.len().saturating_sub(MAX_SAMPLES));
    }
}

fn latest(node: &mut Node, call: &mut Call) -> Result {
    call.reply.array(node.latency.0.len());
    for (event, series) in &node.latency.0 {
        let (second, millis) = series.samples.back().copied().unwrap_or_default();
        call.reply.array(4);
        call.reply.bulk(event);
        [second, millis, series.worst].into_iter().for_each(|number| call.reply.int(number));
    }
    Ok(())
}

fn history(node: &mut Node, call: &mut Call) -> Result {
    let samples: Vec<_> = node.latency.series(call.args[2]).into_iter().flat_map(|series| &series.samples).collect();
    call.reply.array(samples.len());
    for &(second, millis) in samples {
        call.reply.array(2);
        call.reply.int(second);
        call.reply.int(millis);
    }
    Ok(())
}

fn graph(node: &mut Node, call: &mut Call) -> Result {
    const WIDTH: i64 = 60;
    let event = call.args[2];
    let series =
        node.latency.series(event).ok_or_else(|| Error::quoting("ERR No samples available for event '", event, "'"))?;
    let (low, high) =
        series.samples.iter().fold((i64::MAX, 1), |(low, high), (_, millis)| (low.min(*millis), high.max(*millis)));
    let mut text =
        format!("{} - high {high} ms, low {low} ms (all time high {} ms)\n", event.escape_ascii(), series.worst);
    for (second, millis) in &series.samples {
        let bar = "#".repeat((millis * WIDTH / high).max(1) as usize);
        let _ = writeln!(text, "{:>6}s ago {bar} {millis}", node.clock.now / 1000 - second);
    }
    call.reply.verbatim(b"txt", text);
    Ok(())
}

fn doctor(node: &mut Node, call: &mut Call) -> Result {
    let mut text = match (node.latency.0.len(), node.config.latency_monitor_threshold) {
        (0, 0) => {
            "Latency monitoring is disabled. Enable it with CONFIG SET latency-monitor-threshold <milliseconds>.\n"
                .into()
        }
        (0, threshold) => format!("No delay has reached {threshold} ms.\n"),
        _ => String::from("These events have delayed the server. SLOWLOG GET shows the slow commands.\n"),
    };
    for (event, Series { samples, worst }) in &node.latency.0 {
        let mean = samples.iter().map(|(_, millis)| millis).sum::<i64>() / samples.len() as i64;
        let _ = writeln!(text, "{event}: {} latency spikes, {mean} ms on average, {worst} ms at worst.", samples.len());
    }
    call.reply.verbatim(b"txt", text);
    Ok(())
}

fn reset(node: &mut Node, call: &mut Call) -> Result {
    let (events, before) = (&call.args[2..], node.latency.0.len());
    node.latency.0.retain(|event, _| !events.is_empty() && !events.contains(&event.as_bytes()));
    call.reply.count(before - node.latency.0.len());
    Ok(())
}

fn histogram(node: &mut Node, call: &mut Call) -> Result {
    let mut commands: Vec<&Command> = match &call.args[2..] {
        [] => crate::table::all().iter().collect(),
        names => names
            .iter()
            .filter_map(|name| node.names.by_full_name(name))
            .flat_map(|found| [found].into_iter().chain(found.subcommands()))
            .collect(),
    };
    commands.retain(|command| node.stats.commands[command.id].durations.total() > 0);
    call.reply.map(commands.len());
    for command in commands {
        let durations = &node.stats.commands[command.id].durations;
        let steps: BTreeMap<_, _> =
            durations.cumulative().map(|(nanos, count)| (nanos.max(1024).next_power_of_two() / 1000, count)).collect();
        call.reply.field(command.spec.name).map(2);
        call.reply.field("calls").int(durations.total() as i64);
        call.reply.field("histogram_usec").map(steps.len());
        steps.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| call.reply.int(number as i64));
    }
    Ok(())
}
