//! HyperLogLog: counting distinct elements in at most 12 KiB, in strings that Redis can read and write too.

mod debug;
mod dense;
mod registers;
mod sketch;
mod sparse;

use redoubt_keyspace::{Edit, View};
use redoubt_values::Text;

use self::{
    registers::{Histogram, REGISTERS, Registers},
    sketch::Sketch,
};
use crate::prelude::*;

const PFADD: Event = Event::new(Class::STRING, "pfadd");

pub fn rows() -> Vec<Row> {
    let rows = [
        Row::new("pfadd", -2, pfadd).flags(WRITE | DENYOOM | FAST).key(1, RW | INSERT).doc(
            "2.8.9",
            "key [element [element ...]]",
            "Shows elements to a HyperLogLog, and says whether that changed it.",
        ),
        Row::new("pfcount", -2, pfcount).flags(READONLY | MAY_REPLICATE).keys(KeySpec::rest(1, RW | ACCESS)).doc(
            "2.8.9",
            "key [key ...]",
            "Estimates how many distinct elements some HyperLogLogs have seen between them.",
        ),
        Row::new("pfmerge", -2, pfmerge)
            .flags(WRITE | DENYOOM)
            .key(1, RW | ACCESS | INSERT)
            .keys(KeySpec::rest(2, RO | ACCESS))
            .doc("2.8.9", "destkey [sourcekey [sourcekey ...]]", "Adds what some HyperLogLogs have seen to another."),
    ];
    family(Group::HyperLogLog, rows.into_iter().chain(debug::rows()))
}

/// A key's sketch, or a new one. A string that is no sketch is refused before a snapshot's share of it is copied.
fn open<'a>(text: &'a mut Edit<Text>) -> Result<Sketch<&'a mut Vec<u8>>> {
    if text.existed() {
        Sketch::open(text.bytes())?;
    } else {
        **text = sketch::empty().into();
    }
    Sketch::open(text.bytes_mut(0))
}

/// The highest value of each register among `keys`, and whether any of them is dense.
fn union(db: &mut View, keys: &[&[u8]]) -> Result<(Registers, bool)> {
    let (mut registers, mut has_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(sketch) = db.get_string(key)?.map(Sketch::open).transpose()? {
            sketch.merge_into(&mut registers)?;
            has_dense |= sketch.is_dense();
        }
    }
    Ok((registers, has_dense))
}

fn pfadd(cx: &mut Context) -> Result {
    let mut text = cx.db.edit::<Text>(cx.args[1])?;
    let (is_new, mut sketch) = (!text.existed(), open(&mut text)?);
    let places = cx.args[2..].iter().map(|element| registers::place(element));
    let changed = sketch.raise(places, cx.settings.hll_sparse_max_bytes)? || is_new;
    if changed {
        sketch.forget_count();
        text.changed(PFADD);
    }
    cx.reply.flag(changed);
    Ok(())
}

fn pfcount(cx: &mut Context) -> Result {
    let count = match cx.args[1..] {
        [key] => count_and_cache(&mut cx.db, key)?,
        _ => Histogram::of(&union(&mut cx.db, &cx.args[1..])?.0).estimate(),
    };
    cx.reply.int(count);
    Ok(())
}

fn count_and_cache(db: &mut View, key: &[u8]) -> Result<i64> {
    let Some(sketch) = db.get_string(key)?.map(Sketch::open).transpose()? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = Histogram::of(&sketch.registers()?).estimate();
    let mut text = db.edit::<Text>(key)?;
    open(&mut text)?.cache_count(count);
    text.changed(Event::UNANNOUNCED);
    Ok(count)
}

fn pfmerge(cx: &mut Context) -> Result {
    let (registers, has_dense) = union(&mut cx.db, &cx.args[1..])?;
    let mut text = cx.db.edit::<Text>(cx.args[1])?;
    let mut sketch = open(&mut text)?;
    if has_dense {
        sketch.fill_dense(&registers);
    } else {
        let own = sketch.registers()?;
        let higher = registers.iter().copied().enumerate().filter(|(index, value)| *value > own[*index]);
        sketch.raise(higher, cx.settings.hll_sparse_max_bytes)?;
    }
    sketch.forget_count();
    text.changed(PFADD);
    cx.reply.ok();
    Ok(())
}
