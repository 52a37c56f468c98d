//! A candidate's side of failover: when to ask for a term, and what to do with it.

use std::collections::BTreeMap;

use redoubt_base::Millis;

use crate::{Action, Cluster, Epoch, Id, Peer, Role, message::Ask};

/// In milliseconds: how long a shard may seem to lack a master while cards are on their way, how often voters are asked
/// again, for how long, and the rest after an attempt.
const GRACE_MILLIS: Millis = 400;
const ASK_AGAIN_MILLIS: Millis = 100;
const BALLOT_MILLIS: Millis = 2000;
const REST_MILLIS: Millis = 500;
/// What each better candidate adds to a wait, in milliseconds.
const RANK_MILLIS: Millis = 1000;

/// How an [`Action::Elect`] ended.
pub enum Outcome {
    /// Nothing has changed, and these members are missing.
    Waiting(Vec<String>),
    Over,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Asking {
        term: u64,
        /// With the digest of the map that each voter had.
        votes: BTreeMap<Id, u64>,
        next_ask: Millis,
        deadline: Millis,
    },
    /// The election runs, or is to run again at a time.
    Won { term: u64, retry: Option<Millis> },
}

#[derive(Default)]
pub struct Campaign {
    stage: Stage,
    /// Since when the shard has needed a master, with a random delay added.
    needed_since: Option<Millis>,
    not_before: Millis,
    /// When the leases that the voters have granted end.
    leases_end: Millis,
    /// Until when a CLUSTER FAILOVER wants votes, whatever the master's health.
    pub forced_until: Millis,
    waiting: Vec<String>,
}

impl Cluster {
    /// The members that this node's election waits for.
    pub fn waiting(&self) -> &[String] {
        &self.campaign.waiting
    }

    pub fn handle_outcome(&mut self, of_term: u64, outcome: Outcome) {
        let campaign = &mut self.campaign;
        let Stage::Won { term, retry } = &mut campaign.stage else { return };
        match outcome {
            _ if *term != of_term => {}
            Outcome::Waiting(names) => (*retry, campaign.waiting) = (Some(self.now + REST_MILLIS), names),
            Outcome::Over => self.end_campaign(),
        }
    }

    /// Takes the next term without a vote.
    pub(crate) fn take_over(&mut self) {
        self.trust_own_map();
        self.campaign.leases_end = self.now + self.settings.timeout;
        self.win(self.next_term(), true);
    }

    pub(crate) fn count_vote(&mut self, voter: Id, for_term: u64, lease_left: Millis, map: u64) {
        if let Stage::Asking { term, votes, .. } = &mut self.campaign.stage
            && *term == for_term
        {
            votes.insert(voter, map);
            self.campaign.leases_end = self.campaign.leases_end.max(self.now + lease_left);
            self.is_due = true;
        }
    }

    /// A voter has refused, having promised this term.
    pub(crate) fn count_refusal(&mut self, promised: u64) {
        if matches!(self.campaign.stage, Stage::Asking { term, .. } if term <= promised) {
            self.end_campaign();
        }
    }

    pub(crate) fn tend_campaign(&mut self) {
        self.step_campaign();
        let is_electing = self.is_managed() && !matches!(self.campaign.stage, Stage::Idle);
        if is_electing != self.me.is_electing {
            self.edit_card(|me| me.is_electing = is_electing);
        }
    }

    fn step_campaign(&mut self) {
        let (now, is_forced) = (self.now, self.now < self.campaign.forced_until);
        if matches!(self.campaign.stage, Stage::Won { retry: None, .. }) {
            return;
        }
        if !self.may_stand(is_forced) || !(is_forced || self.needs_master(self.me.shard, |id| self.is_failed(id))) {
            (self.campaign.stage, self.campaign.needed_since) = (Stage::Idle, None);
            return self.campaign.waiting.clear();
        }
        if self.campaign.needed_since.is_none() {
            self.campaign.needed_since = Some(now + if self.is_managed() { 0 } else { self.rng.i64(100..400) });
            // The other replicas' offsets decide the order.
            self.ping_all();
        }
        if !matches!(self.campaign.stage, Stage::Won { .. }) {
            self.campaign.waiting = self.awaited_for_map();
            if !self.campaign.waiting.is_empty() {
                return self.campaign.stage = Stage::Idle;
            }
        }
        let latest = self.latest_term(self.me.shard).max(self.votes.heard_term);
        let rivals = self
            .members_of(self.me.shard)
            .filter(|card| card.is_electing && card.id != self.me.id && self.is_live(card.id));
        let rival = rivals.map(|card| card.id).min().filter(|_| !is_forced);
        match self.campaign.stage {
            // An election may take a whole lease, and another must not cut it short.
            Stage::Idle if rival.is_some() => self.campaign.needed_since = Some(now),
            Stage::Asking { .. } if rival.is_some_and(|rival| rival < self.me.id) => self.end_campaign(),
            Stage::Idle if is_forced || now >= self.earliest_start() => {
                let (term, votes) = (self.next_term(), BTreeMap::new());
                tracing::info!("Asking the voters for term {term}");
                self.campaign.stage = Stage::Asking { term, votes, next_ask: now, deadline: now + BALLOT_MILLIS };
                self.canvass(is_forced);
            }
            Stage::Asking { term, .. } | Stage::Won { term, .. } if term < latest => self.end_campaign(),
            Stage::Asking { deadline, .. } if now >= deadline => self.end_campaign(),
            Stage::Asking { .. } => self.canvass(is_forced),
            Stage::Won { term, retry: Some(retry) } if now >= retry => self.win(term, false),
            _ => {}
        }
    }

