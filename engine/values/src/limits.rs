//! The configured sizes at which collections change their encoding.

/// The defaults are Redis's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// `hash-max-listpack-entries` and `-value`.
    pub hash: PackLimits,
    /// `set-max-listpack-entries` and `-value`.
    pub set: PackLimits,
    /// `zset-max-listpack-entries` and `-value`.
    pub sorted_set: PackLimits,
    /// `set-max-intset-entries`.
    pub intset_entries: usize,
    /// `list-max-listpack-size`: a count of elements, or -1 to -5 for 4 to 64 KiB.
    pub list_size: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackLimits {
    pub entries: usize,
    pub value_bytes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        let small = PackLimits { entries: 128, value_bytes: 64 };
        let hash = PackLimits { entries: 512, ..small };
        Self { hash, set: small, sorted_set: small, intset_entries: 512, list_size: -2 }
    }
}
