//! Logs what one command did to a filter as plain string commands, which keep the key's deadline.
//!
//! Bits that were turned on go into one BITFIELD. Where that would be longer than the layers that hold them, SETRANGE
//! writes those layers instead.

use redoubt_base::number::format_int;

use super::filter::{Filter, ITEMS_FIELD};
use crate::Log;

/// About what `SET u1 offset 1` takes in the log.
const BYTES_PER_BIT: usize = 36;

pub struct Journal {
    is_enabled: bool,
    /// Zero for a filter that the command made.
    old_len: usize,
    /// Nothing between the header and this byte has changed.
    first_changed: usize,
    /// Dropped once it costs more than the layers.
    bits: Option<Vec<usize>>,
}

impl Journal {
    pub fn new(log: &Log, filter: &Filter, old_len: usize) -> Self {
        let first_changed = if old_len == 0 { 0 } else { filter.newest_start() };
        Self { is_enabled: log.enabled, old_len, first_changed, bits: log.enabled.then(Vec::new) }
    }

    pub fn flipped(&mut self, bit: usize) {
        if let Some(bits) = &mut self.bits {
            bits.push(bit);
        }
    }

    /// Call after each item, with the filter's length.
    pub fn weigh(&mut self, len: usize) {
        self.bits.take_if(|bits| bits.len() * BYTES_PER_BIT > len - self.first_changed);
    }

    pub fn write(self, log: &mut Log, key: &[u8], bytes: &[u8]) {
        if !self.is_enabled {
            return;
        }
        let Some(bits) = self.bits else {
            let mut patch = |start: usize, end| log.write(&[b"SETRANGE", key, &format_int(start), &bytes[start..end]]);
            if self.first_changed <= ITEMS_FIELD.end {
                return patch(self.first_changed.min(ITEMS_FIELD.start), bytes.len());
            }
            patch(self.first_changed, bytes.len());
            return patch(ITEMS_FIELD.start, ITEMS_FIELD.end);
        };
        let first_word = if self.old_len == 0 { 0 } else { ITEMS_FIELD.start / 8 };
        let words = bytes[..ITEMS_FIELD.end].as_chunks().0.iter().enumerate().skip(first_word);
        let header = words.map(|(index, word)| ("i64", index * 64, i64::from_be_bytes(*word)));
        let growth = (bytes.len() > self.old_len).then_some(("u1", bytes.len() * 8 - 1, 0));
        let fields = header.chain(growth).chain(bits.into_iter().map(|bit| ("u1", bit, 1)));
        let fields: Vec<_> =
            fields.map(|(kind, offset, value)| (kind, format_int(offset), format_int(value))).collect();
        let mut args = vec![b"BITFIELD", key];
        args.extend(fields.iter().flat_map(|(kind, offset, value)| [b"SET", kind.as_bytes(), offset, value]));
        log.write(&args);
    }
}
