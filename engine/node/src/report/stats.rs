//! The counters that CONFIG RESETSTAT resets.

use std::collections::{BTreeMap, VecDeque};

use redoubt_base::Millis;

use super::histogram::Histogram;
use crate::{prelude::*, session::Traffic};

/// Scripts can make up error codes, so only this many are counted, of at most this length.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;
/// How many ticks the instantaneous rates are averaged over.
const RATE_SAMPLES: usize = 16;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    pub durations: Histogram,
}

pub struct Stats {
    /// By command id.
    pub commands: Vec<CommandStats>,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub connections: u64,
    pub rejected_connections: u64,
    /// By [`crate::acl::Reason`].
    pub denials: [u64; 5],
    pub expiry_nanos: u64,
    pub expiry_slices_cut_short: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub stream_input_bytes: u64,
    pub stream_output_bytes: u64,
    pub failed_stream_commands: u64,
    pub turns: u64,
    pub turn_nanos: u64,
    /// The steady clock, with the totals that [`Stats::rates`] needs.
    samples: VecDeque<(Millis, [u64; 7])>,
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            commands: vec![CommandStats::default(); crate::table::all().len()],
            errors: BTreeMap::new(),
            error_replies: 0,
            connections: 0,
            rejected_connections: 0,
            denials: [0; 5],
            expiry_nanos: 0,
            expiry_slices_cut_short: 0,
            full_syncs: 0,
            partial_syncs: 0,
            refused_partial_syncs: 0,
            stream_input_bytes: 0,
            stream_output_bytes: 0,
            failed_stream_commands: 0,
            turns: 0,
            turn_nanos: 0,
            samples: VecDeque::new(),
        }
    }
}

impl Stats {
    #[inline(always)]
    pub fn count(&mut self, command: &Command, nanos: u64, keep_duration: bool) {
        let stats = &mut self.commands[command.id];
        stats.calls += 1;
        stats.nanos += nanos;
        if keep_duration {
            stats.durations.record(nanos);
        }
    }

    /// Writes an error reply, and counts it.
    #[cold]
    pub fn fail(&mut self, reply: &mut Reply, error: &Error) {
        reply.error(error.text());
        self.count_error(error.text());
    }

    /// `text` starts with the error's code.
    pub fn count_error(&mut self, text: &[u8]) {
        self.error_replies += 1;
        let code =
            text.iter().take(MAX_CODE_BYTES).position(|byte| *byte == b' ').map_or(&b"ERR"[..], |end| &text[..end]);
        let code = String::from_utf8_lossy(code).replace(['#', ':', '\n', '\r'], "_");
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(&code) {
            *self.errors.entry(code).or_default() += 1;
        }
    }

    pub fn total_calls(&self) -> u64 {
        self.commands.iter().map(|stats| stats.calls).sum()
    }

    pub fn sample(&mut self, traffic: &Traffic, now: Millis) {
        self.samples.truncate(RATE_SAMPLES);
        self.samples.push_front((
            now,
            [
                self.total_calls(),
                traffic.input_bytes,
                traffic.output_bytes,
                self.stream_input_bytes,
                self.stream_output_bytes,
                self.turns,
                self.turn_nanos,
            ],
        ));
    }

    /// Lately, each second: commands; bytes in and out; the same for replication; turns and their nanoseconds.
    pub fn rates(&self) -> [f64; 7] {
        let Some(((end, new), (start, old))) = self.samples.front().zip(self.samples.back()) else { return [0.0; 7] };
        std::array::from_fn(|which| (new[which] - old[which]) as f64 * 1000.0 / (end - start).max(1) as f64)
    }
}
