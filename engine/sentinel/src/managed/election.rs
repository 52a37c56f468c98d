//! Choosing the one sentinel that may use a term.
//!
//! A vote stops the voter's grants, so none is cast lightly. A candidate votes for itself last, and of two who stand
//! for the same term the one with the later name gives way. So a race seldom splits the vote, and a candidacy that
//! nobody supports leaves no trace.

use redoubt_base::Millis;

use super::{Managed, View, grace};
use crate::{
    group::{Group, MASTER},
    instance::Vote,
    link::Ask,
    local::Local,
    terms::{Address, Epoch, LONG_AGO, MAX_TERM},
};

/// How long votes are awaited, in milliseconds.
const VOTE_TIMEOUT: Millis = 1000;
/// How long a sentinel keeps from standing after it has voted or lost, and the most that chance adds.
const CALM: Millis = 150;
/// How long a leader tries again with one term before it lets another, who may reach other members, have a go.
const TENURE: Millis = 5000;
/// How long a client's request for an election holds, beyond `down-after-milliseconds`.
const REQUEST_LIFE: Millis = 10_000;

pub struct Candidacy {
    pub term: u64,
    since: Millis,
    /// Not counting its own.
    votes: usize,
    /// When the voters' grants have surely ended.
    pub grants_end: Millis,
    /// Once it has won: when to send MEMBER ELECT, unless one is out.
    pub next_try: Option<Millis>,
    pub tries: usize,
}

impl Candidacy {
    pub fn is_won(&self) -> bool {
        self.next_try.is_some()
    }

    pub fn count_vote(&mut self, term: u64, grant_end: Millis) {
        if term == self.term && !self.is_won() {
            self.votes += 1;
            self.grants_end = self.grants_end.max(grant_end);
        }
    }
}

impl Managed {
    pub fn is_failing_over(&self) -> bool {
        self.candidacy.is_some() || self.errand.is_some()
    }

    pub(super) fn is_forced(&self) -> bool {
        matches!(self.request, Some((_, true)))
    }

    pub fn waiting_for(&self, local: &Local) -> &str {
        self.waiting.as_ref().filter(|(_, at)| local.now - at <= TENURE).map_or("", |(names, _)| names)
    }

