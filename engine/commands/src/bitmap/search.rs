//! Counting and finding bits in a range.

use std::ops::Range;

use crate::{args::clamped_range, prelude::*};

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("bitcount", -2, bitcount).flags(READONLY).key(1, RO | ACCESS).doc(
            "2.6.0",
            "key [start end [BYTE | BIT]]",
            "Counts the bits that are set in a string, or in a range of it.",
        ),
        Row::new("bitpos", -3, bitpos).flags(READONLY).key(1, RO | ACCESS).doc(
            "2.8.7",
            "key bit [start [end [BYTE | BIT]]]",
            "Finds the first bit that is set, or the first that is clear.",
        ),
    ]
}

/// The bits in a step of a range.
fn unit(arg: Option<&&[u8]>) -> Result<usize> {
    match arg {
        Some(word) if word.is("bit") => Ok(1),
        Some(word) if !word.is("byte") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

fn bit_range(start: i64, end: i64, unit: usize, bytes: &[u8]) -> Range<usize> {
    let steps = clamped_range(start, end, bytes.len() * 8 / unit);
    steps.start * unit..steps.end * unit
}

fn bitcount(cx: &mut Context) -> Result {
    let count = match (cx.db.get_string(cx.args[1])?, &cx.args[2..]) {
        (None, _) => 0,
        (Some(bytes), []) => count_ones(bytes),
        (Some(bytes), [start, end] | [start, end, _]) => match (start.int()?, end.int()?) {
            (start @ ..0, end) if end < start => 0,
            (start, end) => count_between(bytes, bit_range(start, end, unit(cx.args.get(4))?, bytes)),
        },
        _ => return Err(Error::SYNTAX),
    };
    cx.reply.count(count);
    Ok(())
}

fn count_between(bytes: &[u8], bits: Range<usize>) -> usize {
    let ones_before = |bit: usize| bytes.get(bit / 8).map_or(0, |byte| (byte & !(0xff >> (bit % 8))).count_ones());
    count_ones(&bytes[bits.start / 8..bits.end / 8]) + ones_before(bits.end) as usize - ones_before(bits.start) as usize
}

fn count_ones(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let words = words.iter().map(|word| u64::from_ne_bytes(*word));
    words.chain(rest.iter().map(|byte| u64::from(*byte))).map(|word| word.count_ones() as usize).sum()
}

fn bitpos(cx: &mut Context) -> Result {
    let wanted = match cx.args[2].int()? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let Some(bytes) = cx.db.get_string(cx.args[1])? else {
        cx.reply.int(if wanted { -1 } else { 0 });
        return Ok(());
    };
    if cx.args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let number = |at: usize| cx.args.get(at).map(|arg| arg.int()).transpose();
    let (start, unit, end) = (number(3)?.unwrap_or(0), unit(cx.args.get(5))?, number(4)?);
    // Unlike BITCOUNT, this pulls both ends inside the string before it compares them.
    let start = if start < 0 { (start + (bytes.len() * 8 / unit) as i64).max(0) } else { start };
    let bits = bit_range(start, end.unwrap_or(-1), unit, bytes);
    let padding = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
    cx.reply.int(find(bytes, bits, wanted).or(padding).map_or(-1, |position| position as i64));
    Ok(())
}

fn find(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    const BLOCK_BYTES: usize = 32;
    let unwanted = if wanted { 0 } else { 0xff };
    let (first, rest) = bytes[bits.start / 8..bits.end.div_ceil(8)].split_first()?;
    let (at, hits) = match (first ^ unwanted) & 0xff >> (bits.start % 8) {
        0 => {
            let blocks = rest.as_chunks().0.iter().take_while(|block| **block == [unwanted; BLOCK_BYTES]);
            let skipped = blocks.count() * BLOCK_BYTES;
            let at = skipped + rest[skipped..].iter().position(|byte| *byte != unwanted)?;
            (at + 1, rest[at] ^ unwanted)
        }
        hits => (0, hits),
    };
    Some((bits.start / 8 + at) * 8 + hits.leading_zeros() as usize).filter(|position| *position < bits.end)
}
