//! The bus's one message, which is both ping and pong. It is lines of text, and a line of an unknown kind is passed
//! over, so a later release can add some within the same version.

use std::fmt::{self, Display};

use redoubt_base::Millis;

use crate::{Card, Claims, Id, Roster, card::number};

const HEADER: &str = "redoubt-bus 1";

/// What a ping asks for beside news.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    /// A grant for this many milliseconds.
    Lease(Millis),
    Vote {
        term: u64,
        is_forced: bool,
    },
    /// A replica wants its master's place.
    Yield,
}

/// Enough of a node's knowledge to tell whether another's differs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub cards: u64,
    pub map: u64,
    pub roster: u64,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub card: Card,
    pub offset: u64,
    pub digests: Digests,
    pub suspects: Vec<Id>,
    pub cards: Vec<Card>,
    /// With the milliseconds for which each stays forgotten.
    pub forgotten: Vec<(Id, Millis)>,
    pub map: Option<Claims>,
    pub roster: Option<Roster>,

    /// In a ping. It has no addressee if it is a first meeting.
    pub to: Option<Id>,
    pub may_be_stranger: bool,
    pub wants_cards: bool,
    pub ask: Option<Ask>,

    /// In a pong. The ask is granted; for a vote, with the milliseconds left of the voter's leases.
    pub granted: Option<Millis>,
    /// The highest term promised to the asker's shard.
    pub promised: u64,
    /// The sender is a master with a lease, and is moving no slot to the asker's shard.
    pub is_settled: bool,
    pub knows_asker: bool,
    /// The sender has lost its file, and its map may be an old one.
    pub is_blank: bool,
}

impl Message {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let mut lines = str::from_utf8(bytes).unwrap_or_default().lines();
        if lines.next() != Some(HEADER) {
            return Err(format!("the message does not start with '{HEADER}'"));
        }
        let card = lines.next().and_then(Card::parse).ok_or("the sender's card is damaged")?;
        let mut message = Self { card, ..Self::default() };
        for (kind, rest) in lines.map(|line| line.split_once(' ').unwrap_or((line, ""))) {
            message.read(kind, rest).ok_or_else(|| format!("the message's '{kind}' line is damaged"))?;
        }
        Ok(message)
    }

    fn read(&mut self, kind: &str, rest: &str) -> Option<()> {
        let millis = |text: &str| text.parse::<u32>().ok().map(Millis::from);
        let mut words = rest.split(' ');
        match kind {
            "at" => {
                self.offset = number(words.next()?)?;
                let mut next = || u64::from_str_radix(words.next()?, 16).ok();
                self.digests = Digests { cards: next()?, map: next()?, roster: next()? };
            }
            "suspect" => self.suspects.push(rest.parse().ok()?),
            "card" => self.cards.push(Card::parse(rest)?),
            "forgotten" => self.forgotten.push((words.next()?.parse().ok()?, millis(words.next()?)?)),
            "map" => self.map = Some(Claims::parse(rest)?),
            "roster" => self.roster = Some(Roster::parse(rest)?),
            "to" => self.to = Some(rest.parse().ok()?),
            "meet" => self.may_be_stranger = true,
            "cards?" => self.wants_cards = true,
            "lease?" => self.ask = Some(Ask::Lease(millis(rest)?)),
            "vote?" => {
                self.ask = Some(Ask::Vote { term: number(words.next()?)?, is_forced: words.next()?.parse().ok()? })
            }
            "yield?" => self.ask = Some(Ask::Yield),
            "granted" => self.granted = Some(millis(rest)?),
            "promised" => self.promised = number(rest)?,
            "settled" => self.is_settled = true,
            "known" => self.knows_asker = true,
            "blank" => self.is_blank = true,
            _ => {}
        }
        Some(())
    }
}

impl Display for Message {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Digests { cards, map, roster } = self.digests;
        writeln!(out, "{HEADER}\n{}\nat {} {cards:x} {map:x} {roster:x}", self.card, self.offset)?;
        self.suspects.iter().try_for_each(|id| writeln!(out, "suspect {id}"))?;
        self.cards.iter().try_for_each(|card| writeln!(out, "card {card}"))?;
        self.forgotten.iter().try_for_each(|(id, millis)| writeln!(out, "forgotten {id} {millis}"))?;
        self.map.iter().try_for_each(|map| writeln!(out, "map {map}"))?;
        self.roster.iter().try_for_each(|roster| writeln!(out, "roster {roster}"))?;
        self.to.iter().try_for_each(|id| writeln!(out, "to {id}"))?;
        self.granted.iter().try_for_each(|millis| writeln!(out, "granted {millis}"))?;
        if self.promised > 0 {
            writeln!(out, "promised {}", self.promised)?;
        }
        match self.ask {
            None => {}
            Some(Ask::Lease(millis)) => writeln!(out, "lease? {millis}")?,
            Some(Ask::Vote { term, is_forced }) => writeln!(out, "vote? {term} {is_forced}")?,
            Some(Ask::Yield) => writeln!(out, "yield?")?,
        }
        let flags = [
            (self.may_be_stranger, "meet"),
            (self.wants_cards, "cards?"),
            (self.is_settled, "settled"),
            (self.knows_asker, "known"),
            (self.is_blank, "blank"),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, line)| writeln!(out, "{line}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_reads_and_writes_as_released_and_damage_is_an_error() {
        let (a, b) = ("a".repeat(40), "0b".repeat(20));
        let card = format!("{a} 7 {b} 127.0.0.1 6379 - one replica {b} 4 1 5 +bn");
        let text = format!(
            "redoubt-bus 1\n{card}\nat 9 1 ff 0\nsuspect {b}\ncard {card}\nforgotten {b} 60000\nmap 0-9:2:{b} 11-11:3:-\n\
             roster 3 cluster absent=b:1 s=a:1,b:1\nto {b}\ngranted 5\npromised 6\nvote? 6 true\nmeet\ncards?\nsettled\nknown\n"
        );
        let message = Message::parse(text.as_bytes()).unwrap();
        assert_eq!(message.to_string(), text);
        assert_eq!(Message::parse(format!("{text}later 1\n").as_bytes()), Ok(message));
        assert!(Message::parse(text.replace("bus 1", "bus 2").as_bytes()).is_err());
        let damaged = |at: usize| [&text.as_bytes()[..at], "é".as_bytes(), &text.as_bytes()[at + 1..]].concat();
        assert!((0..text.len()).filter(|at| Message::parse(&damaged(*at)).is_err()).count() > text.len() / 2);
    }
}