    pub fn request_failover(&mut self, group: &mut Group, local: &mut Local, force: bool) -> Result<(), &'static str> {
        if group.is_led() && group.answers(&group.master().contact, local.now) {
            return self.request_switchover(group, local);
        }
        if self.is_failing_over() && !force {
            return Err("INPROG Failover already in progress");
        }
        self.elector(group, local.now, 0).ok_or("NOGOODSLAVE No suitable replica to promote")?;
        if 1 + group.fresh_views(local.now).count() < group.majority() {
            return Err("NOQUORUM Not enough available Sentinels to reach the majority and authorize a failover");
        }
        self.request = Some((local.now + group.settings.down_after + REQUEST_LIFE, force));
        self.calm_until = LONG_AGO;
        Ok(())
    }

    pub(super) fn advance_election(&mut self, group: &mut Group, local: &mut Local) {
        let now = local.now;
        self.request.take_if(|(until, _)| now > *until);
        if self.candidacy.is_none() && self.should_stand(group, local) {
            self.stand(group, local);
        }
        let Some(candidacy) = &mut self.candidacy else { return };
        let term = candidacy.term;
        match candidacy.next_try {
            None if candidacy.votes + 1 >= group.majority() && term > group.vote.term => {
                (candidacy.next_try, candidacy.since) = (Some(now), now);
                candidacy.grants_end = candidacy.grants_end.max(now + self.grants.remainder(group, now));
                self.cast_vote(group, local, term, &local.name());
                group.event(local, "+elected-leader", MASTER);
            }
            None => {
                let is_open = group.peers.iter().any(|peer| peer.contact.link.awaits(Ask::Vote(term)));
                if !is_open || now - candidacy.since > VOTE_TIMEOUT {
                    self.give_up(group, local, "-failover-abort-not-elected");
                }
            }
            Some(_) if self.errand.as_ref().is_some_and(|errand| errand.ask == Ask::Elect(term)) => {}
            Some(_) if self.highest_term > term || now - candidacy.since > TENURE => {
                self.give_up(group, local, "-failover-abort-no-good-slave");
            }
            Some(at) if now >= at && local.has_saved(self.record) => self.send_elect(group, local),
            Some(_) => {}
        }
    }

    fn should_stand(&self, group: &Group, local: &Local) -> bool {
        let now = local.now;
        // A term that came to nothing keeps its voters from granting. One who sees the master has it elected anew.
        let must_settle = self.unsettled_since.is_some_and(|since| now - since >= grace(group))
            && group.is_led()
            && group.answers(&group.master().contact, now);
        let has_cause = group.agreed_down_since.is_some() || must_settle || self.request.is_some();
        if !has_cause || now < self.calm_until || self.highest_term >= MAX_TERM || !local.has_saved(self.record) {
            return false;
        }
        let is_its_turn = self.remembers && group.fresh_views(now).all(|(_, view)| view.electing == 0);
        (is_its_turn || self.is_forced())
            && 1 + group.fresh_views(now).count() >= group.majority()
            && self.elector(group, now, 0).is_some()
    }

    fn stand(&mut self, group: &mut Group, local: &mut Local) {
        let (term, since) = (self.highest_term + 1, local.now);
        self.candidacy = Some(Candidacy { term, since, votes: 0, grants_end: since, next_try: None, tries: 0 });
        group.event(local, "+try-failover", MASTER);
        let [term_text, name, epoch] = [term.to_string(), local.name().to_string(), group.epoch.to_string()];
        let mut args = vec!["SENTINEL", "VOTE", &group.name, &term_text, &name, &epoch];
        args.extend(self.is_forced().then_some("FORCE"));
        for link in group.peers.iter_mut().map(|peer| &mut peer.contact.link) {
            // A peer votes once in a term, so its vote counts once even if it answers an earlier candidacy's call.
            if link.is_free_for(Ask::Vote(term)) {
                link.call(local, Ask::Vote(term), &args);
            }
        }
    }

    pub(super) fn give_up(&mut self, group: &Group, local: &mut Local, channel: &'static str) {
        let has_led = self.candidacy.take().is_some_and(|candidacy| candidacy.is_won());
        self.calm_until = local.now + if has_led { 2 * CALM } else { CALM / 3 } + local.rng.i64(0..CALM);
        group.event(local, channel, MASTER);
    }

    fn cast_vote(&mut self, group: &mut Group, local: &mut Local, term: u64, leader: &Address) {
        group.vote = Vote { term, leader: Some(leader.to_string()) };
        self.highest_term = self.highest_term.max(term);
        (self.remembers, self.record) = (true, local.changed());
        local.event("+vote-for-leader", format!("{leader} {term}"));
    }

    /// The reply must not leave before the state is saved.
    pub fn vote(&mut self, group: &mut Group, local: &mut Local, ballot: Ballot) -> View {
        let Ballot { term, candidate, epoch, is_forced } = ballot;
        let is_rival = self
            .candidacy
            .as_ref()
            .is_some_and(|own| own.is_won() || own.term > term || (own.term == term && local.name() < candidate));
        let has_leader = group.fresh_views(local.now).any(|(peer, view)| {
            view.electing > 0 && view.electing == view.promised && peer.contact.address != candidate
        });
        let is_valid = term > group.vote.term.max(group.epoch.term)
            && epoch >= group.epoch
            && group.peers.iter().any(|peer| peer.contact.address == candidate);
        let is_willing = is_forced || (self.remembers && !is_rival && !has_leader);
        if !is_valid || !is_willing {
            return self.view(group, local);
        }
        self.candidacy = None;
        self.calm_until = local.now + CALM + local.rng.i64(0..CALM);
        self.cast_vote(group, local, term, &candidate);
        View { vote: Some(self.grants.remainder(group, local.now)), ..self.view(group, local) }
    }
}

/// The arguments of SENTINEL VOTE.
pub struct Ballot {
    pub term: u64,
    pub candidate: Address,
    /// The latest that the candidate knows.
    pub epoch: Epoch,
    pub is_forced: bool,
}
