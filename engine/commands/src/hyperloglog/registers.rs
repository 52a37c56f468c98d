//! What a HyperLogLog means, whatever its encoding: 16,384 registers, how an element raises one, and the estimate.

pub const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
/// The bits of a hash that are left to give a register its value.
const RANK_BITS: usize = 64 - INDEX_BITS as usize;

/// A byte for each register, of which six bits are used.
pub type Registers = [u8; REGISTERS];

/// The register that an element belongs to, and the value that it raises it to.
pub fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << RANK_BITS).trailing_zeros() as u8 + 1)
}

/// Austin Appleby's MurmurHash64A, with the seed that Redis's format fixes.
fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let times = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let absorb = |hash, word: &[u8; 8]| times(hash ^ times(fold(times(u64::from_le_bytes(*word)))));
    let mut hash = words.iter().fold(SEED ^ times(bytes.len() as u64), absorb);
    if !tail.is_empty() {
        hash = times(hash ^ tail.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(times(fold(hash)))
}

/// How many registers have each value.
pub struct Histogram(pub [u32; 64]);

impl Histogram {
    pub fn of(registers: &Registers) -> Self {
        // Neighbours often have the same value; separate tallies keep each increment from waiting for the last.
        let mut tallies = [[0; 64]; 4];
        for four in registers.as_chunks::<4>().0 {
            tallies.iter_mut().zip(four).for_each(|(tally, value)| tally[usize::from(value & 63)] += 1);
        }
        Self(std::array::from_fn(|value| tallies.iter().map(|tally| tally[value]).sum()))
    }

    /// Otmar Ertl's improved estimator. The count is cached in the value, so the order of these floating-point
    /// operations is part of the format.
    pub fn estimate(&self) -> i64 {
        const ALPHA: f64 = 0.5 / std::f64::consts::LN_2;
        let (all, counts) = (REGISTERS as f64, self.0.map(f64::from));
        let saturated = all * tau((all - counts[RANK_BITS + 1]) / all);
        let sum = counts[1..=RANK_BITS].iter().rfold(saturated, |sum, count| (sum + count) * 0.5);
        (ALPHA * all * all / (sum + all * sigma(counts[0] / all))).round() as i64
    }
}

/// Adds terms until one is too small to matter.
fn series(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// The correction for the share of registers that are still zero.
fn sigma(share: f64) -> f64 {
    let (mut power, mut weight) = (share, 0.5);
    if share == 1.0 {
        return f64::INFINITY;
    }
    series(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for the share of registers that are not saturated.
fn tau(share: f64) -> f64 {
    let (mut root, mut weight) = (share, 1.0);
    if share == 0.0 {
        return 0.0;
    }
    let sum = series(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
