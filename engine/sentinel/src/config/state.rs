//! The state that survives a restart, as directives: all of them for a config file, or for a state file only those
//! that the config file does not imply.

use std::collections::BTreeSet;

use super::{Config, Line, Roster, Settings, WatchConfig, phase};
use crate::{
    Sentinel,
    terms::Address,
    watch::{Watch, Way},
};

/// The directives about what was learnt, in which a state file is newer than any config file.
const LEARNT: [&str; 6] =
    ["current-epoch", "config-epoch", "member-epoch", "leader-epoch", "known-replica", "known-sentinel"];

fn line<const N: usize>(words: [&dyn ToString; N]) -> Line {
    words.map(|word| word.to_string().into_bytes()).into()
}

fn quorum_line(name: &str, settings: &Settings) -> Line {
    line([&"quorum", &name, &settings.quorum])
}

/// The words that say which setting a line is about.
fn subject(line: &Line) -> Vec<Vec<u8>> {
    let directive = line.first().map(|word| word.to_ascii_lowercase()).unwrap_or_default();
    let name = line.get(1).filter(|_| phase(line) > 0).cloned();
    let command = line.get(2).filter(|_| directive == b"rename-command").map(|word| word.to_ascii_uppercase());
    [directive].into_iter().chain(name).chain(command).collect()
}

impl Config {
    pub(super) fn implied_lines(&self) -> BTreeSet<Line> {
        let of_watch = |watch: &WatchConfig| {
            let own = [line([&"monitor", &watch.name]), quorum_line(&watch.name, &watch.settings)];
            watch.settings.lines(&watch.name).into_iter().chain(own)
        };
        self.watches.iter().flat_map(of_watch).chain(self.globals.lines()).collect()
    }

    /// Adds the lines of a state file to those of the config file, which are `configured`.
    pub fn restore(&mut self, configured: &[Line], state: &[Line]) -> Result<(), (usize, String)> {
        let is = |line: &Line, directive: &str| line.first().is_some_and(|word| word == directive.as_bytes());
        let mut settled: BTreeSet<_> = configured.iter().map(subject).collect();
        settled.extend(self.watches.iter().map(|watch| line([&"quorum", &watch.name])));
        settled.retain(|subject| !LEARNT.iter().any(|directive| is(subject, directive)));
        let added = state.iter().filter(|line| is(line, "monitor") && !settled.contains(&subject(line)));
        let mut names: BTreeSet<_> = added.filter_map(|line| line.get(1).cloned()).collect();
        names.extend(self.watches.iter().filter(|watch| watch.fits(state)).map(|watch| watch.name.clone().into()));

        let lines = state.iter().enumerate().filter(|(_, line)| {
            !settled.contains(&subject(line))
                && (phase(line) == 0 || line.get(1).is_some_and(|name| names.contains(name)))
        });
        let (own, usual): (Vec<_>, Vec<_>) = lines.partition(|(_, line)| is(line, "last-master") || is(line, "roster"));
        // Names that were accepted once must not keep it from starting.
        let resolves = self.globals.resolve_hostnames;
        self.globals.resolve_hostnames = true;
        self.apply_all(usual.iter().copied().filter(|(_, line)| phase(line) > 0))?;
        own.into_iter().try_for_each(|(index, line)| self.restore_own(line).map_err(|cause| (index, cause)))?;
        self.globals.resolve_hostnames = resolves;
        self.apply_all(usual.into_iter().filter(|(_, line)| phase(line) == 0))
    }

    fn restore_own(&mut self, line: &Line) -> Result<(), String> {
        let watch = self.watches.iter_mut().find(|watch| line.get(1).is_some_and(|name| name == watch.name.as_bytes()));
        match (&line[..], watch) {
            ([directive, _, host, port], Some(watch)) if directive == b"last-master" => {
                watch.master = Address::new(host, port)?;
            }
            ([directive, _, summary, words @ ..], Some(watch)) if directive == b"roster" => {
                if summary == watch.configured_roster.as_bytes() {
                    let Roster { members, sentinels } = Roster::parse(words, &self.globals, self.port)?;
                    watch.servers = members;
                    watch.sentinels = sentinels.into_iter().map(|address| (address, String::new())).collect();
                }
            }
            _ => return Err("the line is damaged".into()),
        }
        Ok(())
    }
}

impl WatchConfig {
    /// Whether what a state file says under this name is about these servers.
    fn fits(&self, state: &[Line]) -> bool {
        let (name, Address { host, port }) = (&self.name, &self.master);
        let was_managed = state.iter().any(|saved| saved.starts_with(&line([&"member-epoch", name])));
        let is_known = [line([&"last-master", name, host, port]), line([&"known-replica", name, host, port])]
            .iter()
            .any(|line| state.contains(line));
        was_managed == self.is_managed && (was_managed || is_known)
    }
}

impl Sentinel {
    /// The directives to save.
    pub fn state(&self) -> Vec<Line> {
        let mut lines = vec![line([&"myid", &self.local.id]), line([&"current-epoch", &self.local.current_epoch])];
        lines.extend(self.local.globals.lines());
        for watch in &self.watches {
            let is_configured = |lines: &BTreeSet<Line>| lines.contains(&line([&"monitor", &watch.group.name]));
            watch.write_state(&mut lines, self.configured.as_ref().is_some_and(is_configured));
        }
        lines.retain(|line| self.configured.as_ref().is_none_or(|configured| !configured.contains(line)));
        lines
    }
}

impl Watch {
    /// `is_configured` if a config file that is not rewritten has its `monitor`.
    fn write_state(&self, lines: &mut Vec<Line>, is_configured: bool) {
        let (group, name) = (&self.group, &self.group.name);
        let Address { host, port } = &group.master().contact.address;
        if is_configured {
            lines.extend([line([&"last-master", name, host, port]), quorum_line(name, &group.settings)]);
        } else {
            lines.push(line([&"monitor", name, host, port, &group.settings.quorum]));
        }
        lines.extend(group.settings.lines(name));
        let voted = line([&"leader-epoch", name, &group.vote.term]);
        match &self.way {
            Way::Classic(_) => lines.extend([line([&"config-epoch", name, &group.epoch.term]), voted]),
            Way::Managed(managed) => {
                lines.push(line([&"member-epoch", name, &group.epoch]));
                lines.extend(managed.remembers.then_some(voted));
                if is_configured {
                    let words = managed.roster(group).words().into_iter().map(String::into_bytes);
                    let start = line([&"roster", name, &managed.configured_roster]);
                    return lines.push(start.into_iter().chain(words).collect());
                }
                lines.push(line([&"managed", name, &"yes"]));
            }
        }
        for Address { host, port } in group.servers[1..].iter().map(|server| &server.contact.address) {
            lines.push(line([&"known-replica", name, host, port]));
        }
        for contact in group.peers.iter().map(|peer| &peer.contact) {
            let mut known = line([&"known-sentinel", name, &contact.address.host, &contact.address.port]);
            known.extend((!contact.run_id.is_empty()).then(|| contact.run_id.clone().into()));
            lines.push(known);
        }
    }
}
