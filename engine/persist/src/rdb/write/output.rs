//! Writes the lengths and strings that everything in an RDB is made of.

use std::io::Write;

use redoubt_base::number::parse_i64;

use crate::{
    Gauge,
    rdb::{
        codes::{lead, opcode},
        lzf::{Compressor, MAX_BLOCK_BYTES},
    },
    sink::Sink,
};

/// The text of a 32-bit integer is no longer than this.
const MAX_INTEGER_BYTES: usize = 11;
/// Compression is tried on strings of at least this many bytes, and kept if it saves more than its header takes.
const MIN_COMPRESSED_BYTES: usize = 21;
const LZF_HEADER_BYTES: usize = 3;

pub struct Output<W> {
    pub sink: Sink<W>,
    pub compress: bool,
    compressor: Compressor,
}

impl<W: Write> Output<W> {
    pub fn new(out: W, compress: bool, checksum: bool) -> Self {
        Self { sink: Sink::new(out, checksum), compress, compressor: Compressor::default() }
    }

    pub fn count_in(&mut self, gauge: &Gauge) {
        self.sink.count_in(gauge);
        self.compressor.count_in(gauge.clone());
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        put_length(&mut self.sink, length);
    }

    #[inline]
    pub fn count(&mut self, count: usize) {
        self.length(count as u64);
    }

    pub fn library(&mut self, source: &[u8]) {
        self.sink.byte(opcode::LIBRARY);
        self.string(source);
    }

    #[inline]
    pub fn string(&mut self, bytes: &[u8]) {
        let is_written = match bytes.len() {
            ..=MAX_INTEGER_BYTES => parse_i64(bytes).is_some_and(|value| self.try_integer(value)),
            MIN_COMPRESSED_BYTES.. => self.compress && self.try_compressed(bytes),
            _ => false,
        };
        if !is_written {
            self.count(bytes.len());
            self.sink.put(bytes);
        }
    }

    fn try_integer(&mut self, value: i64) -> bool {
        let [a, b, c, d, ..] = value.to_le_bytes();
        match value {
            -0x80..0x80 => self.sink.put(&[lead::INT_8, a]),
            -0x8000..0x8000 => self.sink.put(&[lead::INT_16, a, b]),
            -0x8000_0000..0x8000_0000 => self.sink.put(&[lead::INT_32, a, b, c, d]),
            _ => return false,
        }
        true
    }

    /// The compressed length comes first. So that no more than a block is held, a longer string is compressed twice.
    fn try_compressed(&mut self, bytes: &[u8]) -> bool {
        let Self { sink, compressor, .. } = self;
        let mut blocks = bytes.chunks(MAX_BLOCK_BYTES);
        let first = blocks.next().unwrap_or_default();
        let later_len: usize = blocks.clone().map(|block| compressor.compress(block).len()).sum();
        let packed = compressor.compress(first);
        let len = packed.len() + later_len;
        if len + LZF_HEADER_BYTES >= bytes.len() {
            return false;
        }
        sink.byte(lead::LZF);
        put_length(sink, len as u64);
        put_length(sink, bytes.len() as u64);
        sink.put(packed);
        blocks.for_each(|block| sink.put(compressor.compress(block)));
        true
    }
}

#[inline]
fn put_length(sink: &mut Sink<impl Write>, length: u64) {
    let bytes @ [.., a, b, c, d] = length.to_be_bytes();
    match length {
        ..0x40 => sink.byte(d),
        0x40..0x4000 => sink.put(&[lead::LENGTH_14 | c, d]),
        0x4000..=0xffff_ffff => sink.put(&[lead::LENGTH_32, a, b, c, d]),
        _ => {
            sink.byte(lead::LENGTH_64);
            sink.put(&bytes);
        }
    }
}
