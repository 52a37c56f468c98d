//! A hint to the processor's cache.
#![allow(unsafe_code)]

/// Starts loading the cache line that holds `value`, without waiting for it.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    let address = std::ptr::from_ref(value).cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch changes nothing that the program can observe, and every x86-64 processor has it.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch changes nothing that the program can observe, and every AArch64 processor has it.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}

/// Prefetches that are gathered and then issued back to back.
///
/// A prefetch whose page is not in the TLB holds up the instructions after it until the page table has been walked.
/// The processor makes several such walks at once, but only for prefetches that are close together.
pub struct Burst<'a> {
    lines: [&'a u8; 128],
    len: usize,
}

impl Default for Burst<'_> {
    #[inline]
    fn default() -> Self {
        Self { lines: [&0; _], len: 0 }
    }
}

impl<'a> Burst<'a> {
    /// Adds the cache line that holds `byte`.
    #[inline]
    pub fn add(&mut self, byte: &'a u8) {
        if self.len == self.lines.len() {
            self.issue();
        }
        self.lines[self.len] = byte;
        self.len += 1;
    }

    #[inline]
    pub fn issue(&mut self) {
        self.lines[..std::mem::take(&mut self.len)].iter().copied().for_each(prefetch);
    }
}
