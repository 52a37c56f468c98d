//! Strings as arrays of bits. Bit 0 is the highest of the first byte, and the bits past the end read as zero.

mod combine;
mod field;
mod search;

use redoubt_base::number::parse_i64;
use redoubt_values::Text;

use crate::{Settings, prelude::*};

const SETBIT: Event = Event::new(Class::STRING, "setbit");

pub fn rows() -> Vec<Row> {
    let single = vec![
        Row::new("getbit", 3, getbit).flags(READONLY | FAST).key(1, RO | ACCESS).doc(
            "2.2.0",
            "key offset",
            "Returns one bit of a string.",
        ),
        Row::new("setbit", 4, setbit).flags(WRITE | DENYOOM).key(1, RW | ACCESS | UPDATE).doc(
            "2.2.0",
            "key offset value",
            "Sets or clears one bit, growing the string to reach it, and returns what the bit was.",
        ),
    ];
    family(Group::Bitmap, [single, search::rows(), combine::rows(), field::rows()].into_iter().flatten())
}

/// The position of a bit, given as a number of steps of `step` bits.
fn offset(arg: &[u8], step: u32, settings: &Settings) -> Result<usize> {
    let offset = parse_i64(arg).and_then(|steps| usize::try_from(steps.checked_mul(step.into())?).ok());
    offset
        .filter(|offset| offset / 8 < settings.max_bulk_bytes)
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

/// Where a bit is in its byte.
pub fn mask(offset: usize) -> u8 {
    0x80 >> (offset % 8)
}

pub fn is_set(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & mask(offset) != 0)
}

fn getbit(cx: &mut Context) -> Result {
    let offset = offset(cx.args[2], 1, cx.settings)?;
    cx.reply.flag(is_set(cx.db.get_string(cx.args[1])?.unwrap_or_default(), offset));
    Ok(())
}

fn setbit(cx: &mut Context) -> Result {
    let offset = offset(cx.args[2], 1, cx.settings)?;
    let wanted = cx.args[3].int_or(0..=1, "ERR bit is not an integer or out of range")? == 1;
    let mut text = cx.db.edit::<Text>(cx.args[1])?;
    let was_set = is_set(text.bytes(), offset);
    if was_set != wanted || offset / 8 >= text.bytes().len() {
        room::pad(cx.room, &mut text, offset / 8 + 1)?[offset / 8] ^= if was_set == wanted { 0 } else { mask(offset) };
        text.changed(SETBIT);
    }
    cx.reply.flag(was_set);
    Ok(())
}
