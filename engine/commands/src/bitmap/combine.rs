//! BITOP: logic between whole strings.

use redoubt_values::{Kind, Text};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row = Row::new("bitop", -4, bitop).flags(WRITE | DENYOOM).key(2, OW | UPDATE);
    vec![row.keys(KeySpec::rest(3, RO | ACCESS)).doc(
        "2.6.0",
        "<AND | OR | XOR | NOT> destkey key [key ...]",
        "Combines strings bit by bit, and stores the result.",
    )]
}

fn bitop(cx: &mut Context) -> Result {
    let (target, keys) = (cx.args[2], &cx.args[3..]);
    let operation: fn(&[&[u8]]) -> Vec<u8> = match cx.args[1].keyword().as_bytes() {
        b"and" => |sources| combine(sources, |left, right| left & right),
        b"or" => |sources| combine(sources, |left, right| left | right),
        b"xor" => |sources| combine(sources, |left, right| left ^ right),
        b"not" if keys.len() == 1 => |sources| sources[0].iter().map(|byte| !byte).collect(),
        b"not" => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    // The keys after one of the wrong type are not looked up, so they count as neither hit nor miss.
    let wrong = keys.iter().position(|key| cx.db.glance(key).is_some_and(|entry| entry.kind() != Kind::String));
    let keys = wrong.map_or(keys, |at| &keys[..=at]);
    let sources: Vec<_> = cx.db.get_many::<Text>(keys)?.into_iter().map(Option::unwrap_or_default).collect();
    room::ask(cx.room, sources.iter().map(|source| source.len()).max().unwrap_or(0))?;
    let result = operation(&sources);
    cx.reply.count(result.len());
    if result.is_empty() {
        cx.db.delete(target);
    } else {
        cx.db.store(target, Text::from(result), Event::new(Class::STRING, "set"));
    }
    Ok(())
}

/// Each operator gets a copy of these loops, which the compiler turns into vector instructions.
fn combine(sources: &[&[u8]], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let mut result = Vec::with_capacity(len);
    result.extend_from_slice(sources[0]);
    result.resize(len, 0);
    // Past this length the result is known to be all zeros, so a short source costs only its own length.
    let mut used = sources[0].len();
    for source in &sources[1..] {
        result.iter_mut().zip(*source).for_each(|(left, right)| *left = operator(*left, *right));
        used = used.max(source.len());
        if operator(0xff, 0) == 0 {
            result[source.len()..used].fill(0);
            used = source.len();
        }
    }
    result
}
