//! Letting requests gather when many clients keep the server busy, as a network card holds back interrupts.
//!
//! A loop that is quicker than its clients wakes for each request, and waking costs more than the request does.
//! A short nap lets one wake-up serve several, whose keys are then prefetched together. It is taken only when it
//! is small beside the time between one client's requests, so it cannot hold a few eager clients back.

use std::time::{Duration, Instant};

/// How many reads the traffic is judged over.
const SAMPLE_READS: u32 = 256;
/// A nap is at most this fraction of the time between one client's requests.
const NAPS_PER_ROUND: u32 = 4;
/// It is worth taking only if at least this many requests arrive during it.
const MIN_GATHERED: u32 = 2;
/// Fewer clients than this would all be waiting before it ended.
const MIN_CLIENTS: u32 = 16;

pub struct Pacer {
    /// The number of the sample being taken, when it began, and how many reads and distinct clients it has seen.
    sample: u32,
    began: Instant,
    reads: u32,
    clients: u32,
    /// What the last sample showed: the time between any two reads, and between two from one client.
    gap: Duration,
    round: Duration,
    turn_reads: u32,
}

impl Pacer {
    pub fn new() -> Self {
        Self {
            sample: 1,
            began: Instant::now(),
            reads: 0,
            clients: 0,
            gap: Duration::MAX,
            round: Duration::ZERO,
            turn_reads: 0,
        }
    }

    /// `last_sample` is the client's own note of when it was last counted.
    #[inline]
    pub fn count_read(&mut self, last_sample: &mut u32) {
        self.clients += u32::from(std::mem::replace(last_sample, self.sample) != self.sample);
        (self.reads, self.turn_reads) = (self.reads + 1, self.turn_reads + 1);
        if self.reads == SAMPLE_READS {
            self.end_sample(Instant::now());
        }
    }

    fn end_sample(&mut self, now: Instant) {
        self.gap = (now - std::mem::replace(&mut self.began, now)) / std::mem::take(&mut self.reads);
        self.round = self.gap * std::mem::take(&mut self.clients);
        self.sample = self.sample.wrapping_add(1);
    }

    /// How long to nap after a turn, if at all.
    #[inline]
    pub fn nap(&mut self, longest: Duration) -> Option<Duration> {
        let (nap, reads) = (longest.min(self.round / NAPS_PER_ROUND), std::mem::take(&mut self.turn_reads));
        let has_few_clients = self.round < self.gap.saturating_mul(MIN_CLIENTS);
        if reads == 0 || has_few_clients || nap < self.gap.saturating_mul(MIN_GATHERED) {
            return None;
        }
        // The turn itself took time, in which requests have gathered already. A stale sample says nothing.
        let is_current = self.began.elapsed() < self.gap * SAMPLE_READS * 2;
        (is_current && self.gap * reads < nap * 2).then_some(nap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nap in microseconds, after a sample in which `clients` took turns, `gap` microseconds apart.
    fn nap_after(clients: u32, gap: u64, turn_reads: u32) -> Option<u128> {
        let mut pacer = Pacer::new();
        // In the future, so that the sample stays current however slowly the test runs.
        pacer.began += Duration::from_secs(3600);
        (pacer.reads, pacer.clients, pacer.turn_reads) = (SAMPLE_READS, clients, turn_reads);
        pacer.end_sample(pacer.began + Duration::from_micros(gap) * SAMPLE_READS);
        pacer.nap(Duration::from_micros(100)).map(|nap| nap.as_micros())
    }

    #[test]
    fn naps_only_under_many_busy_clients_and_small_turns() {
        assert_eq!(nap_after(50, 10, 1), Some(100));
        assert_eq!(nap_after(20, 10, 1), Some(50));
        assert_eq!(nap_after(50, 40, 1), Some(100));
        assert_eq!(nap_after(15, 10, 1), None);
        assert_eq!(nap_after(8, 10, 1), None);
        assert_eq!(nap_after(200, 100, 1), None);
        assert_eq!(nap_after(50, 10, 40), None);
        assert_eq!(nap_after(50, 10, 0), None);
    }
}
