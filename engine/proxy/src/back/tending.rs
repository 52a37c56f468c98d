//! Following the servers. Each is asked what it serves, and is believed about itself alone.

use std::net::IpAddr;

use redoubt_base::{Millis, slots::SlotSet};
use redoubt_node::{
    Host,
    shared::{Login, Target, split_name},
};

use super::{
    Back, End, News,
    link::{Stage, Waiter},
    report::Report,
    servers::SILENCE_MILLIS,
};
use crate::settings::Settings;

// All in milliseconds.
const SWEEP_INTERVAL: Millis = 100;
/// Between polls, or between attempts to connect, while every slot has a master.
const CALM_INTERVAL: Millis = 500;
/// The least and the most, otherwise.
const URGENT_INTERVALS: [Millis; 2] = [2, 50];
/// Many servers are each polled less often.
const INTERVAL_PER_SERVER: Millis = 5;
const DIAL_TIMEOUT: Millis = 1000;
const LOOKOUT_TIMEOUT: Millis = 10_000;
/// How long a silent server keeps its links once another has its slots.
const REPLACED_TIMEOUT: Millis = 2000;
/// For a link that nobody uses, and for a server that nobody names.
const UNUSED_TIMEOUT: Millis = 60_000;

impl Back {
    #[inline]
    pub fn tend(&mut self, host: &mut dyn Host, settings: &Settings) {
        let has_news = self.servers.addresses.is_looking_up() && !self.servers.addresses.collect().is_empty();
        if has_news || self.now >= self.next_tending {
            self.tend_now(host, settings);
        }
    }

