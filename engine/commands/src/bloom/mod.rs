//! Scalable Bloom filters, with the commands of Redis 8. A filter is a string, so Redis 7.2 can load and replicate it.

mod filter;
mod journal;
mod options;

use redoubt_resp::Reply;
use redoubt_values::Text;

use self::{
    filter::{Filter, ItemHash, NOT_CREATED, Space},
    journal::Journal,
    options::Options,
};
use crate::{Handler, prelude::*};

const NOT_FOUND: Error = Error::fixed("ERR not found");

pub fn rows() -> Vec<Row> {
    let write = |name, arity, handler: Handler| {
        Row::new(name, arity, handler).flags(WRITE | DENYOOM).key(1, RW | ACCESS | UPDATE)
    };
    let read =
        |name, arity, handler: Handler| Row::new(name, arity, handler).flags(READONLY | FAST).key(1, RO | ACCESS);
    let rows = [
        write("bf.reserve", -4, reserve).doc(
            "8.0.0",
            "key error_rate capacity [EXPANSION expansion] [NONSCALING]",
            "Makes an empty Bloom filter.",
        ),
        write("bf.add", 3, add).doc(
            "8.0.0",
            "key item",
            "Adds an item to a Bloom filter, and says whether it was new.",
        ),
        write("bf.madd", -3, |cx| add_all(cx, &Options::default(), &cx.args[2..])).doc(
            "8.0.0",
            "key item [item ...]",
            "Adds items to a Bloom filter, and says of each whether it was new.",
        ),
        write("bf.insert", -4, insert).doc(
            "8.0.0",
            "key [CAPACITY capacity] [ERROR error] [EXPANSION expansion] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
            "Adds items to a Bloom filter, first making it to measure if it is missing.",
        ),
        read("bf.exists", 3, exists).doc("8.0.0", "key item", "Says whether an item may have been added."),
        read("bf.mexists", -3, mexists).doc(
            "8.0.0",
            "key item [item ...]",
            "Says of each item whether it may have been added.",
        ),
        read("bf.card", 2, card).doc("8.0.0", "key", "Counts the items that a Bloom filter took as new."),
        read("bf.info", -2, info).doc(
            "8.0.0",
            "key [CAPACITY | SIZE | FILTERS | ITEMS | EXPANSION]",
            "Describes a Bloom filter.",
        ),
    ];
    family(Group::Bloom, rows)
}

/// Passes the outcome for each item to `answer`, and stops after one that fails.
fn add_items(
    cx: &mut Context,
    options: &Options,
    items: &[&[u8]],
    mut answer: impl FnMut(&mut Reply, Result<bool>),
) -> Result {
    let space = Space { max_bytes: cx.settings.max_bulk_bytes, room: cx.room };
    let mut text = cx.db.edit::<Text>(cx.args[1])?;
    let (old_len, mut changes) = (text.bytes().len(), usize::from(!text.existed()));
    let mut filter = match (text.existed(), options.must_exist) {
        (true, _) => Filter::open(text.bytes())?,
        (false, true) => return Err(NOT_FOUND),
        (false, false) => {
            let (filter, bytes) = Filter::create(options.shape().ok_or(NOT_CREATED)?, space)?;
            *text = bytes.into();
            filter
        }
    };
    let mut journal = Journal::new(cx.log, &filter, old_len);
    for hash in items.iter().map(|item| ItemHash::of(item)) {
        if filter.contains(text.bytes(), hash) {
            answer(cx.reply, Ok(false));
            continue;
        }
        // Only the first change can need room, to copy a filter that a snapshot shares.
        let bytes = room::pad(space.room, &mut text, 0)?;
        if let Err(error) = filter.insert(bytes, hash, space, |bit| journal.flipped(bit)) {
            answer(cx.reply, Err(error));
            break;
        }
        journal.weigh(text.bytes().len());
        changes += 1;
        answer(cx.reply, Ok(true));
    }
    if changes > 0 {
        journal.write(cx.log, cx.args[1], text.bytes());
        text.changed_times(Event::UNANNOUNCED, changes);
    }
    Ok(())
}

fn reserve(cx: &mut Context) -> Result {
    let options = Options::of_reserve(&cx.args[2..])?;
    if cx.db.inspect_as::<Text>(cx.args[1])?.map(Filter::open).transpose()?.is_some() {
        return Err(Error::fixed("ERR item exists"));
    }
    cx.reply.ok();
    add_items(cx, &options, &[], |_, _| {})
}

fn add(cx: &mut Context) -> Result {
    let mut outcome = Ok(false);
    add_items(cx, &Options::default(), &cx.args[2..], |_, answer| outcome = answer)?;
    cx.reply.boolean(outcome?);
    Ok(())
}

fn insert(cx: &mut Context) -> Result {
    let (options, items) = Options::of_insert(&cx.args[2..])?;
    add_all(cx, &options, items)
}

fn add_all(cx: &mut Context, options: &Options, items: &[&[u8]]) -> Result {
    let (place, mut count) = (cx.reply.defer(), 0);
    add_items(cx, options, items, |reply, outcome| {
        count += 1;
        match outcome {
            Ok(is_new) => reply.boolean(is_new),
            Err(error) => reply.error(error.text()),
        }
    })?;
    cx.reply.close_array(place, count);
    Ok(())
}

fn exists(cx: &mut Context) -> Result {
    let bytes = cx.db.get_string(cx.args[1])?;
    let found = bytes.map(Filter::open).transpose()?.zip(bytes);
    for item in &cx.args[2..] {
        cx.reply.boolean(found.is_some_and(|(filter, bytes)| filter.contains(bytes, ItemHash::of(item))));
    }
    Ok(())
}

fn mexists(cx: &mut Context) -> Result {
    cx.reply.array(cx.args.len() - 2);
    exists(cx)
}

fn card(cx: &mut Context) -> Result {
    let filter = cx.db.get_string(cx.args[1])?.map(Filter::open).transpose()?;
    cx.reply.int(filter.map_or(0, |filter| filter.items as i64));
    Ok(())
}

fn info(cx: &mut Context) -> Result {
    if cx.args.len() > 3 {
        return Err(Error::arity("bf.info"));
    }
    let bytes = cx.db.get_string(cx.args[1])?.ok_or(NOT_FOUND)?;
    let filter = Filter::open(bytes)?;
    let facts = [
        ("capacity", "Capacity", Some(filter.total_capacity() as usize)),
        ("size", "Size", Some(bytes.len())),
        ("filters", "Number of filters", Some(filter.layer_count())),
        ("items", "Number of items inserted", Some(filter.items as usize)),
        ("expansion", "Expansion rate", Some(filter.shape.expansion.into()).filter(|expansion| *expansion > 0)),
    ];
    let facts = match cx.args.get(2).map(|wanted| facts.iter().find(|(word, ..)| wanted.is(word))) {
        None => &facts[..],
        Some(fact) => std::slice::from_ref(fact.ok_or(Error::fixed("Invalid information value"))?),
    };
    let is_labelled = facts.len() > 1 || cx.reply.is_resp3();
    if is_labelled {
        cx.reply.map(facts.len())
    } else {
        cx.reply.array(1)
    }
    for (_, label, value) in facts {
        if is_labelled {
            cx.reply.simple(label);
        }
        match value {
            Some(value) => cx.reply.count(*value),
            None => cx.reply.null(),
        }
    }
    Ok(())
}
