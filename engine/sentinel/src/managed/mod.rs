//! Watching as the authority of a shard, whose duties `docs/failover-design.md` sets out: follow the highest epoch,
//! grant its master a lease, point the other members at it, and have a new one elected when it fails.

mod election;
mod errand;
mod grants;
mod messages;
mod polling;

use std::collections::BTreeMap;

pub use election::Ballot;
use election::Candidacy;
use errand::Errand;
use grants::Grants;
pub use messages::{Status, View};
use redoubt_base::Millis;
use redoubt_resp::Frame;

use crate::{
    config::{Roster, WatchConfig},
    group::{Group, MASTER, Who},
    instance::{Contact, Peer, Role, Server},
    link::{Ask, Asked},
    local::Local,
    terms::{Address, Epoch, LONG_AGO},
};

/// How often others are polled, at most and while the master is in doubt, in milliseconds.
const CALM_POLL_PERIOD: Millis = 250;
const EAGER_POLL_PERIOD: Millis = 50;
/// The most time that a switchover or another's election gets to finish before it is taken to have failed.
const MAX_GRACE: Millis = 500;

/// A lease lasts for several of these, so a late call does not end it.
fn poll_period(group: &Group) -> Millis {
    (group.settings.down_after / 6).clamp(10, CALM_POLL_PERIOD)
}

fn grace(group: &Group) -> Millis {
    (group.settings.down_after / 2).min(MAX_GRACE)
}

pub struct Managed {
    /// The master is watched even if it is not among them.
    members: Vec<Address>,
    pub configured_roster: String,
    /// It knows every term that it may have voted in.
    pub remembers: bool,
    pub is_ready: bool,
    /// The mark of the save that has the master and the vote.
    record: u64,
    /// When it learnt of the epoch.
    adopted: Millis,
    /// When each member was last known to be in sync, in this term.
    in_sync: BTreeMap<Address, Millis>,
    grants: Grants,
    /// Since when nobody has been seen to lead the epoch, and since when someone has been promised to a later term.
    leaderless_since: Option<Millis>,
    unsettled_since: Option<Millis>,
    /// The highest term that anyone is known to have promised.
    highest_term: u64,
    candidacy: Option<Candidacy>,
    /// It does not stand before this.
    calm_until: Millis,
    /// A client has asked for an election until then, and whether with FORCE.
    request: Option<(Millis, bool)>,
    errand: Option<Errand>,
    /// The members that an election last lacked, and when.
    waiting: Option<(String, Millis)>,
}

impl Group {
    /// Whether the master, when last asked, led the epoch.
    fn is_led(&self) -> bool {
        self.master().status.as_ref().is_some_and(|status| status.leads(self.epoch))
    }

    /// Whether its last reply is recent enough to act on.
    fn answers(&self, contact: &Contact, now: Millis) -> bool {
        contact.link.is_open
            && now - contact.last_good_reply <= (self.settings.down_after / 2).max(2 * CALM_POLL_PERIOD)
    }

    fn fresh_status<'a>(&self, server: &'a Server, now: Millis) -> Option<&'a Status> {
        server.status.as_ref().filter(|status| status.is_managed && self.answers(&server.contact, now))
    }

    fn fresh_views(&self, now: Millis) -> impl Iterator<Item = (&Peer, &View)> {
        let fresh = self.peers.iter().filter(move |peer| self.answers(&peer.contact, now));
        fresh.filter_map(|peer| Some((peer, peer.view.as_ref()?)))
    }
}

impl Managed {
    pub fn new(config: &WatchConfig, local: &Local) -> Self {
        Self {
            members: config.servers.clone(),
            configured_roster: config.configured_roster.clone(),
            remembers: config.voted.is_some(),
            is_ready: false,
            record: 0,
            adopted: LONG_AGO,
            in_sync: BTreeMap::new(),
            grants: Grants::new(local.now, config.settings.down_after),
            leaderless_since: None,
            unsettled_since: None,
            highest_term: 0,
            candidacy: None,
            calm_until: LONG_AGO,
            request: None,
            errand: None,
            waiting: None,
        }
    }

    /// Returns how long it may rest.
    pub fn run(&mut self, group: &mut Group, local: &mut Local) -> Millis {
        self.judge(group, local);
        self.recover(group, local);
        self.is_ready |= self.remembers && self.grants.is_free(group, local.now);
        self.tend_errand(group, local);
        self.advance_election(group, local);
        let is_in_doubt = self.is_in_doubt(group);
        polling::poll(group, local, is_in_doubt);
        self.renew_lease(group, local);
        (poll_period(group) / 2).min(if is_in_doubt { EAGER_POLL_PERIOD / 2 } else { Millis::MAX })
    }

