//! BITFIELD: integers of any width up to 64 bits, at any position in a string.

use redoubt_base::number::parse_i64;
use redoubt_values::Text;

use super::{SETBIT, offset};
use crate::{Settings, prelude::*};

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("bitfield", -2, |cx| bitfield(cx, true))
            .flags(WRITE | DENYOOM)
            .key(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS)
            .locate(locate_key)
            .doc(
                "3.2.0",
                "key [GET encoding offset | [OVERFLOW <WRAP | SAT | FAIL>] <SET encoding offset value | INCRBY \
                 encoding offset increment> ...]",
                "Reads, sets and adds to integers of any width inside a string.",
            ),
        Row::new("bitfield_ro", -2, |cx| bitfield(cx, false)).flags(READONLY | FAST).key(1, RO | ACCESS).doc(
            "6.0.0",
            "key [GET encoding offset ...]",
            "Reads integers of any width inside a string.",
        ),
    ]
}

/// The key is only read if every operation is a GET.
fn locate_key(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    let mut rest = &args[2..];
    loop {
        rest = match rest {
            [] => return visit(1, RO | ACCESS),
            [word, _, _, rest @ ..] if word.is("get") => rest,
            [word, _, rest @ ..] if word.is("overflow") => rest,
            _ => return visit(1, RW | ACCESS | UPDATE),
        };
    }
}

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: usize,
}

impl Field {
    fn parse(encoding: &[u8], position: &[u8], settings: &Settings) -> Result<Self> {
        let (is_signed, width) = match encoding.split_first().map(|(sign, width)| (sign, parse_i64(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match position {
            [b'#', index @ ..] => offset(index, width, settings),
            _ => offset(position, 1, settings),
        }?;
        Ok(Self { is_signed, width, offset })
    }

    /// The length of a string that holds it.
    fn end(self) -> usize {
        (self.offset + self.width as usize).div_ceil(8)
    }

    /// The bytes that it overlaps, at the top of a number.
    fn window(self, bytes: &[u8]) -> u128 {
        let (mut window, present) = ([0; 16], bytes.get(self.offset / 8..self.end().min(bytes.len())).unwrap_or(&[]));
        window[..present.len()].copy_from_slice(present);
        u128::from_be_bytes(window)
    }

    /// How many bits of the window come after it.
    fn shift(self) -> u32 {
        128 - self.width - (self.offset % 8) as u32
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrapped((self.window(bytes) >> self.shift()) as i128)
    }

    fn write(self, bytes: &mut [u8], value: i64) {
        let mask = ((1 << self.width) - 1) << self.shift();
        let window = self.window(bytes) & !mask | (value as u128) << self.shift() & mask;
        let place = &mut bytes[self.offset / 8..self.end()];
        place.copy_from_slice(&window.to_be_bytes()[..place.len()]);
    }

    fn wrapped(self, value: i128) -> i64 {
        let spare = 128 - self.width;
        if self.is_signed { (value << spare >> spare) as i64 } else { ((value as u128) << spare >> spare) as i64 }
    }

    fn max(self) -> i128 {
        (1 << (self.width - u32::from(self.is_signed))) - 1
    }

    /// How Redis reads the value of a SET. A negative one is very large to an unsigned field, and so is one of the
    /// very lowest to a narrow signed field. That is an accident, but a Redis replica must end with the same bits.
    fn meant_by(self, value: i64) -> i128 {
        let wraps = !self.is_signed || (self.width < 64 && (self.max() as i64).checked_sub(value).is_none());
        if wraps { (value as u64).into() } else { value.into() }
    }

    fn fitted(self, value: i128, overflow: Overflow) -> Option<i64> {
        let max = self.max();
        let nearest = value.clamp(if self.is_signed { -max - 1 } else { 0 }, max);
        match overflow {
            Overflow::Wrap => Some(self.wrapped(value)),
            Overflow::Fail if nearest != value => None,
            Overflow::Saturate | Overflow::Fail => Some(nearest as i64),
        }
    }
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

fn parse(mut args: &[&[u8]], settings: &Settings) -> Result<Vec<(Field, Action, Overflow)>> {
    let (mut operations, mut overflow) = (Vec::with_capacity(args.len() / 3), Overflow::Wrap);
    while let [word, rest @ ..] = args {
        let field = || Field::parse(rest[0], rest[1], settings);
        let operation;
        (operation, args) = match (word.keyword().as_bytes(), rest) {
            (b"get", [_, _, rest @ ..]) => ((field()?, Action::Get, overflow), rest),
            (b"set", [_, _, value, rest @ ..]) => ((field()?, Action::Set(value.int()?), overflow), rest),
            (b"incrby", [_, _, amount, rest @ ..]) => ((field()?, Action::Add(amount.int()?), overflow), rest),
            (b"overflow", [mode, rest @ ..]) => {
                overflow = match mode.keyword().as_bytes() {
                    b"wrap" => Overflow::Wrap,
                    b"sat" => Overflow::Saturate,
                    b"fail" => Overflow::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                };
                args = rest;
                continue;
            }
            _ => return Err(Error::SYNTAX),
        };
        operations.push(operation);
    }
    Ok(operations)
}

fn bitfield(cx: &mut Context, may_write: bool) -> Result {
    let (key, operations) = (cx.args[1], parse(&cx.args[2..], cx.settings)?);
    let writes = operations.iter().filter(|(_, action, _)| *action != Action::Get);
    cx.reply.array(operations.len());
    let Some(len) = writes.map(|(field, ..)| field.end()).max() else {
        let bytes = cx.db.get_string(key)?.unwrap_or_default();
        operations.iter().for_each(|(field, ..)| cx.reply.int(field.read(bytes)));
        return Ok(());
    };
    if !may_write {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    let mut text = cx.db.edit::<Text>(key)?;
    let (has_grown, mut changes) = (len > text.bytes().len(), 0);
    let bytes = room::pad(cx.room, &mut text, len)?;
    for (field, action, overflow) in operations {
        let old = field.read(bytes);
        let new = match action {
            Action::Get => Some(old),
            Action::Set(value) => field.fitted(field.meant_by(value), overflow),
            Action::Add(amount) => field.fitted(i128::from(old) + i128::from(amount), overflow),
        };
        let Some(new) = new else {
            cx.reply.null();
            continue;
        };
        if action != Action::Get && (new != old || has_grown) {
            field.write(bytes, new);
            changes += 1;
        }
        cx.reply.int(if matches!(action, Action::Add(_)) { new } else { old });
    }
    text.changed_times(SETBIT, changes);
    // Writes that all fail still grow the string, which Redis tells nobody.
    text.changed_times(Event::UNANNOUNCED.passive(), (has_grown && changes == 0).into());
    Ok(())
}
