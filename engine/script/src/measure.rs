//! Encodes values whose tables or strings are shared. Forty levels of `t = {t, t}` take a few kilobytes in Lua, and
//! terabytes as a reply, JSON or MessagePack.
//!
//! Output that outgrows Lua's whole heap shows that something is shared. The encoder then starts over and only
//! measures, remembering the size of each large part. The value is written only if it fits, so a refusal costs about
//! as much as the script paid to build the value.

use std::collections::BTreeMap;

use crate::lua::{Kind, Lua, Throw};

/// The size from which a part is remembered, in bytes.
pub const LARGE_PART_BYTES: usize = 256;

/// When this many parts are remembered, all are forgotten. The latest are the likeliest to come again.
const MAX_REMEMBERED_PARTS: usize = 2048;

pub trait Encoder {
    fn lua(&self) -> Lua<'_>;

    fn meter(&mut self) -> &mut Meter;

    /// Writes the value on top, and pops it. Each value inside it must go through [`encode_part`].
    fn write(&mut self, depth: usize) -> Result<(), Throw>;

    /// The length of the output so far.
    fn written(&self) -> usize;

    fn truncate(&mut self, length: usize);

    /// Makes room for `bytes` more of output.
    fn reserve(&mut self, bytes: usize) -> Result<(), Throw>;
}

/// An encoder's state for this module.
#[derive(Default)]
pub struct Meter {
    /// The length of output at which writing gives up.
    ceiling: usize,
    is_measuring: bool,
    /// The length of the output before the value. Measuring cuts the output back to this.
    start: usize,
    measured_bytes: usize,
    sizes: BTreeMap<Part, usize>,
}

/// A table or string. Depth matters, because encoders cut off what lies too deep.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Part {
    address: usize,
    depth: usize,
}

/// Writes the value on top, and pops it.
pub fn encode(encoder: &mut impl Encoder) -> Result<(), Throw> {
    let lua = encoder.lua();
    if lua.kind(-1) != Kind::Table {
        return encoder.write(0);
    }
    let height = lua.top();
    // A growing buffer takes up to three times its contents while it moves.
    let allowance = (2 * lua.memory_used()).min(lua.room() / 4);
    let start = encoder.written();
    encoder.meter().ceiling = start + allowance;
    encoder.lua().push_copy(-1);
    match encoder.write(0) {
        Ok(()) => {
            encoder.lua().pop(1);
            Ok(())
        }
        Err(Throw::Memory) => {
            encoder.lua().set_top(height);
            encoder.truncate(start);
            measure_then_write(encoder)
        }
        Err(Throw::Top) => Err(Throw::Top),
    }
}

#[cold]
fn measure_then_write(encoder: &mut impl Encoder) -> Result<(), Throw> {
    let start = encoder.written();
    *encoder.meter() = Meter { is_measuring: true, start, ..Meter::default() };
    encoder.lua().push_copy(-1);
    measure_part(encoder, 0)?;
    let bytes = encoder.meter().measured_bytes;
    *encoder.meter() = Meter { ceiling: usize::MAX, ..Meter::default() };
    encoder.reserve(bytes)?;
    encoder.write(0)
}

/// Writes a value that is inside another, and pops it.
#[inline]
pub fn encode_part(encoder: &mut impl Encoder, depth: usize) -> Result<(), Throw> {
    if encoder.meter().is_measuring {
        return measure_part(encoder, depth);
    }
    encoder.write(depth)?;
    if encoder.written() > encoder.meter().ceiling { Err(Throw::Memory) } else { Ok(()) }
}

fn measure_part(encoder: &mut impl Encoder, depth: usize) -> Result<(), Throw> {
    let part = encoder.lua().address(-1).map(|address| Part { address, depth });
    if let Some(size) = part.and_then(|part| encoder.meter().sizes.get(&part).copied()) {
        encoder.lua().pop(1);
        encoder.meter().measured_bytes += size;
    } else {
        let before = count_and_discard(encoder);
        encoder.write(depth)?;
        let size = count_and_discard(encoder) - before;
        if let Some(part) = part.filter(|_| size >= LARGE_PART_BYTES) {
            let sizes = &mut encoder.meter().sizes;
            if sizes.len() == MAX_REMEMBERED_PARTS {
                sizes.clear();
            }
            sizes.insert(part, size);
        }
    }
    let total = encoder.meter().measured_bytes;
    encoder.lua().reserve(total)
}

/// Moves the output into the count, and returns the count.
fn count_and_discard(encoder: &mut impl Encoder) -> usize {
    let start = encoder.meter().start;
    encoder.meter().measured_bytes += encoder.written() - start;
    encoder.truncate(start);
    encoder.meter().measured_bytes
}
