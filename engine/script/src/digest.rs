//! The SHA1 that names a script.

use sha1::{Digest as _, Sha1};

/// Forty lower-case hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = Sha1::digest(bytes);
        Self(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(hash[at / 2] >> (4 - at % 2 * 4) & 0xf)]))
    }

    /// Reads a digest in either case. Only the length is checked: anything else just names no script.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Self(digits))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}
