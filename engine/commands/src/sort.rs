//! SORT and SORT_RO.

use std::ops::Range;

use redoubt_base::{
    Room,
    number::{parse_f64, strtod},
};
use redoubt_keyspace::View;
use redoubt_values::{Element, End, Hash, Kind, List, Members, Set, SortedSet, Text};

use crate::{prelude::*, table::KeyFlags};

pub fn rows() -> Vec<Row> {
    let row = |name, handler| {
        let categories = Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
        Row::new(name, -2, handler).acl(categories).key(1, RO | ACCESS).keys(KeySpec::unknown(RO | ACCESS))
    };
    let rows = vec![
        row("sort", |cx| sort(cx, true)).flags(WRITE | DENYOOM).keys(KeySpec::unknown(OW | UPDATE)).locate(locate).doc("1.0.0", "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA] [STORE destination]", "Sorts the elements of a list, set or sorted set, by themselves or by other keys."),
        row("sort_ro", |cx| sort(cx, false)).flags(READONLY).locate(|_, visit| visit(1, RO | ACCESS)).doc("7.0.0", "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC | DESC] [ALPHA]", "As SORT, without STORE."),
    ];
    // Unlike the rest of their group, they are not in the keyspace category.
    let mut rows = family(Group::Generic, rows);
    rows.iter_mut().for_each(|row| row.spec.categories -= Categories::KEYSPACE);
    rows
}

