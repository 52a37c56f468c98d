//! The shards and members of a managed cluster, as its operator last gave them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::{self, Display},
};

use crate::{
    MAX_NODES,
    card::{is_word, number},
};

/// Who decides failover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Authority {
    Operator,
    Cluster,
}

impl Authority {
    pub fn name(self) -> &'static str {
        ["operator", "cluster"][self as usize]
    }

    pub fn named(name: &str) -> Option<Self> {
        [Self::Operator, Self::Cluster].into_iter().find(|known| known.name().eq_ignore_ascii_case(name))
    }
}

/// Of two, the greater holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Roster {
    pub generation: u64,
    pub authority: Authority,
    /// The members that have no vote.
    pub absent: BTreeSet<String>,
    pub shards: BTreeMap<String, BTreeSet<String>>,
}

impl Roster {
    /// Each member's shard and name.
    pub fn members(&self) -> impl Iterator<Item = (&str, &str)> {
        self.shards.iter().flat_map(|(shard, names)| names.iter().map(move |name| (shard.as_str(), name.as_str())))
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let names: BTreeSet<_> = self.members().map(|(_, name)| name).collect();
        let is_name = |text: &str| is_word(text) && !text.is_empty();
        let faults = [
            (names.len() > MAX_NODES, format!("a cluster has at most {MAX_NODES} members")),
            (names.len() < self.members().count(), "a member is in two shards".into()),
            (self.shards.values().any(BTreeSet::is_empty), "a shard has no member".into()),
            (!self.shards.keys().all(|shard| is_name(shard)), "a shard's name is one word, with no ',' or '='".into()),
            (
                !names.iter().all(|name| is_name(name) && address_in(name).is_some()),
                "a member's name is host:port".into(),
            ),
            (!self.absent.iter().all(|name| names.contains(name.as_str())), "an absent member is in no shard".into()),
            (self.absent.len() == names.len(), "no member is left to vote".into()),
        ];
        faults.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(()), |(_, fault)| Err(fault))
    }

    pub(crate) fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let (generation, authority) = (number(words.next()?)?, Authority::named(words.next()?)?);
        let mut lists = words.map(|word| {
            let (title, names) = word.split_once('=')?;
            Some((title.to_owned(), names.split_terminator(',').map(String::from).collect()))
        });
        let roster = Self { generation, authority, absent: lists.next()??.1, shards: lists.collect::<Option<_>>()? };
        roster.check().ok().map(|()| roster)
    }
}

pub(crate) fn address_in(name: &str) -> Option<(&str, u16)> {
    let (host, port) = name.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
    Some((host, port.parse().ok()?))
}

impl Display for Roster {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let joined = |names: &BTreeSet<String>| names.iter().map(String::as_str).collect::<Vec<_>>().join(",");
        write!(out, "{} {} absent={}", self.generation, self.authority.name(), joined(&self.absent))?;
        self.shards.iter().try_for_each(|(shard, names)| write!(out, " {shard}={}", joined(names)))
    }
}
