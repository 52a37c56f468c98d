//! Which stream of writes a copy follows, and how far along it is.

use std::{
    fmt::{self, Display},
    str::FromStr,
};

use redoubt_base::number::parse_u64;

/// Offsets and terms stay below this, so that sums cannot overflow and each fits a RESP integer.
const MAX_NUMBER: u64 = 1 << 62;

pub(crate) fn number(text: &[u8]) -> Option<u64> {
    parse_u64(text).filter(|number| *number < MAX_NUMBER)
}

/// Names a stream: two copies with the same id and offset have the same data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplId([u8; 40]);

impl ReplId {
    pub const NONE: Self = Self([b'0'; 40]);

    pub fn from_random(bytes: [u8; 40]) -> Self {
        Self(bytes.map(|byte| b"0123456789abcdef"[usize::from(byte & 15)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().map(Self).filter(|_| text.iter().all(u8::is_ascii_alphanumeric))
    }
}

impl Default for ReplId {
    fn default() -> Self {
        Self::NONE
    }
}

impl Display for ReplId {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", self.0.escape_ascii())
    }
}

/// One master's time in office. An election starts a term, and a switchover adds a turn to it, so the two never pick
/// the same epoch without hearing of each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub turn: u64,
}

impl Epoch {
    pub fn of_term(term: u64) -> Self {
        Self { term, turn: 0 }
    }

    pub fn next_turn(self) -> Self {
        Self { turn: self.turn + 1, ..self }
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let dot = text.iter().position(|byte| *byte == b'.')?;
        Some(Self { term: number(&text[..dot])?, turn: number(&text[dot + 1..])? })
    }
}

impl FromStr for Epoch {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        Self::parse(text.as_bytes()).ok_or(())
    }
}

impl Display for Epoch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", self.term, self.turn)
    }
}

/// What is stored with the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub epoch: Epoch,
    pub replid: ReplId,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
}

impl Position {
    const ANNOTATION: &str = "#REPL:";

    /// The line for an AOF, where Redis skips it. It leaves out the id and epoch if they are those of `previous`.
    pub fn annotation(&self, previous: Option<&Self>) -> String {
        let Self { epoch, replid, offset, db } = self;
        if previous.is_some_and(|previous| (previous.epoch, previous.replid) == (*epoch, *replid)) {
            format!("{}{offset}:{db}\r\n", Self::ANNOTATION)
        } else {
            format!("{}{offset}:{db}:{replid}:{epoch}\r\n", Self::ANNOTATION)
        }
    }

    /// Nothing if the line is some other annotation.
    pub fn of_annotation(line: &[u8], previous: Option<&Self>) -> Option<Self> {
        let mut parts = line.strip_prefix(Self::ANNOTATION.as_bytes())?.trim_ascii_end().split(|byte| *byte == b':');
        let (offset, db) = (number(parts.next()?)?, number(parts.next()?)? as usize);
        match parts.next() {
            None => Some(Self { offset, db, ..*previous? }),
            Some(replid) => {
                Some(Self { offset, db, replid: ReplId::parse(replid)?, epoch: Epoch::parse(parts.next()?)? })
            }
        }
    }

    /// An RDB's auxiliary fields. All but the epoch are Redis's.
    pub fn aux(&self) -> [(&'static str, String); 4] {
        [
            ("repl-stream-db", self.db.to_string()),
            ("repl-id", self.replid.to_string()),
            ("repl-offset", self.offset.to_string()),
            ("redoubt-epoch", self.epoch.to_string()),
        ]
    }

    /// Takes in one of an RDB's auxiliary fields, if it is one of [`Position::aux`].
    pub fn read_aux(&mut self, name: &[u8], value: &[u8]) {
        match name {
            b"repl-stream-db" => self.db = number(value).unwrap_or(0) as usize,
            b"repl-id" => self.replid = ReplId::parse(value).unwrap_or_default(),
            b"repl-offset" => self.offset = number(value).unwrap_or(0),
            b"redoubt-epoch" => self.epoch = Epoch::parse(value).unwrap_or_default(),
            _ => {}
        }
    }
}

/// The stream that a copy follows, and the one that it branched from.
#[derive(Clone, Debug, Default)]
pub struct History {
    pub replid: ReplId,
    /// The earlier stream, and the last offset that the two share.
    pub earlier: Option<(ReplId, u64)>,
    pub epoch: Epoch,
}

impl History {
    /// Goes on under another id from `offset`.
    pub fn branch(&mut self, replid: ReplId, offset: u64) {
        self.earlier = Some((std::mem::replace(&mut self.replid, replid), offset));
    }

    /// Whether a copy at `offset` of the stream `replid` has a beginning of this one.
    pub fn includes(&self, replid: ReplId, offset: u64) -> bool {
        replid == self.replid || self.earlier.is_some_and(|(earlier, last)| replid == earlier && offset <= last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_reads_back_from_annotations_and_from_aux_fields() {
        let first = Position { epoch: Epoch { term: 3, turn: 1 }, replid: ReplId([b'a'; 40]), offset: 70, db: 2 };
        let second = Position { offset: 99, db: 0, ..first };
        assert_eq!(first.annotation(None), format!("#REPL:70:2:{}:3.1\r\n", "a".repeat(40)));
        assert_eq!(second.annotation(Some(&first)), "#REPL:99:0\r\n");
        assert_eq!(Position::of_annotation(first.annotation(None).as_bytes(), None), Some(first));
        assert_eq!(Position::of_annotation(b"#REPL:99:0\r\n", Some(&first)), Some(second));
        for line in ["#REPL:99:0\r\n", "#TS:1\r\n", "#REPL:1:0:short:1.0\r\n", "#REPL:99999999999999999999:0"] {
            assert_eq!(Position::of_annotation(line.as_bytes(), None), None, "{line}");
        }
        let mut read = Position::default();
        first.aux().iter().for_each(|(name, value)| read.read_aux(name.as_bytes(), value.as_bytes()));
        assert_eq!(read, first);
    }

    #[test]
    fn a_branch_includes_the_earlier_stream_only_up_to_where_it_left() {
        let [old, new] = [b'a', b'b'].map(|digit| ReplId([digit; 40]));
        let mut history = History { replid: old, ..History::default() };
        history.branch(new, 50);
        assert!(history.includes(old, 50) && history.includes(new, 70) && !history.includes(old, 51));
    }
}
