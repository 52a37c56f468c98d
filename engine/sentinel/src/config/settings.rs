//! The settings of a sentinel and of each master, as directives and commands both read and write them.

use std::collections::BTreeMap;

use redoubt_base::Millis;

use super::Line;
use crate::terms::{Address, MAX_PERIOD, host, number};

pub enum Refusal {
    Unknown,
    /// Says what a good value is.
    Value(&'static str),
    /// Says why no value would do.
    Unsupported(&'static str),
}

const NO_SCRIPTS: Refusal = Refusal::Unsupported("Redoubt runs no scripts; subscribe to the events instead");

pub fn yes_or_no(value: &[u8]) -> Result<bool, Refusal> {
    match &value.to_ascii_lowercase()[..] {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err(Refusal::Value("yes or no")),
    }
}

fn count(value: &[u8]) -> Result<usize, Refusal> {
    number(value, 1, i32::MAX.into()).map(|count| count as usize).ok_or(Refusal::Value("a number of 1 or more"))
}

fn period(value: &[u8], least: Millis) -> Result<Millis, Refusal> {
    number(value, least, MAX_PERIOD).ok_or(Refusal::Value("a positive number of milliseconds"))
}

#[derive(Clone, PartialEq, Eq)]
pub struct Settings {
    pub quorum: usize,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: usize,
    pub reboot_down_after: Millis,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    /// By the original name in upper case.
    renames: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Settings {
    pub fn new(quorum: usize, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            user: Vec::new(),
            password: Vec::new(),
            renames: BTreeMap::new(),
        }
    }

    pub fn value_count(name: &[u8]) -> usize {
        if name.eq_ignore_ascii_case(b"rename-command") { 2 } else { 1 }
    }

    pub fn set(&mut self, name: &[u8], values: &[impl AsRef<[u8]>], is_managed: bool) -> Result<(), Refusal> {
        let (values, before): (Vec<_>, _) = (values.iter().map(AsRef::as_ref).collect(), self.classic_part());
        match (&name.to_ascii_lowercase()[..], &values[..]) {
            (b"quorum", [value]) => self.quorum = count(value)?,
            (b"down-after-milliseconds", [value]) => self.down_after = period(value, 1)?,
            (b"failover-timeout", [value]) => self.failover_timeout = period(value, 1)?,
            (b"parallel-syncs", [value]) => self.parallel_syncs = count(value)?,
            (b"master-reboot-down-after-period", [value]) => self.reboot_down_after = period(value, 0)?,
            (b"auth-user" | b"auth-pass", [[]]) if is_managed => return Err(Refusal::Value("some text")),
            (b"auth-user", [value]) => self.user = value.to_vec(),
            (b"auth-pass", [value]) => self.password = value.to_vec(),
            (b"rename-command", [[], _] | [_, []]) => return Err(Refusal::Value("the names of commands")),
            (b"rename-command", [old, new]) if old.eq_ignore_ascii_case(new) => {
                self.renames.remove(&old.to_ascii_uppercase());
            }
            (b"rename-command", [old, new]) => _ = self.renames.insert(old.to_ascii_uppercase(), new.to_vec()),
            (b"notification-script" | b"client-reconfig-script", _) => return Err(NO_SCRIPTS),
            _ => return Err(Refusal::Unknown),
        }
        if is_managed && self.classic_part() != before {
            return Err(Refusal::Unsupported("it does not apply to a managed master"));
        }
        Ok(())
    }

    fn classic_part(&self) -> (Millis, usize, Millis, usize) {
        (self.failover_timeout, self.parallel_syncs, self.reboot_down_after, self.renames.len())
    }

    /// What the servers call a command, which is given in upper case.
    pub fn command<'a>(&'a self, name: &'a str) -> &'a [u8] {
        self.renames.get(name.as_bytes()).map_or(name.as_bytes(), Vec::as_slice)
    }

    /// The directives for what is not at its default, but for the quorum.
    pub fn lines(&self, master: &str) -> Vec<Line> {
        let values = |settings: &Self| {
            let text = |number: i64| number.to_string().into_bytes();
            [
                ("down-after-milliseconds", text(settings.down_after)),
                ("failover-timeout", text(settings.failover_timeout)),
                ("parallel-syncs", text(settings.parallel_syncs as i64)),
                ("master-reboot-down-after-period", text(settings.reboot_down_after)),
                ("auth-user", settings.user.clone()),
                ("auth-pass", settings.password.clone()),
            ]
        };
        let defaults = values(&Self::new(0, &Timing::default()));
        let changed = values(self).into_iter().filter(|value| !defaults.contains(value));
        let renames = self
            .renames
            .iter()
            .map(|(old, new)| vec!["rename-command".into(), master.into(), old.clone(), new.clone()]);
        changed.map(|(name, value)| vec![name.into(), master.into(), value]).chain(renames).collect()
    }
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Globals {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: String,
    pub announce_port: u16,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

impl Globals {
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        match &name.to_ascii_lowercase()[..] {
            b"resolve-hostnames" => self.resolve_hostnames = yes_or_no(value)?,
            b"announce-hostnames" => self.announce_hostnames = yes_or_no(value)?,
            b"announce-ip" if value.is_empty() => self.announce_ip.clear(),
            b"announce-ip" => self.announce_ip = host(value).ok_or(Refusal::Value("an IP address or a name"))?,
            b"announce-port" => self.announce_port = number(value, 0, 65535).ok_or(Refusal::Value("a port"))? as u16,
            b"sentinel-user" => self.user = value.to_vec(),
            b"sentinel-pass" => self.password = value.to_vec(),
            b"deny-scripts-reconfig" if yes_or_no(value)? => {}
            b"deny-scripts-reconfig" => return Err(NO_SCRIPTS),
            _ => return Err(Refusal::Unknown),
        }
        Ok(())
    }

    pub fn values(&self) -> [(&'static str, Vec<u8>); 6] {
        let word = |is_on| if is_on { "yes" } else { "no" }.into();
        [
            ("resolve-hostnames", word(self.resolve_hostnames)),
            ("announce-hostnames", word(self.announce_hostnames)),
            ("announce-ip", self.announce_ip.clone().into()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", self.user.clone()),
            ("sentinel-pass", self.password.clone()),
        ]
    }

    pub fn lines(&self) -> Vec<Line> {
        let defaults = Self::default().values();
        let changed = self.values().into_iter().filter(|value| !defaults.contains(value));
        changed.map(|(name, value)| vec![name.into(), value]).collect()
    }

    pub fn name(&self, port: u16) -> Address {
        Address { host: self.announce_ip.clone(), port: if self.announce_port > 0 { self.announce_port } else { port } }
    }

    pub fn admit(&self, address: Address) -> Result<Address, &'static str> {
        let is_usable = self.resolve_hostnames || address.is_ip();
        is_usable.then_some(address).ok_or("Invalid IP address or hostname specified")
    }
}

/// The periods of classic watching, in milliseconds, which SENTINEL DEBUG changes.
#[derive(Clone)]
pub struct Timing {
    pub info: Millis,
    pub ping: Millis,
    pub ask: Millis,
    pub publish: Millis,
    pub default_down_after: Millis,
    pub default_failover_timeout: Millis,
    pub tilt_trigger: Millis,
    pub tilt_period: Millis,
    pub move_timeout: Millis,
    pub min_link_age: Millis,
    pub election_timeout: Millis,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            info: 10_000,
            ping: 1000,
            ask: 1000,
            publish: 2000,
            default_down_after: 30_000,
            default_failover_timeout: 180_000,
            tilt_trigger: 2000,
            tilt_period: 30_000,
            move_timeout: 10_000,
            min_link_age: 15_000,
            election_timeout: 10_000,
        }
    }
}

impl Timing {
    pub fn by_name(&mut self) -> [(&'static str, &mut Millis); 11] {
        [
            ("INFO-PERIOD", &mut self.info),
            ("PING-PERIOD", &mut self.ping),
            ("ASK-PERIOD", &mut self.ask),
            ("PUBLISH-PERIOD", &mut self.publish),
            ("DEFAULT-DOWN-AFTER", &mut self.default_down_after),
            ("DEFAULT-FAILOVER-TIMEOUT", &mut self.default_failover_timeout),
            ("TILT-TRIGGER", &mut self.tilt_trigger),
            ("TILT-PERIOD", &mut self.tilt_period),
            ("SLAVE-RECONF-TIMEOUT", &mut self.move_timeout),
            ("MIN-LINK-RECONNECT-PERIOD", &mut self.min_link_age),
            ("ELECTION-TIMEOUT", &mut self.election_timeout),
        ]
    }
}
