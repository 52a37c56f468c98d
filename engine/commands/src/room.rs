//! Refusing what cannot fit in memory, for the commands in which a number alone decides how much is allocated.
//!
//! `maxmemory` is checked before a command runs, so it does not stop one `SETBIT` from taking more than a pod has.

use redoubt_values::Text;

use crate::{Error, Result};

/// Less than this is granted without asking, since asking takes system calls.
const SMALL_BYTES: usize = 1 << 20;

/// Gives the bytes that the process may still take.
#[derive(Clone, Copy)]
pub struct Room<'a>(pub &'a dyn Fn() -> usize);

impl Room<'_> {
    pub const UNLIMITED: Self = Self(&|| usize::MAX);

    #[inline]
    pub(crate) fn check(self, bytes: usize) -> Result {
        if bytes < SMALL_BYTES { Ok(()) } else { self.ask(bytes) }
    }

    /// A string that grows may move, so it needs room for the whole of its new length.
    #[inline]
    pub(crate) fn check_growth(self, old_len: usize, new_len: usize) -> Result {
        if new_len.saturating_sub(old_len) < SMALL_BYTES { Ok(()) } else { self.ask(new_len) }
    }

    /// The bytes to write to, first padded with zeros to at least `min_len`.
    #[inline]
    pub(crate) fn pad(self, text: &mut Text, min_len: usize) -> Result<&mut Vec<u8>> {
        self.check_growth(text.bytes().len(), min_len)?;
        Ok(text.bytes_mut(min_len))
    }

    #[cold]
    fn ask(self, bytes: usize) -> Result {
        match self.0() {
            left if left < bytes => {
                Err(Error::new(format!("OOM command needs {bytes} bytes of memory, and the server has {left} left")))
            }
            _ => Ok(()),
        }
    }
}
