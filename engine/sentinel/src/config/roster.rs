//! Who the members and the other sentinels of a managed master are.

use super::{Globals, shown};
use crate::{
    group::{MAX_PEERS, MAX_SERVERS},
    terms::{Address, number},
};

#[derive(Clone)]
pub struct Roster {
    pub members: Vec<Address>,
    pub sentinels: Vec<Address>,
}

impl Roster {
    /// Reads `MEMBERS count host:port... SENTINELS count host:port...`, leaving this sentinel out.
    pub fn parse(mut words: &[impl AsRef<[u8]>], globals: &Globals, port: u16) -> Result<Self, String> {
        let mut list = |keyword: &str, least, most: usize| {
            let usage = || format!("expected {keyword}, a count from {least} to {most}, and as many of host:port");
            let [given, count] = words.split_off(..2).ok_or_else(usage)? else { return Err(usage()) };
            let is_keyword = given.as_ref().eq_ignore_ascii_case(keyword.as_bytes());
            let count = number(count.as_ref(), least, most as i64).filter(|_| is_keyword).ok_or_else(usage)?;
            let mut addresses = Vec::new();
            for name in words.split_off(..count as usize).ok_or_else(usage)?.iter().map(AsRef::as_ref) {
                let refusal = |cause| format!("'{}' {cause}", shown(name));
                let address = Address::parse(name).ok_or_else(|| refusal("is not host:port"))?;
                if addresses.contains(&address) {
                    return Err(refusal("is listed twice"));
                }
                addresses.push(globals.admit(address).map_err(|_| refusal("needs resolve-hostnames"))?);
            }
            Ok(addresses)
        };
        let (members, mut sentinels) = (list("MEMBERS", 1, MAX_SERVERS - 1)?, list("SENTINELS", 0, MAX_PEERS)?);
        sentinels.retain(|address| *address != globals.name(port));
        if words.is_empty() { Ok(Self { members, sentinels }) } else { Err("there are more names than counted".into()) }
    }

    pub fn words(&self) -> Vec<String> {
        let list = |keyword: &str, addresses: &[Address]| {
            let names = addresses.iter().map(Address::to_string);
            [keyword.into(), addresses.len().to_string()].into_iter().chain(names).collect::<Vec<_>>()
        };
        [list("MEMBERS", &self.members), list("SENTINELS", &self.sentinels)].concat()
    }

    /// One word, equal for rosters that list the same.
    pub fn summary(mut self) -> String {
        self.members.sort();
        self.sentinels.sort();
        self.words().join(",")
    }
}
