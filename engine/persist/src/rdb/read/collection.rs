//! Reads a list, set, sorted set or hash in any of its encodings, a piece at a time.

use std::io::BufRead;

use redoubt_base::number::{parse_f64_saturating, strtod};
use redoubt_values::{Builder, Element, Item, Kind, Limits, Value, listpack};

use super::{Input, compact};
use crate::rdb::{
    codes::{PACKED_NODE, PLAIN_NODE, value_type::*},
    error::{Cause, Result},
};

/// What a collection is a row of.
#[derive(Clone, Copy)]
enum Piece {
    Element,
    Field,
    /// A field after its TTL.
    TimedField,
    /// A listpack in which a deadline follows each field and value.
    TimedListpack,
    TextScored,
    BinaryScored,
    Listpack,
    Ziplist,
    Zipmap,
    Intset,
    /// A listpack or a single element, after a number that says which.
    Node,
}

#[derive(Clone, Copy)]
pub struct Layout {
    kind: Kind,
    piece: Piece,
    /// Otherwise there is one piece.
    is_counted: bool,
    starts_with_deadline: bool,
}

impl Layout {
    pub fn of(code: u8) -> Option<Self> {
        let (kind, piece, is_counted) = match code {
            LIST => (Kind::List, Piece::Element, true),
            LIST_ZIPLIST => (Kind::List, Piece::Ziplist, false),
            LIST_OF_ZIPLISTS => (Kind::List, Piece::Ziplist, true),
            LIST_OF_NODES => (Kind::List, Piece::Node, true),
            SET => (Kind::Set, Piece::Element, true),
            SET_INTSET => (Kind::Set, Piece::Intset, false),
            SET_LISTPACK => (Kind::Set, Piece::Listpack, false),
            SORTED_SET_TEXT => (Kind::SortedSet, Piece::TextScored, true),
            SORTED_SET => (Kind::SortedSet, Piece::BinaryScored, true),
            SORTED_SET_ZIPLIST => (Kind::SortedSet, Piece::Ziplist, false),
            SORTED_SET_LISTPACK => (Kind::SortedSet, Piece::Listpack, false),
            HASH => (Kind::Hash, Piece::Field, true),
            HASH_ZIPMAP => (Kind::Hash, Piece::Zipmap, false),
            HASH_ZIPLIST => (Kind::Hash, Piece::Ziplist, false),
            HASH_LISTPACK => (Kind::Hash, Piece::Listpack, false),
            TIMED_HASH => (Kind::Hash, Piece::TimedField, true),
            TIMED_HASH_LISTPACK | PRERELEASE_TIMED_HASH_LISTPACK => (Kind::Hash, Piece::TimedListpack, false),
            _ => return None,
        };
        Some(Self { kind, piece, is_counted, starts_with_deadline: matches!(code, TIMED_HASH | TIMED_HASH_LISTPACK) })
    }
}

pub const FIELD_TTLS: &str = "a hash with field TTLs (HEXPIRE)";

/// The most room that stays in a scratch buffer after a long element.
const MAX_KEPT_BYTES: usize = 1 << 20;
/// How much more than in a listpack or an intset the members of a large collection can take.
const MAX_COMPACT_RATIO: usize = 16;

/// The most that a table of members takes for each, just after it has grown.
const TABLE_BYTES_PER_MEMBER: usize = 12;

pub struct CollectionReader {
    layout: Layout,
    pieces_left: u64,
    pieces_read: usize,
    builder: Builder,
}

impl CollectionReader {
    /// `buffer` is for the value, if it turns out small.
    #[inline]
    pub fn begin(input: &mut Input<impl BufRead>, layout: Layout, limits: Limits, buffer: Vec<u8>) -> Result<Self> {
        if layout.starts_with_deadline {
            // It may be out of date. Only the fields say whether they have TTLs.
            input.millis()?;
        }
        let pieces_left = if layout.is_counted { input.length()? } else { 1 };
        let mut builder = Builder::new(layout.kind, limits, buffer);
        builder.expect(pieces_left.try_into().unwrap_or(usize::MAX));
        Ok(Self { layout, pieces_left, pieces_read: 0, builder })
    }

    /// Reads on until the input's work reaches `until`, and says whether the collection is whole.
    pub fn advance(&mut self, input: &mut Input<impl BufRead>, scratch: &mut [Vec<u8>; 2], until: u64) -> Result<bool> {
        while self.pieces_left > 0 && input.work() < until {
            self.pieces_left -= 1;
            self.pieces_read += 1;
            self.read_piece(input, scratch)?;
            scratch.iter_mut().filter(|bytes| bytes.capacity() > MAX_KEPT_BYTES).for_each(|bytes| *bytes = Vec::new());
        }
        Ok(self.pieces_left == 0)
    }

