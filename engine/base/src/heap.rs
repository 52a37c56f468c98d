//! How much of the heap an allocation takes, and asking whether there is room for one.

use std::fmt;

/// The bytes that an allocation of this size takes from jemalloc, where pages have 4 KiB. Its classes step by 16 bytes up
/// to 128, then by four steps to each doubling, but by no more than a page.
#[inline]
pub fn block_bytes(bytes: usize) -> usize {
    const PAGE_BITS: u32 = 12;
    if bytes <= 8 {
        return bytes.next_multiple_of(8);
    }
    let step_bits = (((bytes - 1) | 64).ilog2() - 2).min(PAGE_BITS);
    ((bytes - 1) | ((1 << step_bits) - 1)) + 1
}

/// What the process can still allocate before it risks being killed.
///
/// The function gives the bytes that are left, negative once there are none. It may give too low a figure, if that is
/// quicker and still no less than the one that it is asked for.
#[derive(Clone, Copy)]
pub struct Room(pub fn(wanted: usize) -> isize);

impl Room {
    pub const UNLIMITED: Self = Self(|_| isize::MAX);
    /// What no large allocation is granted, so that the small ones that follow it still fit.
    pub const MARGIN_BYTES: usize = 2 << 20;

    /// How far the process is past its room, if it is.
    #[inline]
    pub fn deficit(self) -> usize {
        self.0(0).min(0).unsigned_abs()
    }

    /// The most that would be granted now. It is exact only if it is less than `wanted`.
    #[inline]
    pub fn left(self, wanted: usize) -> usize {
        let left = self.0(wanted.saturating_add(Self::MARGIN_BYTES));
        left.max(0).unsigned_abs().saturating_sub(Self::MARGIN_BYTES)
    }

    /// Call it before allocating `bytes` on a client's word.
    #[inline]
    pub fn check(self, bytes: usize) -> Result<(), NoRoom> {
        let left = self.left(bytes);
        if left < bytes { Err(NoRoom { needed: bytes, left }) } else { Ok(()) }
    }
}

impl Default for Room {
    fn default() -> Self {
        Self::UNLIMITED
    }
}

/// In bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoRoom {
    pub needed: usize,
    pub left: usize,
}

impl fmt::Display for NoRoom {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "needs at least {} bytes of memory, and the server has {} left", self.needed, self.left)
    }
}

impl std::error::Error for NoRoom {}
