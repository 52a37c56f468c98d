//! Turns the value that a script returned into a reply. No script code runs here: metatables are ignored.

use redoubt_resp::Reply;

use crate::{
    arguments::{truncate, until_nul},
    interpreter::Outcome,
    limits::MAX_NESTING,
    lua::{Kind, Lua, Throw},
    measure::{self, Encoder, Meter},
    to_lua::COUNTED_FIELD,
};

/// Writes the value on top. A table can hold itself many times over, so the reply counts against the memory limit.
pub fn write(lua: Lua, reply: &mut Reply) -> Outcome {
    let (start, was_short) = (reply.len(), reply.shortage().is_some());
    let mut writer = Writer { lua, reply, start, outcome: Outcome::Answered, meter: Meter::default() };
    if measure::encode(&mut writer).is_ok() {
        return writer.outcome;
    }
    reply.truncate(start);
    if !was_short {
        reply.forget_shortage();
    }
    reply.buffer().shrink_to_fit();
    reply.error("ERR the script's reply is larger than its memory limit allows");
    Outcome::Answered
}

/// The message of the error table on top, and what it means for statistics.
pub fn read_error<'a>(lua: Lua<'a>) -> (Option<&'a [u8]>, Outcome) {
    lua.get_field(-1, COUNTED_FIELD);
    let outcome = if lua.kind(-1) == Kind::Boolean && lua.is_truthy(-1) { Outcome::Relayed } else { Outcome::Answered };
    lua.get_field(-2, "err");
    (lua.bytes(-1).map(until_nul), outcome)
}

struct Writer<'a> {
    lua: Lua<'a>,
    reply: &'a mut Reply,
    start: usize,
    outcome: Outcome,
    meter: Meter,
}

impl Encoder for Writer<'_> {
    fn lua(&self) -> Lua<'_> {
        self.lua
    }

    fn meter(&mut self) -> &mut Meter {
        &mut self.meter
    }

    fn write(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let below = lua.top() - 1;
        match lua.kind(-1) {
            Kind::String => {
                let text = self.text(-1, 1)?;
                self.reply.bulk(text);
            }
            Kind::Number => self.reply.int(truncate(lua.number(-1).unwrap_or_default())),
            Kind::Boolean if lua.context().command_reply.borrow().is_resp3() => self.reply.boolean(lua.is_truthy(-1)),
            Kind::Boolean if lua.is_truthy(-1) => self.reply.int(1),
            Kind::Table if depth >= MAX_NESTING || !lua.grow(8) => self.reply.error("ERR reached lua stack limit"),
            Kind::Table => self.table(depth + 1)?,
            _ => self.reply.null(),
        }
        lua.set_top(below);
        if self.reply.is_full() { Err(Throw::Memory) } else { Ok(()) }
    }

    fn written(&self) -> usize {
        self.reply.len()
    }

    fn truncate(&mut self, length: usize) {
        self.reply.truncate(length);
    }

    fn reserve(&mut self, bytes: usize) -> Result<(), Throw> {
        self.lua.reserve(bytes)
    }
}

impl<'a> Writer<'a> {
    /// Pushes a field of the table on top, if it is of this kind.
    fn has(&self, name: &str, kind: Kind) -> bool {
        let found = self.lua.get_field(-1, name) == kind;
        if !found {
            self.lua.pop(1);
        }
        found
    }

    /// The string at `index`, if there is room for so many `copies` of it beside the reply.
    fn text(&self, index: i32, copies: usize) -> Result<&'a [u8], Throw> {
        let text = self.lua.bytes(index).unwrap_or_default();
        self.lua.reserve(self.reply.len() - self.start + copies * text.len())?;
        Ok(text)
    }

    fn table(&mut self, depth: usize) -> Result<(), Throw> {
        if self.lua.is_plain_array(-1) {
            self.array(depth)
        } else if self.typed_scalar(depth)? {
            Ok(())
        } else if self.has("map", Kind::Table) {
            self.pairs(true, depth)
        } else if self.has("set", Kind::Table) {
            self.pairs(false, depth)
        } else {
            self.array(depth)
        }
    }

    /// Writes the table on top if it stands for a type that Lua lacks.
    fn typed_scalar(&mut self, depth: usize) -> Result<bool, Throw> {
        /// A line of the reply grows twice, for its text and then for its end.
        const LINE_COPIES: usize = 4;
        let lua = self.lua;
        if self.has("err", Kind::String) {
            self.text(-1, LINE_COPIES)?;
            lua.pop(1);
            let (message, outcome) = read_error(lua);
            write_error(self.reply, message.unwrap_or_default());
            if depth == 1 {
                self.outcome = outcome;
            }
        } else if self.has("ok", Kind::String) {
            let text = self.text(-1, LINE_COPIES)?;
            self.reply.simple(until_nul(text));
        } else if self.has("double", Kind::Number) {
            self.reply.double(lua.number(-1).unwrap_or_default());
        } else if self.has("big_number", Kind::String) {
            let text = self.text(-1, LINE_COPIES)?;
            let on_one_line = text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
            self.reply.big_number(&on_one_line.collect::<Vec<_>>());
        } else if self.has("verbatim_string", Kind::Table) {
            lua.get_field(-1, "format");
            lua.get_field(-2, "string");
            let Some(format) = lua.string(-2).filter(|_| lua.kind(-1) == Kind::String).map(until_nul) else {
                lua.pop(3);
                return Ok(false);
            };
            let text = self.text(-1, LINE_COPIES)?;
            self.reply.verbatim(&std::array::from_fn(|at| *format.get(at).unwrap_or(&b' ')), text);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn pairs(&mut self, with_values: bool, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let mut count = 0;
        lua.push_nil();
        while lua.next(-2) {
            lua.pop(1);
            count += 1;
        }
        if with_values {
            self.reply.map(count)
        } else {
            self.reply.set(count)
        }
        lua.push_nil();
        while lua.next(-2) {
            lua.push_copy(-2);
            measure::encode_part(self, depth)?;
            if with_values { measure::encode_part(self, depth)? } else { lua.pop(1) }
        }
        Ok(())
    }

    /// An array ends at its first nil.
    fn array(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let mut length = 0;
        while lua.get_item(-1, length + 1) != Kind::Nil {
            lua.pop(1);
            length += 1;
        }
        lua.pop(1);
        self.reply.array(length as usize);
        for position in 1..=length {
            lua.get_item(-1, position);
            measure::encode_part(self, depth)?;
        }
        Ok(())
    }
}

/// Line breaks are dropped at the end, and become spaces elsewhere.
fn write_error(reply: &mut Reply, mut message: &[u8]) {
    while let [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    reply.error(message);
}