    fn may_stand(&self, is_forced: bool) -> bool {
        if self.is_managed() {
            return self.is_authority() && !self.me.is_busy;
        }
        let is_fresh = |most| self.facts.last_streamed.is_some_and(|last| self.now - last <= most);
        let is_fit = !self.me.is_never_promoted && self.settings.max_data_age.is_none_or(is_fresh);
        self.me.role == Role::Replica && (is_forced || (is_fit && !self.view.own.is_empty()))
    }

    fn earliest_start(&self) -> Millis {
        let (since, shard) = (self.campaign.needed_since.unwrap_or(self.now), self.me.shard);
        let rivals = self.members_of(shard).filter_map(|card| self.peers.get(&card.id));
        let rivals = rivals.filter(|peer| !peer.is_suspected && !peer.is_cut_off && !peer.card.is_busy);
        let comes_first = |peer: &&Peer| match self.is_managed() {
            true => peer.card.id < self.me.id,
            false => {
                let may_stand = peer.card.role == Role::Replica && !peer.card.is_never_promoted;
                may_stand && (peer.offset, peer.card.id) > (self.facts.offset, self.me.id)
            }
        };
        let is_in_flux = self.is_managed() && self.rightful_master(shard).is_none() && self.latest_term(shard) > 0;
        let start = self.campaign.not_before.max(since + if is_in_flux { GRACE_MILLIS } else { 0 });
        start + RANK_MILLIS * rivals.filter(comes_first).count() as Millis
    }

    fn next_term(&self) -> u64 {
        let floor = if self.is_managed() { self.votes.heard_term } else { self.current_epoch() };
        self.latest_term(self.me.shard).max(floor) + 1
    }

    /// Its own vote comes last, so that a doubt that the others do not share leaves no promise behind. If managed, only
    /// voters with this node's map count, so that whichever member wins gets that map with its first lease.
    fn canvass(&mut self, is_forced: bool) {
        let (quorum, is_managed, voters) = (self.quorum(), self.is_managed(), &self.view.voters);
        let Stage::Asking { term, votes, next_ask, .. } = &mut self.campaign.stage else { return };
        votes.retain(|voter, map| voters.contains(voter) && (*map == self.view.digests.map || !is_managed));
        let (term, is_voter) = (*term, voters.contains(&self.me.id));
        if votes.len() + usize::from(is_voter) >= quorum {
            let Some(left) = self.promise(self.me.shard, term, self.me.id) else { return self.end_campaign() };
            self.campaign.leases_end = self.campaign.leases_end.max(self.now + left);
            self.win(term, false);
        } else if self.now >= *next_ask {
            *next_ask = self.now + ASK_AGAIN_MILLIS;
            let undecided: Vec<_> = voters.iter().filter(|voter| !votes.contains_key(voter)).copied().collect();
            undecided.into_iter().for_each(|voter| self.ping(voter, Some(Ask::Vote { term, is_forced })));
        }
    }

    fn win(&mut self, term: u64, is_forced: bool) {
        self.campaign.forced_until = 0;
        if !self.is_managed() {
            tracing::info!("Taking over as the master, with epoch {term}");
            self.end_campaign();
            return self.edit_card(|me| (me.role, me.master, me.epoch) = (Role::Master, None, Epoch { term, turn: 0 }));
        }
        self.campaign.stage = Stage::Won { term, retry: None };
        let master = self.master_of(self.me.shard).and_then(|card| self.name_of(card.id)).map(String::from);
        let (wait, members) = ((self.campaign.leases_end - self.now).max(0), self.shard_names());
        self.actions.push_back(Action::Elect { term, wait, master, members, is_forced });
    }

    fn end_campaign(&mut self) {
        (self.campaign.stage, self.campaign.not_before) =
            (Stage::Idle, self.now + REST_MILLIS + self.rng.i64(0..REST_MILLIS));
        self.campaign.waiting.clear();
    }
}
