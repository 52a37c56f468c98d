//! Turns the value that a script returned into a reply. No script code runs here: metatables are ignored.

use redoubt_resp::Reply;

use crate::{
    arguments::{truncate, until_nul},
    interpreter::Outcome,
    limits::MAX_NESTING,
    lua::{Kind, Lua, Throw},
    to_lua::{COUNTED_FIELD, trim_line_breaks},
};

/// Writes the value on top. A table can hold itself many times over, so the reply counts against the memory limit.
pub fn write(lua: Lua, reply: &mut Reply) -> Outcome {
    let start = reply.len();
    let mut writer = Writer { lua, reply, start, outcome: Outcome::Answered };
    if writer.value(0).is_ok() {
        return writer.outcome;
    }
    reply.truncate(start);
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
}

impl<'a> Writer<'a> {
    /// Writes the value on top, and pops it.
    fn value(&mut self, depth: usize) -> Result<(), Throw> {
        let lua = self.lua;
        let below = lua.top() - 1;
        match lua.kind(-1) {
            Kind::String => self.reply.bulk(lua.bytes(-1).unwrap_or_default()),
            Kind::Number => self.reply.int(truncate(lua.number(-1).unwrap_or_default())),
            Kind::Boolean if lua.context().command_reply.borrow().is_resp3() => self.reply.boolean(lua.is_truthy(-1)),
            Kind::Boolean if lua.is_truthy(-1) => self.reply.int(1),
            Kind::Table if depth >= MAX_NESTING || !lua.grow(8) => self.reply.error("ERR reached lua stack limit"),
            Kind::Table => self.table(depth + 1)?,
            _ => self.reply.null(),
        }
        lua.set_top(below);
        if depth == 0 { Ok(()) } else { lua.reserve(self.reply.len() - self.start) }
    }

    /// Pushes a field of the table on top, if it is of this kind.
    fn has(&self, name: &str, kind: Kind) -> bool {
        let found = self.lua.get_field(-1, name) == kind;
        if !found {
            self.lua.pop(1);
        }
        found
    }

    fn text(&self) -> &'a [u8] {
        self.lua.bytes(-1).unwrap_or_default()
    }

    fn table(&mut self, depth: usize) -> Result<(), Throw> {
        if self.typed_scalar(depth) {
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
    fn typed_scalar(&mut self, depth: usize) -> bool {
        let lua = self.lua;
        if self.has("err", Kind::String) {
            lua.pop(1);
            let (message, outcome) = read_error(lua);
            write_error(self.reply, message.unwrap_or_default());
            if depth == 1 {
                self.outcome = outcome;
            }
        } else if self.has("ok", Kind::String) {
            self.reply.simple(until_nul(self.text()));
        } else if self.has("double", Kind::Number) {
            self.reply.double(lua.number(-1).unwrap_or_default());
        } else if self.has("big_number", Kind::String) {
            let on_one_line = self.text().iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
            self.reply.big_number(&on_one_line.collect::<Vec<_>>());
        } else {
            return self.has("verbatim_string", Kind::Table) && self.verbatim();
        }
        true
    }

    /// Writes the `verbatim_string` field on top, or pops it if it is incomplete.
    fn verbatim(&mut self) -> bool {
        let lua = self.lua;
        lua.get_field(-1, "format");
        lua.get_field(-2, "string");
        let (Some(format), Some(text)) = (lua.string(-2), lua.string(-1)) else {
            lua.pop(3);
            return false;
        };
        let format = until_nul(format);
        self.reply.verbatim(&std::array::from_fn(|at| *format.get(at).unwrap_or(&b' ')), text);
        true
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
            self.value(depth)?;
            if with_values { self.value(depth)? } else { lua.pop(1) }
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
            self.value(depth)?;
        }
        Ok(())
    }
}

/// Line breaks are dropped at the end, and become spaces elsewhere.
fn write_error(reply: &mut Reply, message: &[u8]) {
    reply.error(&trim_line_breaks(&[b"-", message].concat())[1..]);
}
