//! A packed set of integers: sorted, and all as wide as the widest.

use std::ops::Range;

use super::{
    Packed, PackedRef, Style,
    entry::{int_width, read_int},
};

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    body: &'a [u8],
    count: usize,
    width: usize,
}

impl<'a> Integers<'a> {
    /// None if `packed` has another style.
    #[inline]
    pub fn of(packed: PackedRef<'a>) -> Option<Self> {
        let Style::Integers { width } = packed.style else { return None };
        Some(Self { body: packed.body, count: packed.count, width })
    }

    #[inline]
    pub fn get(self, index: usize) -> i64 {
        read_int(&self.body[self.span(index..index + 1)])
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = i64> + use<'a> {
        self.body.chunks_exact(self.width).map(read_int)
    }

    /// The index of `value`, or else the one it would take.
    pub fn search(self, value: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.count);
        while low < high {
            let middle = low.midpoint(high);
            (low, high) = if self.get(middle) < value { (middle + 1, high) } else { (low, middle) };
        }
        if low < self.count && self.get(low) == value { Ok(low) } else { Err(low) }
    }

    #[inline]
    pub fn span(self, indexes: Range<usize>) -> Range<usize> {
        indexes.start * self.width..indexes.end * self.width
    }
}

impl Packed {
    /// Adds `value` at the index that [`Integers::search`] gave.
    pub fn insert_integer(&mut self, index: usize, value: i64) {
        let integers = Integers::of(self.view()).expect("the caller has searched the integers");
        let width = int_width(value).max(integers.width);
        if width > integers.width {
            let count = integers.count as isize;
            let widened = integers.iter().flat_map(|value| value.to_le_bytes().into_iter().take(width));
            let widened: Vec<u8> = widened.collect();
            self.reset(Style::Integers { width });
            self.splice(0..0, &[&widened], count);
        }
        self.splice(index * width..index * width, &[&value.to_le_bytes()[..width]], 1);
    }
}
