//! Durations counted in buckets that are within about 3% of their values.

/// Each doubling is cut into two to the power of this.
const PRECISION_BITS: u32 = 5;
/// Shorter and longer durations count as these, in nanoseconds.
const RANGE: (u64, u64) = (1 << PRECISION_BITS, 1 << 30);

#[derive(Clone, Default)]
pub struct Histogram {
    /// As long as the slowest so far needs.
    counts: Vec<u64>,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        let nanos = nanos.clamp(RANGE.0, RANGE.1);
        let shift = nanos.ilog2() - PRECISION_BITS;
        let bucket = ((shift as usize) << PRECISION_BITS) + (nanos >> shift) as usize - (1 << PRECISION_BITS);
        if bucket >= self.counts.len() {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// For each bucket in use, the longest duration in it and how many took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.counts.iter().enumerate().filter(|(_, count)| **count > 0).scan(0, |total, (bucket, count)| {
            *total += count;
            let (shift, step) = (bucket >> PRECISION_BITS, bucket as u64 % (1 << PRECISION_BITS));
            Some(((((1 << PRECISION_BITS) + step + 1) << shift) - 1, *total))
        })
    }

    pub fn percentile(&self, percent: f64) -> u64 {
        let wanted = (self.total() as f64 * percent / 100.0).round() as u64;
        self.cumulative().find(|(_, count)| *count >= wanted).map_or(0, |(nanos, _)| nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_close_from_above() {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.record(micros * 1000));
        for (percent, exact) in [(0.0, 1000), (50.0, 500_000), (99.9, 999_000), (100.0, 1_000_000)] {
            assert!((exact..exact + exact / 30).contains(&histogram.percentile(percent)), "{percent}");
        }
    }
}