    fn tend_now(&mut self, host: &mut dyn Host, settings: &Settings) {
        let now = self.now;
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            settings.config.proxy.iter().for_each(|seed| _ = self.servers.list(seed, now));
            self.sweep(settings.patience());
        }
        let ([least, most], crowded) = (URGENT_INTERVALS, self.servers.len() as Millis * INTERVAL_PER_SERVER);
        let interval = match self.routes.gap().and_then(|slot| self.routes.master(slot).err()) {
            Some(since) => ((now - since) / 8).clamp(least, most.max(crowded / 4)),
            None => CALM_INTERVAL.max(crowded),
        };
        self.next_tending = self.next_sweep;
        for index in self.servers.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            let due = self.tend_server(index, interval, host, settings);
            self.next_tending = self.next_tending.min(due.unwrap_or(Millis::MAX));
        }
    }

    /// Returns when it is next due, unless that depends on an answer.
    fn tend_server(
        &mut self,
        index: usize,
        interval: Millis,
        host: &mut dyn Host,
        settings: &Settings,
    ) -> Option<Millis> {
        let (now, server) = (self.now, &self.servers[index]);
        let Some(lookout) = server.lookout else {
            let original = server.alias_of.filter(|original| self.servers[*original].has_reported);
            let pause = interval.max(server.failures as Millis * 10).min(CALM_INTERVAL * 2);
            let due = server.tried + if server.failures == 0 { 0 } else { pause };
            self.servers[index].alias_of = original;
            if original.is_none() && now >= due && !self.is_unused(index) {
                self.dial_lookout(index, host, settings);
            }
            return (now < due).then_some(due);
        };
        if server.is_silent(now) {
            self.suspend(index);
        }
        let server = &self.servers[index];
        if server.asked.is_some() || self.live(lookout).is_none_or(|link| link.stage != Stage::Open) {
            return None;
        }
        if server.has_reported && now < server.tried + interval {
            return Some(server.tried + interval);
        }
        self.servers[index].asked = Some(now);
        self.push(lookout, Waiter::Poll, |wire| wire.bulks(["MEMBER", "ROUTES"]));
        None
    }

    fn dial_lookout(&mut self, index: usize, host: &mut dyn Host, settings: &Settings) {
        let (name, port) = self.servers[index].host_and_port();
        let target = Target { host: name.into(), port, login: settings.login() };
        if !std::mem::replace(&mut self.servers[index].has_looked_up, true) {
            self.servers.addresses.look_up(&target.host, host);
        }
        let candidates: Vec<_> = self.servers.addresses.candidates(&target).collect();
        // Remembered addresses are kept with the likeliest first.
        let turn = if matches!(target.login, Login::Proven { .. }) { 0 } else { self.servers[index].failures };
        if let Some(ip) = candidates.iter().cycle().nth(turn % candidates.len().max(1)) {
            self.servers[index].address = (*ip, port).into();
            self.servers[index].lookout = Some(self.dial(index, None));
        } else if !self.servers.addresses.is_pending(&target.host) {
            self.lose(index, Some(self.servers.addresses.failure(&target.host)));
        }
    }

    /// Ends the links that have waited too long or are not needed, and forgets the servers that are not.
    fn sweep(&mut self, patience: Millis) {
        let (now, servers, routes) = (self.now, &self.servers, &self.routes);
        let unused: Vec<_> = servers.iter().map(|(index, _)| index).filter(|index| self.is_unused(*index)).collect();
        let mut unlinked = unused.clone();
        self.links.wake_if(|link| {
            let (server, quiet) = (&servers[link.server], now - link.active);
            let is_replaced = || {
                let slot = server.report.as_ref().and_then(|report| report.slots.iter().next());
                slot.is_some_and(|slot| routes.master(slot).is_ok_and(|master| master != link.server))
            };
            let has_failed = match link.stage {
                Stage::Dialling => quiet > DIAL_TIMEOUT,
                Stage::Open if link.is_idle() => false,
                Stage::Open if quiet.min(now - server.heard) > REPLACED_TIMEOUT && is_replaced() => true,
                Stage::Open if link.is_lent => quiet.min(now - server.heard) > patience,
                Stage::Open if link.profile.is_some() => quiet > patience,
                _ if link.profile.is_some() && !server.is_open => quiet > SILENCE_MILLIS,
                _ => quiet > LOOKOUT_TIMEOUT,
            };
            let is_spare = link.is_idle() && !link.is_lent && link.profile.is_some() && quiet > UNUSED_TIMEOUT;
            if has_failed {
                link.end.get_or_insert(End::Broken("it does not answer".into()));
            } else if is_spare || (link.is_idle() && unused.contains(&link.server)) {
                link.end.get_or_insert(End::Dismissed);
            }
            unlinked.retain(|index| *index != link.server);
            link.end.is_some()
        });
        unlinked.into_iter().for_each(|index| self.servers.forget(index));
    }

    fn is_unused(&self, index: usize) -> bool {
        let server = &self.servers[index];
        self.now - server.listed > UNUSED_TIMEOUT && !server.is_open && self.routes.gap().is_none()
    }

    /// Holds a server's requests back until it has reported again.
    pub(super) fn suspend(&mut self, index: usize) {
        if std::mem::take(&mut self.servers[index].is_open) {
            self.routes.assign(index, &SlotSet::default(), self.now);
            (self.servers[index].tried, self.next_tending) = (self.now - CALM_INTERVAL, self.now);
        }
    }

    /// Its lookout has ended, or could not be dialled.
    pub(super) fn lose(&mut self, index: usize, problem: Option<String>) {
        self.suspend(index);
        let server = &mut self.servers[index];
        (server.lookout, server.asked, server.tried, self.next_tending) = (None, None, self.now, self.now);
        (server.is_incumbent, server.has_looked_up) = (false, false);
        let had_reported = std::mem::take(&mut server.has_reported);
        let Some(problem) = problem else { return };
        server.failures += 1;
        if server.problem.replace(problem.clone()).as_ref() != Some(&problem) {
            tracing::warn!("Cannot follow {}: {problem}", server.name);
        }
        if !had_reported {
            let (name, ip) = (server.host_and_port().0.to_owned(), server.address.ip());
            self.servers.addresses.demote(&name, ip);
        }
    }

    /// Notes where a host is, ahead of DNS.
    pub fn locate(&mut self, host: &str, ip: IpAddr) {
        if !self.servers.addresses.prefer(host, ip) {
            return;
        }
        let elsewhere = self.servers.iter().filter(|(_, it)| it.host_and_port().0 == host && it.address.ip() != ip);
        for (index, lookout) in elsewhere.map(|(index, server)| (index, server.lookout)).collect::<Vec<_>>() {
            (self.servers[index].failures, self.next_tending) = (0, self.now);
            lookout.inspect(|lookout| self.end(lookout.index, End::Dismissed));
        }
    }

    pub(super) fn take_report(&mut self, index: usize, report: Report) -> Result<(), End> {
        let now = self.now;
        if !self.servers[index].has_reported {
            self.recognize(index, &report)?;
        }
        for (name, ip) in report.peers.split(' ').map(|peer| peer.split_once(',').unwrap_or((peer, ""))) {
            self.next_tending = if self.servers.list(name, now) { now } else { self.next_tending };
            if let (Some((host, _)), Ok(ip)) = (split_name(name), ip.parse()) {
                self.servers.addresses.add(host, ip);
            }
        }
        if report.is_serving || self.routes.any_master().is_err() {
            self.facts = report.facts;
        }
        let has_rival = || self.servers.iter().any(|(other, server)| other != index && server.is_incumbent);
        let is_accepted = report.is_serving && !(report.is_unfenced() && has_rival());
        let has_other_slots = self.servers[index].report.as_ref().is_none_or(|old| old.slots != report.slots);
        self.servers.layout +=
            u64::from(has_other_slots && (report.is_serving || self.servers[index].report.is_some()));
        if !is_accepted {
            self.suspend(index);
        } else if has_other_slots || !self.servers[index].is_open {
            self.accept(index, &report);
        }
        if is_accepted {
            self.servers.note_master(&report);
        }
        let server = &mut self.servers[index];
        (server.asked, server.tried, server.is_incumbent, server.report) = (None, now, is_accepted, Some(report));
        if self.routes.gap().is_some() {
            self.next_tending = now;
        }
        Ok(())
    }

    /// For a lookout's first report.
    fn recognize(&mut self, index: usize, report: &Report) -> Result<(), End> {
        let is_same = |other: &Report| other.run_id == report.run_id;
        let original = self.servers.iter().find(|(_, it)| it.has_reported && it.report.as_ref().is_some_and(is_same));
        let original = original.map(|(original, _)| original);
        let server = &mut self.servers[index];
        (server.alias_of, server.has_reported) = (original, original.is_none());
        (server.failures, server.problem) = (0, None);
        let (name, ip) = (server.host_and_port().0.to_owned(), server.address.ip());
        self.servers.addresses.prefer(&name, ip);
        original.map_or(Ok(()), |_| Err(End::Dismissed))
    }

    fn accept(&mut self, index: usize, report: &Report) {
        let mut rivals: Vec<_> = report.slots.iter().filter_map(|slot| self.routes.master(slot).ok()).collect();
        rivals.dedup();
        rivals.into_iter().filter(|rival| *rival != index).for_each(|rival| self.suspend(rival));
        self.routes.assign(index, &report.slots, self.now);
        let server = &mut self.servers[index];
        if !std::mem::replace(&mut server.is_incumbent, true) {
            tracing::info!("{} is a master, of {} slots", server.name, report.slots.len());
            self.news.extend(server.lookout.map(|lookout| News::Users(lookout, Vec::new())));
        }
        server.is_open = true;
    }
}
