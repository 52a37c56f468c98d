//! Where hosts are: what DNS last said, and what has worked or been hinted.

use std::{
    collections::BTreeMap,
    io,
    net::IpAddr,
    sync::mpsc::{Receiver, Sender, channel},
};

use super::{Login, Target};
use crate::Host;

/// How many hosts are remembered, and how many addresses for each.
const MAX_HOSTS: usize = 4096;
const MAX_ADDRESSES: usize = 8;

type Answer = (String, io::Result<Vec<IpAddr>>);

#[derive(Default)]
struct Entry {
    /// The likeliest first. Any may have gone to another server since.
    remembered: Vec<IpAddr>,
    resolved: Vec<IpAddr>,
    hinted: Option<IpAddr>,
    failure: Option<String>,
    is_pending: bool,
}

impl Entry {
    fn remember(&mut self, address: IpAddr) {
        self.remembered.retain(|other| *other != address);
        self.remembered.insert(0, address);
        self.remembered.truncate(MAX_ADDRESSES);
    }
}

pub struct Addresses {
    hosts: BTreeMap<String, Entry>,
    pending: usize,
    answers: (Sender<Answer>, Receiver<Answer>),
}

impl Default for Addresses {
    fn default() -> Self {
        Self { hosts: BTreeMap::new(), pending: 0, answers: channel() }
    }
}

impl Addresses {
    #[inline]
    pub fn is_looking_up(&self) -> bool {
        self.pending > 0
    }

    pub fn is_pending(&self, name: &str) -> bool {
        self.hosts.get(name).is_some_and(|entry| entry.is_pending)
    }

    pub fn failure(&self, name: &str) -> String {
        let cause = self.hosts.get(name).and_then(|entry| entry.failure.as_deref());
        format!("cannot resolve {name}: {}", cause.unwrap_or("it has no address"))
    }

    /// Where to dial, in order. Only a link that will check whom it has reached may go by memory.
    pub fn candidates(&self, target: &Target) -> impl Iterator<Item = IpAddr> {
        let known = self.hosts.get(&target.host).map_or(&[][..], |entry| match target.login {
            Login::Proven { .. } => &entry.remembered,
            _ if entry.is_pending => &[],
            _ => &entry.resolved,
        });
        target.host.parse().ok().into_iter().chain(known.iter().copied())
    }

    /// One lookup at a time runs for each name.
    pub fn look_up(&mut self, name: &str, host: &mut dyn Host) {
        if self.entry(name).is_some_and(|entry| !std::mem::replace(&mut entry.is_pending, true)) {
            let (answers, asked) = (self.answers.0.clone(), name.to_owned());
            self.pending += 1;
            host.resolve(name, Box::new(move |answer| _ = answers.send((asked, answer))));
        }
    }

    /// Takes in the answers that have come, and gives their names.
    pub fn collect(&mut self) -> Vec<String> {
        let mut names = Vec::new();
        for (name, answer) in self.answers.1.try_iter() {
            let entry = self.hosts.entry(name.clone()).or_default();
            (self.pending, entry.is_pending) = (self.pending - 1, false);
            entry.failure = answer.as_ref().err().map(io::Error::to_string);
            let mut resolved = answer.unwrap_or_default();
            resolved.sort_by_key(IpAddr::is_ipv6);
            resolved.truncate(MAX_ADDRESSES);
            // An address that is known already may be what a cache has kept, and is no better for being repeated.
            for address in resolved.iter().rev() {
                if !entry.remembered.contains(address) {
                    entry.remember(*address);
                }
            }
            entry.resolved = resolved;
            names.push(name);
        }
        names
    }

    /// Says whether that is news.
    pub fn prefer(&mut self, name: &str, address: IpAddr) -> bool {
        self.entry(name).is_some_and(|entry| {
            entry.remember(address);
            entry.hinted.replace(address) != Some(address)
        })
    }

    pub fn add(&mut self, name: &str, address: IpAddr) {
        self.entry(name)
            .filter(|entry| !entry.remembered.contains(&address))
            .into_iter()
            .for_each(|entry| entry.remember(address));
    }

    pub fn demote(&mut self, name: &str, address: IpAddr) {
        if let Some(entry) = self.hosts.get_mut(name) {
            entry.remembered.sort_by_key(|other| *other == address);
        }
    }

    /// Nothing for an address, which needs no finding.
    fn entry(&mut self, name: &str) -> Option<&mut Entry> {
        if self.hosts.len() >= MAX_HOSTS && !self.hosts.contains_key(name) {
            self.hosts.retain(|_, entry| entry.is_pending);
        }
        name.parse::<IpAddr>().is_err().then(|| self.hosts.entry(name.into()).or_default())
    }
}
