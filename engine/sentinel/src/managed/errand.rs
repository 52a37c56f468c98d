//! MEMBER ELECT and MEMBER SWITCH. They take a while, so each has a link of its own and polling goes on beside it.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::{Managed, polling};
use crate::{
    group::{Group, MASTER, Who},
    instance::{Role, Server},
    link::{Ask, Link, LinkEvent, LinkId},
    local::Local,
    terms::{self, Address, Epoch, lossy},
};

/// How soon an election that lacked members is tried again, in milliseconds.
const RETRY_PERIOD: Millis = 200;
/// How long an errand may take, beyond three times `down-after-milliseconds`.
const TIMEOUT: Millis = 15_000;

pub struct Errand {
    pub ask: Ask,
    to: Address,
    link: Link,
}

impl Managed {
    fn send(&mut self, group: &Group, local: &mut Local, index: usize, ask: Ask, args: &[String]) {
        self.drop_errand(local);
        let (to, mut link) = (group.servers[index].contact.address.clone(), Link::default());
        link.dial(local, group.id, &to, polling::member_login(group));
        link.call(local, ask, args);
        self.errand = Some(Errand { ask, to, link });
    }

    /// Only WAITING says that a term is unused. After anything else, a second try could give it two masters.
    pub fn drop_errand(&mut self, local: &mut Local) {
        if let Some(mut errand) = self.errand.take() {
            errand.link.close(local);
            self.candidacy.take_if(|candidacy| errand.ask == Ask::Elect(candidacy.term));
        }
    }

    pub(super) fn request_switchover(&mut self, group: &Group, local: &mut Local) -> Result<(), &'static str> {
        if self.is_failing_over() {
            return Err("INPROG Failover already in progress");
        }
        let is_fit = |server: &Server| {
            let status = group.fresh_status(server, local.now);
            status.is_some_and(|status| status.role == Role::Replica && status.is_synced && status.priority > 0)
        };
        if !group.servers.iter().any(is_fit) {
            return Err("NOGOODSLAVE No suitable replica to promote");
        }
        group.event(local, "+try-failover", MASTER);
        self.send(group, local, 0, Ask::Switch, &["MEMBER".into(), "SWITCH".into()]);
        Ok(())
    }

    /// The member to run the election: a live master, so that it surely takes part, or else each of those that answer
    /// in turn, since one may be cut off from the rest.
    pub(super) fn elector(&self, group: &Group, now: Millis, tries: usize) -> Option<usize> {
        let fresh = |(index, server)| Some((index, group.fresh_status(server, now)?));
        let mut members: Vec<_> = group.servers.iter().enumerate().filter_map(fresh).collect();
        if members.first().is_some_and(|(_, status)| status.leads(group.epoch)) {
            return Some(0);
        }
        members.sort_by_key(|(_, status)| (status.is_stopping, status.is_loading, !status.is_warm));
        tries.checked_rem(members.len()).map(|place| members[place].0)
    }

    /// The members that were in sync within `down-after-milliseconds` of the last time that any was.
    fn promotable(&self, group: &Group) -> Vec<&Address> {
        let Some(latest) = self.in_sync.values().max() else { return Vec::new() };
        let recent = self.in_sync.iter().filter(|(_, at)| latest - *at <= group.settings.down_after);
        recent.map(|(name, _)| name).filter(|name| **name != group.master().contact.address).collect()
    }

    pub(super) fn send_elect(&mut self, group: &Group, local: &mut Local) {
        let Some(candidacy) = &self.candidacy else { return };
        let Some(elector) = self.elector(group, local.now, candidacy.tries) else {
            return self.give_up(group, local, "-failover-abort-no-good-slave");
        };
        let (term, wait) = (candidacy.term, (candidacy.grants_end - local.now).max(0));
        let mut args = vec!["MEMBER".into(), "ELECT".into(), term.to_string()];
        args.extend([group.settings.down_after, wait].map(|millis| millis.to_string()));
        if !self.in_sync.is_empty() {
            args.extend(["MASTER".into(), group.master().contact.address.to_string()]);
        }
        args.extend(self.is_forced().then(|| "FORCE".into()));
        let members = group.servers.iter().map(|server| &server.contact.address).collect();
        for (keyword, names) in [("PROMOTABLE", self.promotable(group)), ("MEMBERS", members)] {
            args.extend([keyword.into(), names.len().to_string()]);
            args.extend(names.into_iter().map(Address::to_string));
        }
        self.send(group, local, elector, Ask::Elect(term), &args);
    }

    pub(super) fn tend_errand(&mut self, group: &mut Group, local: &mut Local) {
        let Some(errand) = &self.errand else { return };
        let is_there =
            group.position(&errand.to).is_some_and(|at| !polling::is_silent(group, Who::Server(at), local.now));
        let timeout =
            if errand.link.is_open { TIMEOUT + 3 * group.settings.down_after } else { polling::patience(group) };
        if !is_there || errand.link.stalled_for(local.now) > timeout {
            self.fail_errand(group, local, "it did not answer");
        }
    }

    fn fail_errand(&mut self, group: &Group, local: &mut Local, cause: &str) {
        let Some(Errand { ask, to, .. }) = &self.errand else { return };
        tracing::warn!("{to} did not finish the failover of {}: {}", group.name, cause.escape_debug());
        match *ask {
            Ask::Switch => group.event(local, "-failover-abort-slave-timeout", MASTER),
            ask if self.candidacy.as_ref().is_some_and(|candidacy| ask == Ask::Elect(candidacy.term)) => {
                self.give_up(group, local, "-failover-abort-slave-timeout");
            }
            _ => {}
        }
        self.drop_errand(local);
    }

    pub fn handle_errand(&mut self, group: &mut Group, local: &mut Local, id: LinkId, event: LinkEvent) {
        let Some(errand) = self.errand.as_mut().filter(|errand| errand.link.is(id)) else { return };
        let ask = errand.ask;
        match event {
            LinkEvent::Opened { .. } => errand.link.is_open = true,
            LinkEvent::Closed(cause) => self.fail_errand(group, local, &cause),
            LinkEvent::Reply(Frame::Error(text)) => match text.split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
                [b"WAITING", ref words @ ..] => {
                    errand.link.close(local);
                    self.errand = None;
                    self.wait_for(group, local, words.iter().filter_map(|word| Address::parse(word)).collect());
                }
                [b"STALE", term, ..] => {
                    self.highest_term = self.highest_term.max(terms::term(term).unwrap_or(0));
                    self.fail_errand(group, local, &lossy(&text));
                }
                _ => self.fail_errand(group, local, &lossy(&text)),
            },
            LinkEvent::Reply(reply) => {
                let part = |index| reply.items().get(index).and_then(Frame::text).unwrap_or_default();
                let Some((master, epoch)) = Address::parse(part(0)).zip(Epoch::parse(part(1))) else {
                    return self.fail_errand(group, local, "its reply names no master");
                };
                self.adopt(group, local, epoch, &master);
                if ask == Ask::Switch {
                    group.event(local, "+failover-end", MASTER);
                }
                self.drop_errand(local);
            }
        }
    }

    fn wait_for(&mut self, group: &Group, local: &mut Local, missing: Vec<Address>) {
        let Some(candidacy) = self.candidacy.as_mut().filter(|candidacy| candidacy.is_won()) else { return };
        (candidacy.next_try, candidacy.tries) = (Some(local.now + RETRY_PERIOD), candidacy.tries + 1);
        let names = terms::spaced(missing);
        if names != self.waiting_for(local) {
            group.event_with(local, "+waiting-for", MASTER, &names);
        }
        self.waiting = Some((names, local.now));
    }
}