    fn is_in_doubt(&self, group: &Group) -> bool {
        group.master().contact.is_down() || self.leaderless_since.is_some() || self.unsettled_since.is_some()
    }

    /// Whether clients may be sent to the master: there is one, and it is not known to have stopped leading.
    pub fn has_master(group: &Group) -> bool {
        group.epoch > Epoch::default() && (group.is_led() || group.master().status.is_none())
    }

    fn judge(&mut self, group: &mut Group, local: &mut Local) {
        let now = local.now;
        let since = |earlier: Option<Millis>, holds: bool| holds.then(|| earlier.unwrap_or(now));
        self.leaderless_since = since(self.leaderless_since, !Self::has_master(group));
        self.highest_term = self.highest_term.max(group.vote.term).max(group.epoch.term);
        self.unsettled_since = since(self.unsettled_since, self.highest_term > group.epoch.term);
        let is_leaderless = self.leaderless_since.is_some_and(|since| now - since >= grace(group));
        // A new master was alive just now, even if this sentinel has yet to reach it.
        let has_had_time = now - self.adopted > group.settings.down_after;
        for who in group.everyone() {
            let is_silent = polling::is_silent(group, who, now);
            let is_down = if who == MASTER { (is_silent && has_had_time) || is_leaderless } else { is_silent };
            group.set_down(local, who, is_down);
        }
        group.weigh_opinions(local, (group.settings.down_after / 2).max(2 * CALM_POLL_PERIOD));
    }

    /// Any majority that had a forgotten vote has another voter among enough peers, and an election that came of it
    /// has left a promise on some member.
    fn recover(&mut self, group: &mut Group, local: &mut Local) {
        let views = || group.peers.iter().filter_map(|peer| peer.view.as_ref());
        let enough_peers = (group.peers.len() + 2 - group.majority()).min(group.peers.len());
        let has_heard_enough =
            views().count() >= enough_peers || group.servers.iter().all(|server| server.status.is_some());
        if !self.remembers && has_heard_enough {
            group.vote.term = views().map(|view| view.electing).fold(self.highest_term, u64::max);
            (self.remembers, self.record) = (true, local.changed());
        }
    }

    /// Every epoch has one master, so whoever tells of a later one is believed.
    fn adopt(&mut self, group: &mut Group, local: &mut Local, epoch: Epoch, master: &Address) {
        if epoch <= group.epoch {
            return;
        }
        let has_same_term = epoch.term == group.epoch.term;
        self.grants.note_epoch(has_same_term, group.master());
        if !has_same_term {
            self.in_sync.clear();
            local.event("+new-epoch", epoch.term.to_string());
        }
        if self.candidacy.take_if(|candidacy| candidacy.term <= epoch.term).is_some_and(|ended| ended.is_won()) {
            group.event(local, "+failover-end", MASTER);
        }
        group.epoch = epoch;
        (self.record, self.adopted) = (local.changed(), local.now);
        (self.leaderless_since, self.unsettled_since, self.request, self.waiting) = (None, None, None, None);
        group.peers.iter_mut().for_each(|peer| peer.found_down = None);
        if group.master().contact.address != *master {
            group.switch_master(local, group.position(master), master);
            self.drop_strangers(group, local);
        }
        group.servers[0].status.take_if(|status| status.epoch < epoch);
        group.servers.iter_mut().for_each(|server| server.contact.pinged = LONG_AGO);
    }

    fn drop_strangers(&mut self, group: &mut Group, local: &mut Local) {
        let strangers = group.servers.extract_if(1.., |server| !self.members.contains(&server.contact.address));
        strangers.for_each(|mut server| server.hang_up(local));
        self.in_sync.retain(|name, _| group.position(name).is_some());
    }

    pub fn roster(&self, group: &Group) -> Roster {
        let sentinels = group.peers.iter().map(|peer| peer.contact.address.clone()).collect();
        Roster { members: self.members.clone(), sentinels }
    }

    pub fn set_roster(&mut self, group: &mut Group, local: &mut Local, roster: Roster) {
        if self.roster(group).summary() == roster.clone().summary() {
            return;
        }
        // Votes that were counted among other sentinels say nothing of these.
        self.candidacy = None;
        self.members = roster.members;
        if group.epoch == Epoch::default() && !self.members.contains(&group.master().contact.address) {
            group.switch_master(local, group.position(&self.members[0]), &self.members[0]);
        }
        self.drop_strangers(group, local);
        for member in &self.members {
            if group.position(member).is_none() {
                group.add_replica(local, member.clone());
            }
        }
        let gone = group.peers.extract_if(.., |peer| !roster.sentinels.contains(&peer.contact.address));
        gone.for_each(|mut peer| peer.contact.link.close(local));
        for address in roster.sentinels {
            if group.peers.iter().all(|peer| peer.contact.address != address) {
                group.peers.push(Peer::new(address, String::new(), local.now));
                group.event(local, "+sentinel", Who::Peer(group.peers.len() - 1));
            }
        }
        local.changed();
    }

