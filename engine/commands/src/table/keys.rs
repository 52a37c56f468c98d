//! Where a command's keys are among its arguments, in the terms of Redis's key specifications.

use std::{iter::StepBy, ops::Range};

use redoubt_base::number::parse_i64;

use super::{KeyFlags, Spec};

/// Calls back with each key's position and flags. The arguments satisfy the arity, and may be wrong in any other way.
pub type Locate = fn(&[&[u8]], &mut dyn FnMut(usize, KeyFlags));

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After this word, which is sought forward from a position, or backward from the end when that is negative.
    Keyword(&'static str, isize),
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Find {
    /// `last` counts from the beginning, or from the end when negative. A `limit` of 2 keeps the first half.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// The number of keys, then the keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

impl KeySpec {
    pub fn range(first: usize, last: isize, step: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(first), find: Find::Range { last, step, limit: 0 }, flags }
    }

    /// Every argument from `first` on.
    pub fn rest(first: usize, flags: KeyFlags) -> Self {
        Self::range(first, -1, 1, flags)
    }

    /// As many keys as the argument at `position` says, straight after it.
    pub fn counted(position: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(position), find: Find::Counted, flags }
    }

    /// One key after `word`, if that is at `from` or later.
    pub fn after(word: &'static str, from: isize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Keyword(word, from), ..Self::range(0, 0, 1, flags) }
    }

    /// Keys that only the row's [`Locate`] can find.
    pub fn unknown(flags: KeyFlags) -> Self {
        Self { begin: Begin::Unknown, find: Find::Unknown, flags }
    }

    /// Nothing if the arguments are malformed.
    #[inline]
    fn positions(&self, args: &[&[u8]]) -> Option<StepBy<Range<usize>>> {
        let first = match self.begin {
            Begin::Index(first) => first,
            Begin::Keyword(word, from) => {
                let is_word = |at: &usize| args[*at].eq_ignore_ascii_case(word.as_bytes());
                let found = match usize::try_from(from) {
                    Ok(from) => (from..args.len() - 1).find(is_word),
                    Err(_) => (1..=args.len().saturating_add_signed(from)).rev().find(is_word),
                };
                let Some(at) = found else { return Some((0..0).step_by(1)) };
                at + 1
            }
            Begin::Unknown => return None,
        };
        let (range, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (first..first + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                let end = first + args.len().checked_sub(first)? / limit.max(1);
                (first..end.checked_add_signed(last + 1)?, step)
            }
            Find::Counted => (first + 1..first + 1 + usize::try_from(parse_i64(args.get(first)?)?).ok()?, 1),
            Find::Unknown => return None,
        };
        (range.end <= args.len()).then(|| range.step_by(step))
    }
}

impl Spec {
    /// Calls back with the position and flags of each key, and says whether the arguments made sense.
    #[inline]
    pub fn for_each_key(&self, args: &[&[u8]], mut visit: impl FnMut(usize, KeyFlags)) -> bool {
        if let Some(locate) = self.locate {
            locate(args, &mut visit);
            return true;
        }
        self.keys
            .iter()
            .filter(|keys| !keys.flags.contains(KeyFlags::NOT_KEY))
            .all(|keys| keys.positions(args).map(|positions| positions.for_each(|at| visit(at, keys.flags))).is_some())
    }

    /// The keys as COMMAND GETKEYS gives them. Like Redis, it trusts the specifications wherever they find keys, and
    /// gives none at all for arguments that leave one of them without.
    pub fn declared_keys(&self, args: &[&[u8]]) -> Vec<(usize, KeyFlags)> {
        let find = |spec: &KeySpec| {
            let positions = spec
                .positions(args)
                .filter(|_| !spec.flags.intersects(KeyFlags::VARIABLE_FLAGS | KeyFlags::INCOMPLETE))?;
            let keys: Vec<_> = positions.map(|at| (at, spec.flags)).collect();
            (!keys.is_empty() || matches!(spec.begin, Begin::Keyword(..))).then_some(keys)
        };
        self.keys.iter().map(find).collect::<Option<Vec<_>>>().map(|all| all.concat()).unwrap_or_else(|| {
            let mut keys = Vec::new();
            self.locate.inspect(|locate| locate(args, &mut |at, flags| keys.push((at, flags))));
            keys
        })
    }

    pub fn has_keys(&self) -> bool {
        self.keys.iter().any(|keys| !keys.flags.contains(KeyFlags::NOT_KEY))
    }

    /// Whether it always has exactly one key, which is then at [`Spec::likely_key`].
    pub fn has_one_key(&self) -> bool {
        let is_one =
            matches!(self.keys[..], [KeySpec { begin: Begin::Index(_), find: Find::Range { last: 0, .. }, .. }]);
        is_one && self.has_keys()
    }

    /// Where the first key usually is, for prefetching.
    pub fn likely_key(&self) -> Option<usize> {
        match self.keys.first().filter(|_| self.has_keys())? {
            KeySpec { begin: Begin::Index(at), find: Find::Counted, .. } => Some(at + 1),
            KeySpec { begin: Begin::Index(at), .. } => Some(*at),
            _ => None,
        }
    }

    /// The first key, last key and step that clients older than key specifications read, and whether there are
    /// keys that those do not cover.
    pub fn legacy_range(&self) -> ([isize; 3], bool) {
        let (mut range, mut movable) = ([0; 3], false);
        for keys in &self.keys {
            match (keys.begin, keys.find) {
                (Begin::Index(first), Find::Range { last, step, .. })
                    if range[0] == 0 || first as isize == range[1] + 1 =>
                {
                    let (first, step) = (first as isize, step as isize);
                    range = [
                        if range[0] == 0 { first } else { range[0] },
                        if last < 0 { last } else { first + last },
                        step,
                    ];
                }
                _ => movable = true,
            }
            movable |= keys.flags.contains(KeyFlags::INCOMPLETE);
        }
        (range, movable)
    }
}