    /// What the table of its members would allocate, if it had to grow now.
    pub fn table_growth_bytes(&self) -> usize {
        if self.layout.kind == Kind::List { 0 } else { self.pieces_read * TABLE_BYTES_PER_MEMBER }
    }

    /// None if it is empty.
    #[inline]
    pub fn finish(self) -> Option<Value> {
        self.builder.finish()
    }

    fn read_piece(&mut self, input: &mut Input<impl BufRead>, [bytes, more]: &mut [Vec<u8>; 2]) -> Result {
        let piece = match self.layout.piece {
            Piece::Node => match input.length()? {
                PLAIN_NODE => Piece::Element,
                PACKED_NODE => Piece::Listpack,
                _ => return Err(Cause::Damaged("a list's node is of an unknown kind")),
            },
            Piece::TimedField if input.length()? != 0 => return Err(Cause::Unsupported(FIELD_TTLS.into())),
            piece => piece,
        };
        input.string(bytes)?;
        let is_compact = !self.layout.is_counted && self.layout.kind != Kind::List;
        input.allowance.ask(bytes.len() * if is_compact { MAX_COMPACT_RATIO } else { 1 })?;
        let damaged = Cause::Damaged;
        match piece {
            Piece::Element | Piece::Node => self.add(Item::Element(bytes)),
            Piece::Field | Piece::TimedField => {
                input.string(more)?;
                input.allowance.ask(bytes.len() + more.len())?;
                self.add(Item::Field(bytes, more))
            }
            Piece::TextScored => self.add(Item::Scored(bytes, read_text_score(input, more)?)),
            Piece::BinaryScored => self.add(Item::Scored(bytes, f64::from_le_bytes(input.array()?))),
            Piece::Listpack => self.add_all(listpack::Reader::new(bytes).ok_or(damaged("a listpack is damaged"))?),
            Piece::TimedListpack => {
                self.add_timed(listpack::Reader::new(bytes).ok_or(damaged("a listpack is damaged"))?)
            }
            Piece::Ziplist => self.add_all(compact::ziplist(bytes).ok_or(damaged("a ziplist is damaged"))?.into_iter()),
            Piece::Zipmap => self.add_all(compact::zipmap(bytes).ok_or(damaged("a zipmap is damaged"))?.into_iter()),
            Piece::Intset => self.add_all(compact::intset(bytes).ok_or(damaged("an intset is damaged"))?),
        }
    }

    fn add_all<'a>(&mut self, mut elements: impl ExactSizeIterator<Item = Element<'a>>) -> Result {
        let kind = self.layout.kind;
        if matches!(kind, Kind::List | Kind::Set) {
            self.builder.expect(elements.len());
            return elements.try_for_each(|element| self.add(Item::Element(&element)));
        }
        self.builder.expect(elements.len() / 2);
        while let Some(name) = elements.next() {
            let second = elements.next().ok_or(Cause::Damaged("a field or member has no value or score"))?;
            self.add(if kind == Kind::Hash {
                Item::Field(&name, &second)
            } else {
                Item::Scored(&name, score(&second))
            })?;
        }
        Ok(())
    }

    fn add_timed<'a>(&mut self, mut elements: impl ExactSizeIterator<Item = Element<'a>>) -> Result {
        self.builder.expect(elements.len() / 3);
        while let Some(name) = elements.next() {
            let rest = elements.next().zip(elements.next());
            let (value, deadline) = rest.ok_or(Cause::Damaged("a field has no value or deadline"))?;
            if *deadline != *b"0" {
                return Err(Cause::Unsupported(FIELD_TTLS.into()));
            }
            self.add(Item::Field(&name, &value))?;
        }
        Ok(())
    }

    #[inline]
    fn add(&mut self, item: Item) -> Result {
        if matches!(item, Item::Scored(_, score) if score.is_nan()) {
            return Err(Cause::Damaged("a score is not a number"));
        }
        if self.builder.add(item) { Ok(()) } else { Err(Cause::Damaged("a field or member appears twice")) }
    }
}

/// NaN if the text is not a number.
fn score(text: &[u8]) -> f64 {
    strtod(text, parse_f64_saturating).unwrap_or(f64::NAN)
}

fn read_text_score(input: &mut Input<impl BufRead>, text: &mut Vec<u8>) -> Result<f64> {
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => input.bytes(len.into(), text).map(|()| score(text))?,
    })
}
