//! Unions, intersections and differences of sorted sets. A plain set counts as one whose scores are all 1.

use std::collections::HashMap;

use redoubt_base::{Room, number::parse_f64};
use redoubt_keyspace::{Entry, View};
use redoubt_values::{Element, Kind, Members, Set, SetRef, SortedSet, SortedSetRef};

use crate::{
    collection::{Shape, cardinality_limit},
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    use Operation::{Difference, Intersection, Union};
    const READ: &str = "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>] [WITHSCORES]";
    const STORE: &str = "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE <SUM | MIN | MAX>]";
    let reading = |name, handler| Row::new(name, -3, handler).flags(READONLY).keys(KeySpec::counted(1, RO | ACCESS));
    let storing = |name, handler| {
        Row::new(name, -4, handler).flags(WRITE | DENYOOM).key(1, OW | UPDATE).keys(KeySpec::counted(2, RO | ACCESS))
    };
    vec![
        reading("zunion", |cx| answer(cx, Union, "zunion")).doc(
            "6.2.0",
            READ,
            "Gives the members that any of the sets has.",
        ),
        reading("zinter", |cx| answer(cx, Intersection, "zinter")).doc(
            "6.2.0",
            READ,
            "Gives the members that all the sets have.",
        ),
        reading("zdiff", |cx| answer(cx, Difference, "zdiff")).doc(
            "6.2.0",
            "numkeys key [key ...] [WITHSCORES]",
            "Gives the members that only the first set has.",
        ),
        reading("zintercard", zintercard).doc(
            "7.0.0",
            "numkeys key [key ...] [LIMIT limit]",
            "Counts the members that all the sets have.",
        ),
        storing("zunionstore", |cx| store(cx, Union, "zunionstore")).doc("2.0.0", STORE, "Stores what ZUNION gives."),
        storing("zinterstore", |cx| store(cx, Intersection, "zinterstore")).doc(
            "2.0.0",
            STORE,
            "Stores what ZINTER gives.",
        ),
        storing("zdiffstore", |cx| store(cx, Difference, "zdiffstore")).doc(
            "6.2.0",
            "destination numkeys key [key ...]",
            "Stores what ZDIFF gives.",
        ),
    ]
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply,
    Store,
    Count,
}

type Scored<'a> = (Element<'a>, f64);

/// At most one of the two sets has members.
#[derive(Clone, Copy)]
struct Operand<'a> {
    plain: SetRef<'a>,
    sorted: SortedSetRef<'a>,
    weight: f64,
}

