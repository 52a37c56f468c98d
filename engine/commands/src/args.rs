//! Reading arguments, with Redis's errors.

use std::ops::{Range, RangeInclusive};

use redoubt_base::{
    Millis,
    long_double::LongDouble,
    number::{parse_f64, parse_f64_saturating, parse_i64},
};

use crate::{Error, Result};

/// An argument in lower case, to match against option names. One that is too long to be any reads as empty.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

pub trait Arg {
    /// Whether this is `word`, in any case.
    fn is(&self, word: &str) -> bool;

    fn keyword(&self) -> Keyword;

    fn int(&self) -> Result<i64>;

    fn int_in(&self, range: RangeInclusive<i64>) -> Result<i64>;

    /// An integer in `range`, with one error for whatever else it is.
    fn int_or(&self, range: RangeInclusive<i64>, error: &'static str) -> Result<i64>;

    /// An integer that is zero or more.
    fn count(&self) -> Result<usize>;

    fn float(&self) -> Result<f64>;

    /// The number of one of `databases`.
    fn db(&self, databases: usize) -> Result<usize>;

    /// When a wait of this many seconds ends; never for zero.
    fn timeout_in_seconds(&self, now: Millis) -> Result<Option<Millis>>;

    /// When a wait of this many milliseconds ends; never for zero.
    fn timeout_in_millis(&self, now: Millis) -> Result<Option<Millis>>;
}

const TIMEOUT_OUT_OF_RANGE: Error = Error::fixed("ERR timeout is out of range");

impl Arg for [u8] {
    #[inline]
    fn is(&self, word: &str) -> bool {
        self.eq_ignore_ascii_case(word.as_bytes())
    }

    #[inline]
    fn keyword(&self) -> Keyword {
        let mut keyword = Keyword { bytes: [0; 32], len: 0 };
        if let Some(place) = keyword.bytes.get_mut(..self.len()) {
            place.copy_from_slice(self);
            keyword.bytes.make_ascii_lowercase();
            keyword.len = self.len();
        }
        keyword
    }

    #[inline]
    fn int(&self) -> Result<i64> {
        parse_i64(self).ok_or(Error::NOT_INTEGER)
    }

    fn int_in(&self, range: RangeInclusive<i64>) -> Result<i64> {
        let (min, max) = (range.start(), range.end());
        let error = || Error::new(format!("ERR value is out of range, value must between {min} and {max}"));
        Some(self.int()?).filter(|value| range.contains(value)).ok_or_else(error)
    }

    fn int_or(&self, range: RangeInclusive<i64>, error: &'static str) -> Result<i64> {
        parse_i64(self).filter(|value| range.contains(value)).ok_or(Error::fixed(error))
    }

    fn count(&self) -> Result<usize> {
        parse_i64(self).and_then(|value| value.try_into().ok()).ok_or(Error::NOT_POSITIVE)
    }

    #[inline]
    fn float(&self) -> Result<f64> {
        parse_f64(self).ok_or(Error::NOT_FLOAT)
    }

    fn db(&self, databases: usize) -> Result<usize> {
        let index = self.int_in(i32::MIN.into()..=i32::MAX.into())?;
        usize::try_from(index).ok().filter(|index| *index < databases).ok_or(Error::NO_SUCH_DB)
    }

    fn timeout_in_seconds(&self, now: Millis) -> Result<Option<Millis>> {
        // Redis reads a long double. One too small for a double is still not zero, which would mean for ever.
        let extreme = || {
            let nearest = LongDouble::parse(self).and(parse_f64_saturating(self))?;
            Some(nearest + f64::MIN_POSITIVE.copysign(nearest))
        };
        let seconds =
            parse_f64(self).or_else(extreme).ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        let millis = (seconds * 1000.0).ceil();
        if millis >= i64::MAX as f64 { Err(TIMEOUT_OUT_OF_RANGE) } else { deadline_after(millis as i64, now) }
    }

    fn timeout_in_millis(&self, now: Millis) -> Result<Option<Millis>> {
        deadline_after(self.int_or(i64::MIN..=i64::MAX, "ERR timeout is not an integer or out of range")?, now)
    }
}

fn deadline_after(millis: i64, now: Millis) -> Result<Option<Millis>> {
    match millis {
        ..0 => Err(Error::fixed("ERR timeout is negative")),
        0 => Ok(None),
        _ => now.checked_add(millis).map(Some).ok_or(TIMEOUT_OUT_OF_RANGE),
    }
}

/// The positions that GETRANGE and BITCOUNT mean by `start` and `end`: both inclusive, counted from the end when
/// negative, and pulled inside a string of `len`.
pub fn clamped_range(start: i64, end: i64, len: usize) -> Range<usize> {
    if end < start && start < 0 {
        return 0..0;
    }
    let position = |index: i64| if index < 0 { (index + len as i64).max(0) } else { index } as usize;
    let end = (position(end) + 1).min(len);
    position(start).min(end)..end
}
