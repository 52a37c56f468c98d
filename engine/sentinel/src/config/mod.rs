//! Reading the `sentinel` directives.

mod roster;
mod settings;
mod state;

use std::collections::BTreeSet;

pub use roster::Roster;
pub use settings::{Globals, Refusal, Settings, Timing};

use crate::{
    group::{MAX_PEERS, MAX_SERVERS},
    sentinel::MAX_WATCHES,
    terms::{self, Address, Epoch, lossy, number},
};

const MAX_NAME_BYTES: usize = 256;

/// The words of a directive, after `sentinel`.
pub type Line = Vec<Vec<u8>>;

/// What it needs of the server's own settings.
pub struct Surroundings {
    pub port: u16,
    /// `requirepass`, which other sentinels are taken to share.
    pub password: Vec<u8>,
}

#[derive(Default)]
pub struct Config {
    pub state_file: Option<Vec<u8>>,
    pub(crate) id: Option<String>,
    pub(crate) current_epoch: u64,
    pub(crate) globals: Globals,
    pub(crate) watches: Vec<WatchConfig>,
    pub(crate) configured: Option<BTreeSet<Line>>,
    port: u16,
}

pub struct WatchConfig {
    pub name: String,
    pub is_managed: bool,
    pub settings: Settings,
    pub master: Address,
    /// They include the one that `monitor` names.
    pub servers: Vec<Address>,
    /// Each with its id, or with none. This sentinel is not among them.
    pub sentinels: Vec<(Address, String)>,
    pub epoch: Epoch,
    /// The last term that it voted in, if it remembers.
    pub voted: Option<u64>,
    /// The [`Roster::summary`] of the config file.
    pub configured_roster: String,
}

impl WatchConfig {
    pub fn new(name: &[u8], master: Address, settings: Settings) -> Result<Self, String> {
        let is_unfit = |letter: char| letter.is_whitespace() || letter.is_control() || letter == ',';
        let name = str::from_utf8(name)
            .ok()
            .filter(|name| (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(is_unfit))
            .ok_or_else(|| {
                format!("A master's name is 1 to {MAX_NAME_BYTES} bytes of UTF-8 without spaces, commas or controls")
            })?;
        Ok(Self {
            name: name.into(),
            is_managed: false,
            settings,
            servers: vec![master.clone()],
            master,
            sentinels: Vec::new(),
            epoch: Epoch::default(),
            voted: None,
            configured_roster: String::new(),
        })
    }

    fn roster(&self) -> Roster {
        let sentinels = self.sentinels.iter().map(|(address, _)| address.clone()).collect();
        Roster { members: self.servers.clone(), sentinels }
    }
}

/// Directives apply in this order, whatever theirs is: the sentinel's own, `monitor`, `managed`, the rest.
fn phase(line: &Line) -> u8 {
    match &line.first().map(|word| word.to_ascii_lowercase()).unwrap_or_default()[..] {
        b"resolve-hostnames" => 0,
        b"monitor" => 1,
        b"managed" => 2,
        _ if line.len() <= 2 => 0,
        _ => 3,
    }
}

fn explain(refusal: Refusal) -> String {
    match refusal {
        Refusal::Unknown => "unknown directive, or the wrong number of values".into(),
        Refusal::Value(wanted) => format!("it takes {wanted}"),
        Refusal::Unsupported(cause) => cause.into(),
    }
}

impl Config {
    /// `port` is the one that it listens on. A failure gives the index of the line, and a cause that shows no value.
    pub fn parse(lines: &[Line], port: u16) -> Result<Self, (usize, String)> {
        let mut config = Self { port, ..Self::default() };
        config.apply_all(lines.iter().enumerate())?;
        for watch in &mut config.watches {
            watch.configured_roster = watch.roster().summary();
        }
        config.configured = config.state_file.is_some().then(|| config.implied_lines());
        Ok(config)
    }

