//! One string or integer of a packed collection.
//!
//! The encoding is that of a listpack entry without its trailer, so sizes cross the configured thresholds exactly
//! where Redis's do. A text has one encoding, so entries are compared without being decoded.

use redoubt_base::number::parse_i64;

use crate::Element;

const STRING_6: u8 = 0x80;
const INT_13: u8 = 0xc0;
const STRING_12: u8 = 0xe0;
const STRING_32: u8 = 0xf0;
const INT_16: u8 = 0xf1;
const INT_24: u8 = 0xf2;
const INT_32: u8 = 0xf3;
const INT_64: u8 = 0xf4;
/// Our own addition, for strings of 4 GiB and more.
const STRING_64: u8 = 0xf5;

/// An entry about to be written or looked for.
#[derive(Clone, Copy)]
pub struct Encoded<'a> {
    head: [u8; 9],
    head_len: u8,
    text: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        parse_i64(text).map_or_else(|| Self::string(text), Self::int)
    }

    /// Keeps `text` as it is, even if it is a number.
    #[inline]
    pub fn string(text: &'a [u8]) -> Self {
        let len = text.len() as u64;
        let head = match len {
            0..64 => Self::head(STRING_6 | len as u8, 0, 0),
            64..4096 => Self::head(STRING_12 | (len >> 8) as u8, len, 1),
            4096..=0xffff_ffff => Self::head(STRING_32, len, 4),
            _ => Self::head(STRING_64, len, 8),
        };
        Self { text, ..head }
    }

    #[inline]
    pub fn int(value: i64) -> Self {
        let bits = value as u64;
        match (value, int_width(value)) {
            (0..128, _) => Self::head(value as u8, 0, 0),
            (-4096..4096, _) => Self::head(INT_13 | (bits >> 8) as u8 & 0x1f, bits, 1),
            (_, 2) => Self::head(INT_16, bits, 2),
            (_, 3) => Self::head(INT_24, bits, 3),
            (_, 4) => Self::head(INT_32, bits, 4),
            _ => Self::head(INT_64, bits, 8),
        }
    }

    #[inline]
    fn head(tag: u8, bits: u64, width: u8) -> Self {
        let mut head = [tag; 9];
        head[1..].copy_from_slice(&bits.to_le_bytes());
        Self { head, head_len: 1 + width, text: &[] }
    }

    #[inline]
    pub fn parts(&self) -> [&[u8]; 2] {
        [&self.head[..self.head_len.into()], self.text]
    }

    #[inline]
    pub fn size(&self) -> usize {
        usize::from(self.head_len) + self.text.len()
    }

    #[inline]
    pub fn matches(&self, Entry(stored): Entry<'_>) -> bool {
        let [head, text] = self.parts();
        // Names in one collection tend to share a prefix, so the last byte settles most comparisons.
        stored.len() == self.size()
            && stored.last() == text.last().or(head.last())
            && stored[0] == head[0]
            && if text.is_empty() { stored == head } else { stored.ends_with(text) }
    }
}

/// The bytes of exactly one stored entry.
#[derive(Clone, Copy)]
pub struct Entry<'a>(pub &'a [u8]);

impl<'a> Entry<'a> {
    /// The entry that `bytes` starts with, and what follows it.
    #[inline]
    pub fn split(bytes: &'a [u8]) -> (Self, &'a [u8]) {
        let (entry, rest) = bytes.split_at(Self::size_at(bytes));
        (Self(entry), rest)
    }

    /// As [`Self::split`], for a listpack's bytes, which cannot be trusted.
    #[inline]
    pub fn try_split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let head_len = match *bytes.first()? {
            STRING_12..STRING_32 => 2,
            STRING_32 => 5,
            STRING_64.. => return None,
            _ => 1,
        };
        let (entry, rest) = bytes.split_at_checked(Self::size_at(bytes.get(..head_len)?))?;
        Some((Self(entry), rest))
    }

    #[inline]
    fn size_at(bytes: &[u8]) -> usize {
        match bytes[0] {
            tag @ STRING_6..INT_13 => 1 + usize::from(tag - STRING_6),
            ..STRING_6 => 1,
            INT_13..STRING_12 => 2,
            tag @ STRING_12..STRING_32 => 2 + (usize::from(tag - STRING_12) << 8 | usize::from(bytes[1])),
            STRING_32 => 5 + read_int(&bytes[1..5]) as u32 as usize,
            INT_16 => 3,
            INT_24 => 4,
            INT_32 => 5,
            INT_64 => 9,
            STRING_64.. => 9 + read_int(&bytes[1..9]) as usize,
        }
    }

    /// The integer, or else the string.
    #[inline]
    pub fn decode(self) -> Result<i64, &'a [u8]> {
        match self.0[0] {
            STRING_6..INT_13 => Err(&self.0[1..]),
            tag @ ..STRING_6 => Ok(tag.into()),
            tag @ INT_13..STRING_12 => Ok((i16::from_be_bytes([tag, self.0[1]]) << 3 >> 3).into()),
            STRING_12..STRING_32 => Err(&self.0[2..]),
            STRING_32 => Err(&self.0[5..]),
            INT_16..=INT_64 => Ok(read_int(&self.0[1..])),
            STRING_64.. => Err(&self.0[9..]),
        }
    }

    #[inline]
    pub fn element(self) -> Element<'a> {
        self.decode().map_or_else(Element::Bytes, Element::from)
    }
}

/// The fewest bytes that hold `value` in two's complement.
#[inline]
pub fn int_width(value: i64) -> usize {
    (64 - (value ^ (value >> 63)).leading_zeros() as usize) / 8 + 1
}

/// Reads a little-endian signed integer of one to eight bytes.
#[inline]
pub fn read_int(bytes: &[u8]) -> i64 {
    let unused_bits = 64 - 8 * bytes.len();
    bytes.iter().rfold(0, |bits, &byte| bits << 8 | i64::from(byte)) << unused_bits >> unused_bits
}
