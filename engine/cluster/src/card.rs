//! What a node says of itself, and its one line of text.

use std::{
    fmt::{self, Debug, Display},
    str::FromStr,
};

use sha2::{Digest, Sha256};

/// Versions, terms and generations stay below this, so that they can always be raised.
const MAX_NUMBER: u64 = 1 << 60;
/// The highest of them that is taken as a start to count on from.
pub const MAX_GIVEN_NUMBER: u64 = MAX_NUMBER / 2;
const MAX_WORD_BYTES: usize = 262;

pub(crate) fn number(text: &str) -> Option<u64> {
    text.parse().ok().filter(|number| *number < MAX_NUMBER)
}

/// Whether a name or an address can stand in a line of text, of ours or of CLUSTER NODES.
pub fn is_word(text: &str) -> bool {
    text.len() <= MAX_WORD_BYTES
        && text != "-"
        && text.bytes().all(|byte| byte.is_ascii_graphic() && !b",=".contains(&byte))
}

pub(crate) fn digest(text: &str) -> u64 {
    Sha256::digest(text).iter().take(8).fold(0, |sum, byte| sum << 8 | u64::from(*byte))
}

/// Of a node or a shard.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id([u8; 20]);

impl Id {
    pub fn of_member(name: &str) -> Self {
        Self::hashed("member ", name)
    }

    pub fn of_shard(name: &str) -> Self {
        Self::hashed("shard ", name)
    }

    pub(crate) fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.u8(..)))
    }

    fn hashed(kind: &str, name: &str) -> Self {
        let hash = Sha256::new().chain_update(kind).chain_update(name).finalize();
        Self(std::array::from_fn(|index| hash[index]))
    }
}

impl Display for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let digit = |index: usize| b"0123456789abcdef"[usize::from(self.0[index / 2] >> (4 - index % 2 * 4) & 15)];
        out.write_str(str::from_utf8(&std::array::from_fn::<_, 40, _>(digit)).or(Err(fmt::Error))?)
    }
}

impl Debug for Id {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Display::fmt(self, out)
    }
}

impl FromStr for Id {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (mut id, digits): (_, &[u8; 40]) = (Self::default(), text.as_bytes().try_into().or(Err(()))?);
        for (index, digit) in digits.iter().enumerate() {
            id.0[index / 2] = id.0[index / 2] << 4 | char::from(*digit).to_digit(16).ok_or(())? as u8;
        }
        Ok(id)
    }
}

/// Writes a dash for nothing.
pub(crate) struct Optional<T>(pub Option<T>);

impl<T: Display> Display for Optional<T> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(out),
            None => out.write_str("-"),
        }
    }
}

pub(crate) fn optional<T: FromStr>(text: &str) -> Option<Option<T>> {
    if text == "-" { Some(None) } else { text.parse().ok().map(Some) }
}

/// A member's epoch. In a cluster that is not managed the term is Redis's config epoch, and the turn is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub turn: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
    #[default]
    Fenced,
}

const ROLES: [(Role, &str); 3] = [(Role::Master, "master"), (Role::Replica, "replica"), (Role::Fenced, "fenced")];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Card {
    pub id: Id,
    /// 0 for a node that has not been heard of.
    pub version: u64,
    pub shard: Id,
    /// Empty until it is known.
    pub ip: String,
    pub port: u16,
    pub hostname: String,
    pub nodename: String,
    pub role: Role,
    /// The master of its epoch. For a member that is fenced it may be the member itself.
    pub master: Option<Id>,
    pub epoch: Epoch,
    /// The highest term that it knows to have been begun in its shard.
    pub promised: u64,
    /// It is loading or stopping.
    pub is_busy: bool,
    pub is_switching: bool,
    /// It is asking for votes, or running an election.
    pub is_electing: bool,
    pub is_never_promoted: bool,
    /// It may hand slots over that one of its replicas does not know of.
    pub is_deciding: bool,
}

impl Card {
    /// For the log.
    pub(crate) fn label(&self) -> String {
        if self.nodename.is_empty() { format!("{}:{}", self.ip, self.port) } else { self.nodename.clone() }
    }

    /// Words that a later release adds at the end are passed over.
    pub(crate) fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let [id, version, shard, ip, port, hostname, nodename, role, master, term, turn, promised, flags] =
            std::array::from_fn(|_| words.next().unwrap_or_default());
        let word = |text| Some(optional::<String>(text)?.unwrap_or_default()).filter(|text| is_word(text));
        Some(Self {
            id: id.parse().ok()?,
            version: number(version)?,
            shard: shard.parse().ok()?,
            ip: word(ip)?,
            port: port.parse().ok()?,
            hostname: word(hostname)?,
            nodename: word(nodename)?,
            role: ROLES.iter().find(|(_, name)| *name == role)?.0,
            master: optional(master)?,
            epoch: Epoch { term: number(term)?, turn: number(turn)? },
            promised: number(promised)?,
            is_busy: flags.strip_prefix('+')?.contains('b'),
            is_switching: flags.contains('s'),
            is_electing: flags.contains('e'),
            is_never_promoted: flags.contains('n'),
            is_deciding: flags.contains('d'),
        })
    }
}

impl Display for Card {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { id, version, shard, port, promised, epoch: Epoch { term, turn }, .. } = self;
        let [ip, hostname, nodename] =
            [&self.ip, &self.hostname, &self.nodename].map(|text| Optional(Some(text).filter(|text| !text.is_empty())));
        let (role, master) = (ROLES[self.role as usize].1, Optional(self.master));
        write!(
            out,
            "{id} {version} {shard} {ip} {port} {hostname} {nodename} {role} {master} {term} {turn} {promised} +"
        )?;
        let flags = [
            (self.is_busy, "b"),
            (self.is_switching, "s"),
            (self.is_electing, "e"),
            (self.is_never_promoted, "n"),
            (self.is_deciding, "d"),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, letter)| out.write_str(letter))
    }
}
