//! The two ends of a range of a sorted set, as commands give them.

use std::ops::Range;

use redoubt_base::number::{parse_f64_saturating, strtod};
use redoubt_values::{Cut, End, SortedSetRef};

use crate::{collection::index_range, prelude::*};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Lex,
}

pub enum Bounds<'a> {
    /// Counted from one end.
    Ranks(i64, i64, End),
    Cuts(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    /// `first` is the bound at the end that the range is read from.
    pub fn parse(by: By, first: &'a [u8], last: &'a [u8], from: End) -> Result<Self> {
        let (min, max) = if from == End::Front { (first, last) } else { (last, first) };
        let (cuts, error) = match by {
            By::Rank => return Ok(Self::Ranks(first.int()?, last.int()?, from)),
            By::Score => (score_cut(min, false).zip(score_cut(max, true)), "ERR min or max is not a float"),
            By::Lex => (lex_cut(min, false).zip(lex_cut(max, true)), "ERR min or max not valid string range item"),
        };
        cuts.map(|(min, max)| Self::Cuts(min, max)).ok_or(Error::fixed(error))
    }

    /// Counted from the front.
    pub fn ranks(&self, set: SortedSetRef) -> Range<usize> {
        match *self {
            Self::Ranks(start, stop, from) => part_of(0..set.len(), index_range(start, stop, set.len()), from),
            Self::Cuts(min, max) => set.ranks_between(min, max),
        }
    }
}

/// Those of `ranks` that lie at the offsets `part` from one of its ends.
pub fn part_of(ranks: Range<usize>, part: Range<usize>, from: End) -> Range<usize> {
    let (near, far) = (part.start.min(ranks.len()), part.end.min(ranks.len()));
    if from == End::Front { ranks.start + near..ranks.start + far } else { ranks.end - far..ranks.end - near }
}

fn score_cut(arg: &[u8], is_max: bool) -> Option<Cut<'_>> {
    let (text, after) = arg.strip_prefix(b"(").map_or((arg, is_max), |text| (text, !is_max));
    Some(Cut::Score { score: strtod(text, parse_f64_saturating)?, after })
}

fn lex_cut(arg: &[u8], is_max: bool) -> Option<Cut<'_>> {
    match arg {
        b"-" => Some(Cut::Start),
        b"+" => Some(Cut::End),
        [b'[', member @ ..] => Some(Cut::Member { member, after: is_max }),
        [b'(', member @ ..] => Some(Cut::Member { member, after: !is_max }),
        _ => None,
    }
}