    pub fn handle_reply(&mut self, group: &mut Group, local: &mut Local, who: Who, asked: Asked, reply: &Frame) {
        match (asked.ask, who) {
            (Ask::Status, Who::Server(index)) => match Status::parse(reply, asked.at) {
                Some(status) => self.handle_status(group, local, index, status),
                None => polling::handle_refusal(&mut group.servers[index], local, reply),
            },
            (Ask::Lease(epoch), MASTER) if epoch == group.epoch => self.grants.handle_token(group, local.now, reply),
            (Ask::View | Ask::Vote(_), Who::Peer(index)) => {
                let view = View::parse(reply);
                group.peers[index].contact.note_reply(local.now, view.is_some());
                view.into_iter().for_each(|view| self.handle_view(group, local, index, asked, view));
            }
            _ => {}
        }
    }

    fn handle_status(&mut self, group: &mut Group, local: &mut Local, index: usize, status: Status) {
        let name = group.servers[index].contact.address.clone();
        self.grants.note_status(&status);
        let claim = status.master.clone().filter(|_| status.is_managed).map(|master| (status.epoch, master));
        self.highest_term = self.highest_term.max(if status.is_managed { status.promised } else { 0 });
        polling::note_status(group, local, index, status);
        if let Some((epoch, master)) = claim {
            self.adopt(group, local, epoch, &master);
        }
        let Some(index) = group.position(&name) else { return };
        let Some(status) = group.fresh_status(&group.servers[index], local.now) else { return };
        if status.is_synced && status.epoch == group.epoch {
            // A replica that has been cut off may not know it yet, but it has stopped renewing the lease.
            let quiet = if status.role == Role::Master { 0 } else { status.quiet_millis };
            self.note_in_sync(name, status.asked_at - quiet);
        }
        let is_astray = status.role == Role::Fenced || status.epoch < group.epoch;
        let has_master = group.is_led() && group.answers(&group.master().contact, local.now);
        let link = &group.servers[index].contact.link;
        if index > 0 && is_astray && has_master && status.promised <= group.epoch.term && link.is_free_for(Ask::Follow)
        {
            let args = ["MEMBER", "FOLLOW", &group.epoch.to_string(), &group.master().contact.address.to_string()];
            group.servers[index].contact.link.call(local, Ask::Follow, &args);
        }
    }

    fn note_in_sync(&mut self, name: Address, at: Millis) {
        let latest = self.in_sync.entry(name).or_insert(at);
        *latest = at.max(*latest);
    }

    fn handle_view(&mut self, group: &mut Group, local: &mut Local, index: usize, asked: Asked, view: View) {
        if let Some(master) = &view.master {
            self.adopt(group, local, view.epoch, master);
        }
        self.highest_term = self.highest_term.max(view.promised);
        for (name, ago) in &view.in_sync {
            if view.epoch.term == group.epoch.term && group.position(name).is_some() {
                self.note_in_sync(name.clone(), asked.at - ago);
            }
        }
        if view.epoch == group.epoch && !view.waiting_for.is_empty() {
            self.waiting = Some((view.waiting_for.clone(), local.now));
        }
        if let (Ask::Vote(term), Some(wait), Some(candidacy)) = (asked.ask, view.vote, &mut self.candidacy) {
            candidacy.count_vote(term, local.now + wait);
        }
        let peer = &mut group.peers[index];
        peer.found_down = (view.finds_down && view.epoch == group.epoch).then_some(local.now);
        (peer.contact.run_id, peer.last_hello, peer.vote.term) = (view.id.clone(), local.now, view.promised);
        peer.view = Some(view);
    }

    pub fn view(&self, group: &Group, local: &Local) -> View {
        let is_leader = self.candidacy.as_ref().is_some_and(Candidacy::is_won);
        View {
            id: local.id.clone(),
            epoch: group.epoch,
            master: (group.epoch > Epoch::default()).then(|| group.master().contact.address.clone()),
            promised: group.vote.term,
            finds_down: group.master().contact.is_down(),
            electing: self.candidacy.as_ref().map_or(0, |candidacy| candidacy.term),
            waiting_for: if is_leader { self.waiting_for(local).into() } else { String::new() },
            in_sync: self.in_sync.iter().map(|(name, at)| (name.clone(), local.now - at)).collect(),
            vote: None,
        }
    }
}
