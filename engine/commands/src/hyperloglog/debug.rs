//! Looking inside a HyperLogLog, and checking the implementation on the machine that runs it.

use redoubt_values::Text;

use super::{
    dense, open,
    registers::{self, Histogram, REGISTERS},
    sketch::{self, Sketch},
    sparse::{self, Run},
};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    vec![
        Row::new("pfdebug", 3, pfdebug).flags(WRITE | DENYOOM | ADMIN).key(2, RW | ACCESS).doc(
            "2.8.9",
            "<GETREG | DECODE | ENCODING | TODENSE> key",
            "Shows a HyperLogLog's registers or encoding, or makes it dense.",
        ),
        Row::new("pfselftest", 1, pfselftest).flags(ADMIN).doc(
            "2.8.9",
            "",
            "Checks HyperLogLog's storage and accuracy.",
        ),
    ]
}

fn pfdebug(cx: &mut Context) -> Result {
    let text = cx.db.edit_existing::<Text>(cx.args[2])?;
    let mut text = text.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let (mut sketch, mut converted) = (open(&mut text)?, false);
    match cx.args[1].keyword().as_bytes() {
        b"getreg" => {
            converted = sketch.make_dense()?;
            cx.reply.array(REGISTERS);
            sketch.registers()?.iter().for_each(|value| cx.reply.int((*value).into()));
        }
        b"todense" => {
            converted = sketch.make_dense()?;
            cx.reply.flag(converted);
        }
        b"encoding" => cx.reply.simple(if sketch.is_dense() { "dense" } else { "sparse" }),
        b"decode" if sketch.is_dense() => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        b"decode" => {
            // No sketch has more runs than registers, and a long hand-made string must not multiply into the reply.
            let runs: Vec<_> = sparse::runs(text.bytes()).take(REGISTERS + 1).map(describe).collect();
            cx.reply.bulk(runs.join(" "));
        }
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", cx.args[1], "'")),
    }
    text.changed_times(Event::UNANNOUNCED.passive(), converted.into());
    Ok(())
}

fn describe(Run { value, len, is_long }: Run) -> String {
    match value {
        0 => format!("{}:{len}", if is_long { 'Z' } else { 'z' }),
        _ => format!("v:{value},{len}"),
    }
}

fn pfselftest(cx: &mut Context) -> Result {
    const ELEMENTS: u64 = 1_000_000;
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let failed = |what: String| Err(Error::new(format!("ERR TESTFAILED {what}")));
    let mut rng = cx.db.fork_rng();

    let (mut body, mut read) = ([0; dense::BYTES], [0; REGISTERS]);
    let written = std::array::from_fn(|_| rng.u8(..64));
    written.iter().enumerate().for_each(|(index, value)| _ = dense::raise(&mut body, index, *value));
    dense::merge_into(&body, &mut read);
    if read != written {
        return failed("dense registers do not read back as they were written".into());
    }

    let (mut bytes, mut expected, salt, mut count) = (sketch::empty(), [0; REGISTERS], rng.u64(..), 0);
    let mut sketch = Sketch::open(&mut bytes)?;
    while count < ELEMENTS {
        let added = count..(count * 10).max(1);
        count = added.end;
        let places = added.map(|element| registers::place(&(element ^ salt).to_le_bytes()));
        let places = places.inspect(|&(index, value)| expected[index] = value.max(expected[index]));
        sketch.raise(places, cx.settings.hll_sparse_max_bytes)?;
        if sketch.registers()? != expected {
            return failed(format!("the registers are wrong after {count} elements"));
        }
        let estimate = Histogram::of(&expected).estimate();
        if estimate.abs_diff(count as i64) as f64 > (count as f64 * TOLERANCE).ceil() + 1.0 {
            return failed(format!("{count} elements were estimated as {estimate}"));
        }
    }
    cx.reply.ok();
    Ok(())
}
