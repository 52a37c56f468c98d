//! The limits on memory that follow the container's, unless they are set.

use redoubt_commands::args::Arg;

use super::{
    Config,
    codec::{Bytes, Codec, Parsed},
};

/// The value of a limit that is not set.
pub const AUTO: &str = "auto";

/// The program, its threads and buffers, and the least that snapshots and part-filled pages take.
const FIXED_OVERHEAD_BYTES: usize = 16 << 20;
const FULL_MARGIN_BYTES: usize = 48 << 20;
/// What Lua and a proxy's buffers get outside a container, and at most inside one.
const UNCONTAINED_BYTES: usize = 1 << 30;

#[derive(Clone, Copy, Debug, Default)]
pub struct MemoryLimit {
    /// The one in force.
    pub bytes: usize,
    is_set: bool,
}

impl MemoryLimit {
    fn follow(&mut self, bytes: usize) {
        if !self.is_set {
            self.bytes = bytes;
        }
    }
}

/// A size of at least this many bytes, or `auto`.
pub struct BytesOrAuto(pub i64);

impl Codec<MemoryLimit> for BytesOrAuto {
    const FORM: Option<&str> = Bytes::FORM;

    fn parse(&self, text: &[u8], current: &MemoryLimit) -> Parsed<MemoryLimit> {
        if text.is(AUTO) {
            return Ok(MemoryLimit { is_set: false, ..*current });
        }
        Ok(MemoryLimit { bytes: Bytes(self.0).parse(text, &current.bytes)?, is_set: true })
    }

    fn show(&self, limit: &MemoryLimit) -> Vec<u8> {
        if limit.is_set { limit.bytes.to_string().into() } else { AUTO.into() }
    }
}

impl Config {
    /// Works out the limits that are not set. Call it whenever the container's limit or a setting has changed.
    pub fn follow_container(&mut self, container_bytes: Option<usize>) {
        let share = |divisor: usize| container_bytes.map_or(UNCONTAINED_BYTES, |bytes| bytes / divisor);
        self.maxmemory.follow(container_bytes.map_or(0, maxmemory_within));
        self.lua_memory_limit.follow(share(4).clamp(1 << 20, UNCONTAINED_BYTES));
        self.proxy_buffer_limit.follow(share(2).max(8 << 20));
    }

    /// The limit of this name that may follow the container's.
    pub(super) fn memory_limit(&self, name: &str) -> Option<MemoryLimit> {
        match name {
            "maxmemory" => Some(self.maxmemory),
            "lua-memory-limit" => Some(self.lua_memory_limit),
            "proxy-buffer-limit" => Some(self.proxy_buffer_limit),
            _ => None,
        }
    }
}

/// Three quarters of the limit from 192 MiB up. Below that more is left for what does not shrink with the data.
fn maxmemory_within(limit: usize) -> usize {
    let of_small = limit.saturating_sub(FIXED_OVERHEAD_BYTES) / 3 * 2;
    let of_medium = limit.saturating_sub(FULL_MARGIN_BYTES);
    (limit / 4 * 3).min(of_small.max(of_medium)).max(limit / 8)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn maxmemory_leaves_more_of_a_smaller_container() {
        let mebibytes = [16, 64, 128, 192, 1024].map(|limit| maxmemory_within(limit << 20) >> 20);
        assert_eq!(mebibytes, [2, 32, 80, 144, 768]);
    }
}
