//! The servers that are known: the seeds, and those that any server has named.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    ops::{Index, IndexMut},
};

use redoubt_base::Millis;
use redoubt_node::shared::{Addresses, split_name};

use super::report::Report;
use crate::parcel::{Id, Profile};

const MAX_SERVERS: usize = 4096;
/// A server that has left a poll unanswered for so many milliseconds gets no new request.
pub const SILENCE_MILLIS: Millis = 1000;

/// The links of one profile that no client has to itself.
#[derive(Default)]
pub struct Pool {
    pub shared: Option<Id>,
    pub spare: Vec<Id>,
}

pub struct Server {
    /// `host:port`, or empty once it is forgotten.
    pub name: String,
    /// Where its lookout was last dialled.
    pub address: SocketAddr,
    pub lookout: Option<Id>,
    pub pools: BTreeMap<Profile, Pool>,
    pub report: Option<Report>,
    /// The report came on the present lookout.
    pub has_reported: bool,
    /// The routes have the slots of its report.
    pub is_open: bool,
    /// Its report was accepted, and it has neither taken that back nor gone.
    pub is_incumbent: bool,
    /// The same server under another name.
    pub alias_of: Option<usize>,
    /// When the poll that is unanswered was sent.
    pub asked: Option<Millis>,
    /// When its last poll was answered, or its last lookout failed.
    pub tried: Millis,
    pub heard: Millis,
    /// When it was last named.
    pub listed: Millis,
    /// Of lookouts, in a row.
    pub failures: usize,
    pub has_looked_up: bool,
    pub problem: Option<String>,
}

impl Server {
    pub fn host_and_port(&self) -> (&str, u16) {
        split_name(&self.name).unwrap_or_default()
    }

    pub fn is_silent(&self, now: Millis) -> bool {
        self.asked.is_some_and(|asked| now - asked.max(self.heard) >= SILENCE_MILLIS)
    }

    pub fn answers(&self, now: Millis) -> bool {
        self.has_reported && !self.is_silent(now)
    }
}

pub struct Servers {
    all: Vec<Server>,
    by_name: BTreeMap<String, usize>,
    pub addresses: Addresses,
    /// That of each shard's last master.
    lineages: BTreeMap<String, String>,
    /// How often a master has been replaced in a way that can lose writes.
    pub failovers: u64,
    /// It rises whenever a server turns out to have other slots than it had.
    pub layout: u64,
}

impl Servers {
    pub fn new() -> Self {
        let (all, by_name, addresses, lineages) = Default::default();
        Self { all, by_name, addresses, lineages, failovers: 0, layout: 0 }
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Server)> {
        self.all.iter().enumerate().filter(|(_, server)| !server.name.is_empty())
    }

    pub fn find_open(&self, name: &str) -> Option<usize> {
        let index = *self.by_name.get(name)?;
        Some(self[index].alias_of.unwrap_or(index)).filter(|index| self[*index].is_open)
    }

    /// Notes that a server has been named. Says whether it is new.
    pub fn list(&mut self, name: &str, now: Millis) -> bool {
        if let Some(&index) = self.by_name.get(name) {
            self[index].listed = now;
            return false;
        }
        if split_name(name).is_none_or(|(_, port)| port == 0) || self.len() == MAX_SERVERS {
            return false;
        }
        let server = Server {
            name: name.into(),
            address: (Ipv4Addr::UNSPECIFIED, 0).into(),
            lookout: None,
            pools: BTreeMap::new(),
            report: None,
            has_reported: false,
            is_open: false,
            is_incumbent: false,
            alias_of: None,
            asked: None,
            tried: now,
            heard: now,
            listed: now,
            failures: 0,
            has_looked_up: false,
            problem: None,
        };
        let index = self.all.iter().position(|server| server.name.is_empty()).unwrap_or(self.all.len());
        self.all.splice(index..self.all.len().min(index + 1), [server]);
        self.by_name.insert(name.into(), index);
        true
    }

    /// It must have no links.
    pub fn forget(&mut self, index: usize) {
        self.by_name.remove(&std::mem::take(&mut self.all[index].name));
    }

    pub fn note_master(&mut self, report: &Report) {
        let earlier = self.lineages.insert(report.shard.clone(), report.lineage().into());
        self.failovers += u64::from(earlier.is_some_and(|earlier| earlier != report.lineage()));
    }
}

impl Index<usize> for Servers {
    type Output = Server;

    #[inline]
    fn index(&self, index: usize) -> &Server {
        &self.all[index]
    }
}

impl IndexMut<usize> for Servers {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut Server {
        &mut self.all[index]
    }
}