impl<'a> Operand<'a> {
    fn of(entry: Option<Entry<'a>>) -> Result<Self> {
        let plain = entry.and_then(|entry| entry.typed::<Set>().ok());
        let sorted = entry.filter(|_| plain.is_none()).map(Entry::typed::<SortedSet>).transpose()?;
        Ok(Self { plain: plain.unwrap_or_default(), sorted: sorted.unwrap_or_default(), weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.plain.len() + self.sorted.len()
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let members = self.plain.iter().map(|member| (member, 1.0)).chain(self.sorted.iter());
        members.map(move |(member, score)| (member, zero_if_nan(score * self.weight)))
    }

    /// NaN for an infinite score of weight zero.
    fn score(&self, member: &[u8]) -> Option<f64> {
        let score =
            if self.sorted.is_empty() { self.plain.contains(member).then_some(1.0) } else { self.sorted.score(member) };
        Some(score? * self.weight)
    }
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

type Aggregate = fn(f64, f64) -> f64;

const SUM: Aggregate = |total, score| zero_if_nan(total + score);

fn parse_aggregate(arg: &[u8]) -> Result<Aggregate> {
    match arg.keyword().as_bytes() {
        b"sum" => Ok(SUM),
        b"min" => Ok(|least, score| if score < least { score } else { least }),
        b"max" => Ok(|most, score| if score > most { score } else { most }),
        _ => Err(Error::SYNTAX),
    }
}

struct Plan<'a> {
    operation: Operation,
    operands: Vec<Operand<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Plan<'a> {
    /// `args` start with the number of keys. A key of the wrong type is reported before a bad option.
    fn parse(db: &'a mut View, args: &[&[u8]], operation: Operation, output: Output, name: &str) -> Result<Self> {
        let no_keys = || Error::new(format!("ERR at least 1 input key is needed for '{name}' command"));
        let count = usize::try_from(args[0].int()?).ok().filter(|count| *count > 0).ok_or_else(no_keys)?;
        let (keys, mut options) = args[1..].split_at_checked(count).ok_or(Error::SYNTAX)?;
        let operands =
            db.read_many(keys, &[Kind::SortedSet, Kind::Set])?.into_iter().map(Operand::of).collect::<Result<_>>()?;
        let mut plan = Self { operation, operands, aggregate: SUM, with_scores: false, limit: usize::MAX };
        let combines = operation != Operation::Difference && output != Output::Count;
        while let Some(option) = options.split_off_first() {
            let mut value = || options.split_off_first().ok_or(Error::SYNTAX);
            match option.keyword().as_bytes() {
                b"aggregate" if combines => plan.aggregate = parse_aggregate(value()?)?,
                b"limit" if output == Output::Count => plan.limit = cardinality_limit(value()?)?,
                b"withscores" if output == Output::Reply => plan.with_scores = true,
                b"weights" if combines => {
                    let weights = options.split_off(..count).ok_or(Error::SYNTAX)?;
                    for (operand, weight) in plan.operands.iter_mut().zip(weights) {
                        operand.weight = parse_f64(weight).ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        // Smallest first is the quickest way to intersect. It is also Redis's order of addition, which rounding shows.
        if operation != Operation::Difference {
            plan.operands.sort_by_key(Operand::len);
        }
        Ok(plan)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        self.operands[0].iter().filter_map(|(member, score)| {
            let combine = |total, other: &Operand| Some((self.aggregate)(total, other.score(&member)?));
            Some((member, self.operands[1..].iter().try_fold(score, combine)?))
        })
    }

    fn union(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        let largest = self.operands.last().map_or(0, Operand::len);
        ask_for_map(room, largest)?;
        let mut scores = HashMap::with_capacity(largest);
        for (member, score) in self.operands.iter().flat_map(|operand| operand.iter()) {
            if scores.len() == scores.capacity() {
                ask_for_map(room, scores.len())?;
            }
            scores.entry(member).and_modify(|total| *total = (self.aggregate)(*total, score)).or_insert(score);
        }
        room::ask(room, scores.len() * size_of::<Scored>())?;
        Ok(scores.into_iter().collect())
    }

    /// For each other set it walks that set or what is left of the first, whichever is smaller.
    fn difference(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        ask_for_map(room, self.operands[0].len())?;
        let mut left = HashMap::with_capacity(self.operands[0].len());
        left.extend(self.operands[0].iter());
        for other in &self.operands[1..] {
            if other.len() < left.len() {
                other.iter().for_each(|(member, _)| _ = left.remove(&member));
            } else {
                left.retain(|member, _| other.score(member).is_none());
            }
        }
        room::ask(room, left.len() * size_of::<Scored>())?;
        Ok(left.into_iter().collect())
    }

    /// The result, in order.
    fn run(&self, room: Room) -> Result<Vec<Scored<'a>>> {
        let mut members = match self.operation {
            Operation::Union => self.union(room),
            Operation::Intersection => room::Tally::new(room).collect(self.intersection()),
            Operation::Difference => self.difference(room),
        }?;
        // Adding zero makes the two zeros one.
        members.sort_unstable_by(|left, right| {
            (left.1 + 0.0).total_cmp(&(right.1 + 0.0)).then_with(|| left.0.cmp(&right.0))
        });
        Ok(members)
    }
}

/// A map's table has up to 16 places for every 7 members.
fn ask_for_map(room: Room, members: usize) -> Result {
    room::ask(room, members * (size_of::<Scored>() + 1) * 16 / 7)
}

fn answer(cx: &mut Context, operation: Operation, name: &str) -> Result {
    let plan = Plan::parse(&mut cx.db, &cx.args[1..], operation, Output::Reply, name)?;
    let members = plan.run(cx.room)?;
    Shape::of(plan.with_scores, cx.reply).write(cx.reply, members.len(), members.into_iter());
    Ok(())
}

fn store(cx: &mut Context, operation: Operation, name: &'static str) -> Result {
    let members = Plan::parse(&mut cx.db, &cx.args[2..], operation, Output::Store, name)?.run(cx.room)?;
    let set = super::collect(members.len(), members.into_iter(), &cx.settings.limits, cx.room)?;
    super::store(cx, cx.args[1], set, name);
    Ok(())
}

fn zintercard(cx: &mut Context) -> Result {
    let plan = Plan::parse(&mut cx.db, &cx.args[1..], Operation::Intersection, Output::Count, "zintercard")?;
    cx.reply.count(plan.intersection().take(plan.limit).count());
    Ok(())
}
