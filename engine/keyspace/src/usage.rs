//! The 31 bits in which an entry remembers its use: when it was last used, or how often.

use redoubt_base::Millis;

use crate::cell::USAGE_BITS;

const MASK: u32 = (1 << USAGE_BITS) - 1;
/// Recency counts ticks of this many milliseconds, and wraps after 198 days.
const TICK_MILLIS: i64 = 8;
/// Frequency has room only for beats of this many, and wraps after 48 days.
const BEAT_MILLIS: i64 = 500;
/// A new key's counter, so that it outlives keys that have gone cold.
const INITIAL_FREQUENCY: u8 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Usage {
    #[default]
    Recency,
    /// A logarithmic counter in the low byte, and above it the beat of the last use.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

#[inline]
fn tick(now: Millis) -> u32 {
    (now / TICK_MILLIS) as u32 & MASK
}

fn beat(now: Millis) -> u32 {
    (now / BEAT_MILLIS) as u32 & (MASK >> 8)
}

fn idle_beats(usage: u32, now: Millis) -> u32 {
    beat(now).wrapping_sub(usage >> 8) & (MASK >> 8)
}

impl Usage {
    /// The bits of a new key.
    #[inline]
    pub fn initial(self, now: Millis) -> u32 {
        match self {
            Self::Recency => tick(now),
            Self::Frequency { .. } => Self::with_frequency(INITIAL_FREQUENCY, now),
        }
    }

    #[inline]
    pub(crate) fn touched(self, usage: u32, now: Millis, rng: &mut fastrand::Rng) -> u32 {
        let Self::Frequency { log_factor, .. } = self else { return tick(now) };
        self.counted(log_factor, usage, now, rng)
    }

    #[inline(never)]
    fn counted(self, log_factor: u32, usage: u32, now: Millis, rng: &mut fastrand::Rng) -> u32 {
        let counter = self.frequency(usage, now);
        let odds = u64::from(counter.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor);
        Self::with_frequency(counter.saturating_add(u8::from(rng.u64(..=odds) == 0)), now)
    }

    /// Under [`Usage::Recency`], how long ago the key was used.
    pub fn idle_millis(usage: u32, now: Millis) -> i64 {
        i64::from(tick(now).wrapping_sub(usage) & MASK) * TICK_MILLIS
    }

    /// Under [`Usage::Frequency`], the counter after decay.
    pub fn frequency(self, usage: u32, now: Millis) -> u8 {
        let Self::Frequency { decay_minutes, .. } = self else { return 0 };
        // Minutes that have begun since count, so that a key in steady use decays too.
        let used = now - i64::from(idle_beats(usage, now)) * BEAT_MILLIS;
        let idle_minutes = (now.div_euclid(60_000) - used.div_euclid(60_000)) as u32;
        (usage & 0xff).saturating_sub(idle_minutes.checked_div(decay_minutes).unwrap_or(0)) as u8
    }

    /// The bits for a key that comes with its idle time or its frequency, if that is the one that is being kept.
    #[inline]
    pub fn restored(self, idle_seconds: Option<u64>, frequency: Option<u8>, now: Millis) -> Option<u32> {
        Some(match self {
            Self::Recency => Self::with_idle_millis(idle_seconds?.min(u32::MAX.into()) as i64 * 1000, now),
            Self::Frequency { .. } => Self::with_frequency(frequency?, now),
        })
    }

    /// The higher, the less a key is worth keeping. Of two that are used equally often, the idler is worth less.
    pub(crate) fn coldness(self, usage: u32, now: Millis) -> u64 {
        match self {
            Self::Recency => Self::idle_millis(usage, now) as u64,
            Self::Frequency { .. } => {
                u64::from(u8::MAX - self.frequency(usage, now)) << 32 | u64::from(idle_beats(usage, now))
            }
        }
    }

    pub fn with_idle_millis(idle: i64, now: Millis) -> u32 {
        tick(now).wrapping_sub((idle / TICK_MILLIS).min((MASK / 2).into()) as u32) & MASK
    }

    pub fn with_frequency(counter: u8, now: Millis) -> u32 {
        beat(now) << 8 | u32::from(counter)
    }
}
