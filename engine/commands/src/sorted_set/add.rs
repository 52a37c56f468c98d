//! ZADD and ZINCRBY.

use redoubt_values::SortedSet;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    let row =
        |name, arity, handler, access| Row::new(name, arity, handler).flags(WRITE | DENYOOM | FAST).key(1, RW | access);
    vec![
        row("zadd", -4, |cx| zadd(cx, Conditions::empty()), UPDATE).looks_up(Lookup::Placement).doc(
            "1.2.0",
            "key [NX | XX] [GT | LT] [CH] [INCR] score member [score member ...]",
            "Adds members, or changes their scores.",
        ),
        row("zincrby", 4, |cx| zadd(cx, Conditions::INCR), ACCESS | UPDATE).looks_up(Lookup::Rank(3)).doc(
            "1.2.0",
            "key increment member",
            "Adds to a member's score, counting from zero.",
        ),
    ]
}

bitflags::bitflags! {
    /// The options of ZADD, under their own names.
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct Conditions: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const CH = 1 << 2;
        const GT = 1 << 3;
        const LT = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Conditions {
    /// Takes the leading arguments that name one of these.
    #[inline]
    pub fn take_from(self, args: &mut &[&[u8]]) -> Self {
        let mut found = Self::empty();
        while let Some(arg) = args.first().filter(|arg| arg.first().is_some_and(u8::is_ascii_alphabetic))
            && let Some((_, flag)) = self.iter_names().find(|(name, _)| arg.is(name))
        {
            found |= flag;
            *args = &args[1..];
        }
        found
    }

    /// The score that a member gets, unless a condition leaves it alone.
    fn apply(self, old: Option<f64>, score: f64) -> Result<Option<f64>> {
        let Some(old) = old else { return Ok((!self.contains(Self::XX)).then_some(score)) };
        if self.contains(Self::NX) {
            return Ok(None);
        }
        let new = if self.contains(Self::INCR) { old + score } else { score };
        if new.is_nan() {
            return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
        }
        let is_refused = (self.contains(Self::GT) && new <= old) || (self.contains(Self::LT) && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

fn zadd(cx: &mut Context, implied: Conditions) -> Result {
    let mut args = &cx.args[2..];
    let conditions = implied | Conditions::all().take_from(&mut args);
    let ([[score, member], rest @ ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
    if conditions.contains(Conditions::NX | Conditions::XX) {
        return Err(Error::fixed("ERR XX and NX options at the same time are not compatible"));
    }
    if (conditions & (Conditions::NX | Conditions::GT | Conditions::LT)).bits().count_ones() > 1 {
        return Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    if conditions.contains(Conditions::INCR) && !rest.is_empty() {
        return Err(Error::fixed("ERR INCR option supports a single increment-element pair"));
    }
    if rest.is_empty() {
        return add(cx, conditions, &[(score.float()?, member)]).map(drop);
    }
    let members: Result<Vec<_>> = args.chunks(2).map(|pair| Ok((pair[0].float()?, pair[1]))).collect();
    add(cx, conditions, &members?).map(drop)
}

/// Does what ZADD does once its arguments are read, and tells whether anything changed.
pub fn add(cx: &mut Context, conditions: Conditions, members: &[(f64, &[u8])]) -> Result<bool> {
    let (mut set, limits) = (cx.db.edit::<SortedSet>(cx.args[1])?, &cx.settings.limits);
    let (mut added, mut changed, mut last) = (0, 0, None);
    set.expect(members.len(), limits);
    for &(score, member) in members {
        let is_plain = Conditions::CH.contains(conditions);
        last = if is_plain { Some(score) } else { conditions.apply(set.read().score(member), score)? };
        if let Some(score) = last {
            let old = set.insert(member, score, limits);
            added += usize::from(old.is_none());
            changed += usize::from(old != Some(score));
        }
    }
    let increments = conditions.contains(Conditions::INCR);
    set.changed_times(Event::new(Class::ZSET, if increments { "zincr" } else { "zadd" }), changed);
    match last {
        Some(score) if increments => cx.reply.double(score),
        None if increments => cx.reply.null(),
        _ => cx.reply.count(if conditions.contains(Conditions::CH) { changed } else { added }),
    }
    Ok(changed > 0)
}