/// The source, and the last destination, which is the one that counts.
fn locate(args: &[&[u8]], visit: &mut dyn FnMut(usize, KeyFlags)) {
    visit(1, RO | ACCESS);
    let (mut at, mut destination) = (2, None);
    while at + 1 < args.len() {
        let option = args[at].keyword();
        if option.as_bytes() == b"store" {
            destination = Some(at + 1);
        }
        at += match option.as_bytes() {
            b"limit" => 3,
            b"by" | b"get" | b"store" => 2,
            _ => 1,
        };
    }
    destination.into_iter().for_each(|at| visit(at, OW | UPDATE));
}

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// A BY pattern had no `*`, so every element has the same weight.
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alpha: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(mut args: &[&'a [u8]], may_store: bool, cx: &Context) -> Result<Self> {
        let permit = |option| match cx.may_read_any_key {
            _ if cx.settings.is_cluster => {
                Err(Error::new(format!("ERR {option} option of SORT denied in Cluster mode.")))
            }
            true => Ok(()),
            false => {
                Err(Error::new(format!("ERR {option} option of SORT denied due to insufficient ACL permissions.")))
            }
        };
        let mut options = Self::default();
        while let Some(option) = args.split_off_first() {
            match (option.keyword().as_bytes(), args) {
                (b"asc", _) => options.is_descending = false,
                (b"desc", _) => options.is_descending = true,
                (b"alpha", _) => options.is_alpha = true,
                (b"limit", [offset, count, rest @ ..]) => {
                    (options.limit, args) = (Some((offset.int()?, count.int()?)), rest)
                }
                (b"store", [key, rest @ ..]) if may_store => (options.destination, args) = (Some(*key), rest),
                (b"by", [pattern, rest @ ..]) if !pattern.contains(&b'*') => (options.keeps_order, args) = (true, rest),
                (b"by", [pattern, rest @ ..]) => {
                    permit("BY")?;
                    (options.by, args) = (Some(*pattern), rest);
                }
                (b"get", [pattern, rest @ ..]) => {
                    permit("GET")?;
                    options.gets.push(pattern);
                    args = rest;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// What LIMIT keeps of `len` elements.
    fn window(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..usize::try_from(count).map_or(len, |count| (start + count).min(len))
    }
}

/// What a pattern names for one element: the element itself for `#`, the string at a key, or after `->` a hash's field.
fn look_up<'a>(db: &'a mut View, pattern: &[u8], element: &'a [u8]) -> Option<Element<'a>> {
    if pattern == b"#" {
        return Some(element.into());
    }
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len());
    let entry = db.read(&[prefix, element, &rest[..arrow.unwrap_or(rest.len())]].concat())?;
    match arrow {
        Some(arrow) => entry.typed::<Hash>().ok()?.get(&rest[arrow + 2..]),
        None => entry.typed::<Text>().ok().map(Element::from),
    }
}

/// The elements that LIMIT keeps, in their final order.
fn arrange(cx: &mut Context, options: &mut Options) -> Result<Vec<Vec<u8>>> {
    let Some(entry) = cx.db.read(cx.args[1]) else { return Ok(Vec::new()) };
    let mut tally = room::Tally::new(cx.room);
    let owned = |element: Element| tally.add(element.len()).map(|()| element.to_vec());
    // A source with an order of its own is read only as far as it is needed.
    let from = if options.keeps_order && options.is_descending { End::Back } else { End::Front };
    let wanted = |len| {
        let window = if options.keeps_order { options.window(len) } else { 0..len };
        if from == End::Front { window } else { len - window.end..len - window.start }
    };
    let mut elements: Vec<_> = match entry.kind() {
        Kind::List => {
            let list = entry.typed::<List>()?;
            from.walk(list.range(wanted(list.len()))).map(owned).collect::<Result<_>>()?
        }
        Kind::SortedSet => {
            let set = entry.typed::<SortedSet>()?;
            set.range(wanted(set.len()), from).map(|(member, _)| member).map(owned).collect::<Result<_>>()?
        }
        _ => {
            // A set has no order that a replica shares, so what is stored or given to a script must not depend on one.
            if options.keeps_order && (options.destination.is_some() || cx.in_script) {
                (options.keeps_order, options.is_alpha, options.by) = (false, true, None);
            }
            let set = entry.typed::<Set>()?;
            let slots = if options.keeps_order { options.window(set.len()) } else { 0..set.len() };
            let mut members = set.slots(slots).map(owned).collect::<Result<Vec<_>>>()?;
            if options.is_alpha && options.by.is_some() && options.destination.is_some() {
                members.sort_unstable();
            }
            members
        }
    };
    if !options.keeps_order {
        elements = sorted(&mut cx.db, elements, options, cx.room)?;
    }
    Ok(elements)
}

/// Numbers that tie are ordered by their elements; texts that tie stay as they came.
fn sorted(db: &mut View, elements: Vec<Vec<u8>>, options: &Options, room: Room) -> Result<Vec<Vec<u8>>> {
    const NOT_NUMBER: Error = Error::fixed("ERR One or more scores can't be converted into double");
    // Sorting takes room for half as many rows again.
    room::ask(room, elements.len() * size_of::<(f64, Vec<u8>, Vec<u8>)>() * 3 / 2)?;
    let (mut rows, mut tally) = (Vec::with_capacity(elements.len()), room::Tally::new(room));
    for element in elements {
        let weight = options.by.and_then(|pattern| look_up(db, pattern, &element));
        let weight = weight.map(|weight| tally.add(weight.len()).map(|()| weight.to_vec())).transpose()?;
        let text = if options.by.is_some() { weight.as_deref() } else { Some(&element[..]) };
        let number = text.filter(|_| !options.is_alpha).map_or(Some(0.0), |text| strtod(text, parse_f64));
        // Adding zero makes the two zeros one.
        rows.push((number.ok_or(NOT_NUMBER)? + 0.0, weight, element));
    }
    rows.sort_by(|left, right| {
        let order = match options.by {
            Some(_) if options.is_alpha => left.1.cmp(&right.1),
            _ => left.0.total_cmp(&right.0).then_with(|| left.2.cmp(&right.2)),
        };
        if options.is_descending { order.reverse() } else { order }
    });
    Ok(rows.drain(options.window(rows.len())).map(|(_, _, element)| element).collect())
}

fn sort(cx: &mut Context, may_store: bool) -> Result {
    let mut options = Options::parse(&cx.args[2..], may_store, cx)?;
    let elements = arrange(cx, &mut options)?;
    let patterns = if options.gets.is_empty() { &[&b"#"[..]] } else { &options.gets[..] };
    let values = elements.iter().flat_map(|element| patterns.iter().map(move |pattern| (pattern, element)));
    let count = elements.len() * patterns.len();
    if let Some(destination) = options.destination {
        let (mut list, mut tally) = (List::default(), room::Tally::new(cx.room));
        for (pattern, element) in values {
            let value = look_up(&mut cx.db, pattern, element);
            let value = value.as_deref().unwrap_or_default();
            tally.add(value.len())?;
            list.push(End::Back, [value].iter(), &cx.settings.limits);
        }
        cx.db.store(destination, list, Event::new(Class::LIST, "sortstore"));
        cx.reply.count(count);
    } else {
        cx.reply.array(count);
        values.for_each(|(pattern, element)| cx.reply.bulk_or_null(look_up(&mut cx.db, pattern, element)));
    }
    Ok(())
}