    fn apply_all<'a>(&mut self, lines: impl Iterator<Item = (usize, &'a Line)>) -> Result<(), (usize, String)> {
        let mut lines: Vec<_> = lines.collect();
        lines.sort_by_key(|(_, line)| phase(line));
        let failure = |index, line: &Line, cause| {
            (index, format!("{}: {cause}", line.first().map(Vec::as_slice).unwrap_or_default().escape_ascii()))
        };
        for &(index, line) in &lines {
            self.apply(line).map_err(|cause| failure(index, line, cause))?;
        }
        let mut managed = lines.iter().filter(|(_, line)| phase(line) == 2);
        managed.try_for_each(|&(index, line)| self.check_managed(&line[1]).map_err(|cause| failure(index, line, cause)))
    }

    fn check_managed(&self, name: &[u8]) -> Result<(), String> {
        let Some(watch) = self.watches.iter().find(|watch| watch.name.as_bytes() == name && watch.is_managed) else {
            return Ok(());
        };
        let needs = [
            ("announce-ip", self.globals.announce_ip.as_bytes()),
            ("auth-user", &watch.settings.user),
            ("auth-pass", &watch.settings.password),
            ("sentinel-user", &self.globals.user),
            ("sentinel-pass", &self.globals.password),
        ];
        let missing = needs.into_iter().find(|(_, value)| value.is_empty());
        missing.map_or(Ok(()), |(directive, _)| Err(format!("a managed master needs 'sentinel {directive}'")))
    }

    fn address(&self, host: &[u8], port: &[u8]) -> Result<Address, String> {
        let admitted = self.globals.admit(Address::new(host, port)?);
        admitted.map_err(|_| "the host is no IP address; a name needs 'sentinel resolve-hostnames yes'".into())
    }

    fn apply(&mut self, line: &Line) -> Result<(), String> {
        let Some((directive, values)) = line.split_first() else { return Err(explain(Refusal::Unknown)) };
        match (&directive.to_ascii_lowercase()[..], values) {
            (b"myid", [id]) => self.id = Some(terms::id(id).ok_or("it takes 40 characters")?),
            (b"current-epoch", [epoch]) => self.raise_epoch(terms::term(epoch).ok_or("it takes a number")?),
            (b"state-file", [path]) => self.state_file = Some(path.clone()).filter(|path| !path.is_empty()),
            (b"monitor", [name, host, port, quorum]) => {
                let quorum = number(quorum, 1, i32::MAX.into()).ok_or("Quorum must be 1 or greater.")?;
                let settings = Settings::new(quorum as usize, &Timing::default());
                let watch = WatchConfig::new(name, self.address(host, port)?, settings)?;
                check_room(self.watches.iter().map(|watch| &watch.name), &watch.name)?;
                self.watches.push(watch);
            }
            (b"monitor", _) => return Err("it takes a name, a host, a port and a quorum".into()),
            (_, [value]) => self.globals.set(directive, value).map_err(explain)?,
            (directive, [name, values @ ..]) => {
                let index = self.watches.iter().position(|watch| watch.name.as_bytes() == name);
                self.apply_to(index.ok_or("no 'sentinel monitor' has that name")?, directive, values)?;
            }
            _ => return Err(explain(Refusal::Unknown)),
        }
        Ok(())
    }

    fn raise_epoch(&mut self, epoch: u64) {
        self.current_epoch = self.current_epoch.max(epoch);
    }

    fn apply_to(&mut self, index: usize, directive: &[u8], values: &[Vec<u8>]) -> Result<(), String> {
        let address = if let [host, port, ..] = values { self.address(host, port) } else { Err(String::new()) };
        let (own_name, watch) = (self.globals.name(self.port), &mut self.watches[index]);
        let term = |text| terms::term(text).ok_or("it takes a number");
        match (directive, values) {
            (b"managed", [value]) => watch.is_managed = settings::yes_or_no(value).map_err(explain)?,
            (b"config-epoch", [epoch]) if !watch.is_managed => {
                let term = term(epoch)?;
                watch.epoch.term = term;
                self.raise_epoch(term);
            }
            (b"member-epoch", [epoch]) if watch.is_managed => {
                watch.epoch = Epoch::parse(epoch).ok_or("it takes TERM.TURN")?;
            }
            (b"leader-epoch", [epoch]) => watch.voted = watch.voted.max(Some(term(epoch)?)),
            (b"known-replica" | b"known-slave", [_, _]) => {
                let address = address?;
                if !watch.servers.contains(&address) {
                    watch.servers.push(address);
                }
            }
            (b"known-sentinel", [_, _] | [_, _, _]) => {
                let id = values.get(2).map(|id| terms::id(id).ok_or("an id has 40 characters")).transpose()?;
                let (address, is_own_id) = (address?, id.is_some() && id == self.id);
                let is_same =
                    |(known, known_id): &(Address, String)| *known == address || Some(known_id) == id.as_ref();
                watch.sentinels.retain(|known| !is_same(known));
                if address != own_name && !is_own_id {
                    watch.sentinels.push((address, id.unwrap_or_default()));
                }
            }
            _ => return watch.settings.set(directive, values, watch.is_managed).map_err(explain),
        }
        let watch = &self.watches[index];
        if watch.servers.len() > MAX_SERVERS || watch.sentinels.len() > MAX_PEERS {
            return Err(format!("a master has at most {MAX_SERVERS} servers and {MAX_PEERS} other sentinels"));
        }
        Ok(())
    }
}

/// Whether a master of this name can join those of the `names`.
pub fn check_room<'a>(mut names: impl ExactSizeIterator<Item = &'a String>, name: &str) -> Result<(), String> {
    if names.len() >= MAX_WATCHES {
        return Err(format!("A sentinel watches at most {MAX_WATCHES} masters"));
    }
    if names.any(|known| known == name) { Err("Duplicate master name.".into()) } else { Ok(()) }
}

/// An argument as an error shows it.
pub fn shown(arg: &[u8]) -> String {
    lossy(&arg[..arg.len().min(128)])
}
