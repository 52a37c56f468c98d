//! What a node knows of its cluster, and the calls by which its owner drives it.

use std::collections::{BTreeMap, VecDeque};

use redoubt_base::{
    Millis,
    slots::{HashSlot, SlotSet},
};

use crate::{
    Card, Claims, Epoch, Id, Peer, Role, Roster, Traffic, campaign::Campaign, doubt::Doubt, gossip::Gossip,
    roles::Roles, view::View, voting::Votes,
};

/// The bounds on the time between two looks at the timers, which is a sixteenth of the timeout. In milliseconds.
const MIN_TICK_MILLIS: Millis = 5;
const MAX_TICK_MILLIS: Millis = 100;

#[derive(Clone, Default)]
pub struct Settings {
    /// The member's name, in a managed cluster.
    pub name: Option<String>,
    pub timeout: Millis,
    pub requires_full_coverage: bool,
    pub allows_reads_when_down: bool,
    pub allows_channels_when_down: bool,
    /// How many working replicas a master keeps when one leaves for a master with none. Nothing if none may leave.
    pub migration_barrier: Option<usize>,
    /// For how long a replica may have been without its master, and still take over.
    pub max_data_age: Option<Millis>,
    /// The most bytes that may wait on one link, or 0 for no limit.
    pub max_link_bytes: usize,
}

/// What the owner keeps current.
#[derive(Default)]
pub struct Facts {
    pub offset: u64,
    pub is_writable: bool,
    /// A script or a load is under way, so the offset is not final.
    pub is_occupied: bool,
    /// When it last had a working link with a master.
    pub last_streamed: Option<Millis>,
    /// The shards that it is moving slots to.
    pub targets: Vec<Id>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    Dial {
        peer: Id,
        host: String,
        port: u16,
    },
    Send(Id, String),
    HangUp(Id),
    /// A majority has granted a lease that runs from `issued`.
    Lease {
        epoch: Epoch,
        issued: Millis,
        members: Vec<String>,
    },
    /// Answer with [`Cluster::handle_outcome`].
    Elect {
        term: u64,
        wait: Millis,
        master: Option<String>,
        members: Vec<String>,
        is_forced: bool,
    },
    Follow {
        epoch: Epoch,
        master: String,
    },
    SwitchTo(String),
}

/// A slot in the middle of a classic migration, and the other node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Migrating(Id),
    Importing(Id),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Saving {
    #[default]
    Done,
    Soon,
    /// Before any action or pong leaves.
    Now,
}

pub struct Cluster {
    pub facts: Facts,
    pub traffic: Traffic,
    /// Whether the file is behind. The owner resets it.
    pub saving: Saving,
    pub(crate) settings: Settings,
    pub(crate) me: Card,
    pub(crate) peers: BTreeMap<Id, Peer>,
    pub(crate) map: Claims,
    /// What commands have said of slots that are neither this shard's nor coming to it. Only this node believes them,
    /// and only until it hears from the owner.
    pub(crate) hints: BTreeMap<HashSlot, Option<Id>>,
    pub(crate) open: BTreeMap<HashSlot, Open>,
    /// Slots of which it may have a copy that is not its own, if it is not managed.
    pub(crate) staged: SlotSet,
    pub(crate) roster: Option<Roster>,
    pub(crate) view: View,
    pub(crate) gossip: Gossip,
    pub(crate) votes: Votes,
    pub(crate) campaign: Campaign,
    pub(crate) doubt: Doubt,
    pub(crate) roles: Roles,
    pub(crate) actions: VecDeque<Action>,
    pub(crate) rng: fastrand::Rng,
    pub(crate) now: Millis,
    last_tick: Millis,
    /// Something has happened that should not wait for the next tick.
    pub(crate) is_due: bool,
}

impl Cluster {
    /// `version` starts its card's. The wall clock is a good one, being above any that it has had.
    pub fn new(settings: Settings, seed: u64, version: u64, now: Millis) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (id, role) = match &settings.name {
            Some(name) => (Id::of_member(name), Role::Fenced),
            None => (Id::random(&mut rng), Role::Master),
        };
        let mut cluster = Self {
            facts: Facts::default(),
            traffic: Traffic::default(),
            saving: Saving::Now,
            me: Card { id, role, version: version.max(1), shard: Id::random(&mut rng), ..Card::default() },
            peers: BTreeMap::new(),
            map: Claims::default(),
            hints: BTreeMap::new(),
            open: BTreeMap::new(),
            staged: SlotSet::default(),
            roster: None,
            view: View::default(),
            gossip: Gossip::default(),
            votes: Votes::unsure_until(now + settings.timeout),
            campaign: Campaign::default(),
            doubt: Doubt::new(settings.name.is_some()),
            roles: Roles::default(),
            actions: VecDeque::new(),
            settings,
            rng,
            now,
            last_tick: now,
            is_due: true,
        };
        cluster.refresh_slots();
        cluster
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
        self.refresh_view();
    }

    pub fn is_managed(&self) -> bool {
        self.settings.name.is_some()
    }

    pub fn me(&self) -> &Card {
        &self.me
    }

    pub fn map(&self) -> &Claims {
        &self.map
    }

    pub fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    pub fn peers(&self) -> &BTreeMap<Id, Peer> {
        &self.peers
    }

    pub fn open_slots(&self) -> &BTreeMap<HashSlot, Open> {
        &self.open
    }

    pub fn card(&self, id: Id) -> Option<&Card> {
        if id == self.me.id {
            return Some(&self.me);
        }
        self.peers.get(&id).filter(|peer| !peer.is_in_handshake()).map(|peer| &peer.card)
    }

    /// Changes this node's card, and has the others told if that made a difference.
    pub fn edit_card(&mut self, edit: impl FnOnce(&mut Card)) {
        let mut card = self.me.clone();
        edit(&mut card);
        card.promised = card.promised.max(if self.is_managed() { self.known_term() } else { 0 });
        if card != self.me {
            let place = |card: &Card| (card.id, card.shard, card.role, card.master, card.epoch);
            if place(&card) != place(&self.me) {
                self.peers.values_mut().for_each(|peer| peer.granted = None);
                // A member has a record of its own.
                self.save(if self.is_managed() { Saving::Soon } else { Saving::Now });
            }
            let has_moved = card.shard != self.me.shard;
            self.me = Card { version: card.version + 1, ..card };
            if has_moved {
                self.refresh_slots()
            } else {
                self.refresh_view()
            }
            self.ping_all();
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The next action that only concerns a link.
    pub fn poll_link_action(&mut self) -> Option<Action> {
        let is_for_link =
            |action: &Action| matches!(action, Action::Dial { .. } | Action::Send(..) | Action::HangUp(_));
        self.actions.remove(self.actions.iter().position(is_for_link)?)
    }

    /// When [`Cluster::advance`] is due.
    #[inline]
    pub fn deadline(&self) -> Millis {
        let tick = (self.settings.timeout / 16).clamp(MIN_TICK_MILLIS, MAX_TICK_MILLIS);
        if self.is_due || !self.actions.is_empty() { self.now } else { self.last_tick + tick }
    }

    /// It comes before any other call that may need the time.
    pub fn set_time(&mut self, now: Millis) {
        // The others cannot be blamed for the time in which this node did not run.
        let stall = now - self.now - MAX_TICK_MILLIS;
        if stall > self.settings.timeout / 4 {
            self.peers.values_mut().for_each(|peer| peer.excuse(stall));
        }
        self.now = now;
    }

    pub fn advance(&mut self) {
        if self.now < self.deadline() {
            return;
        }
        self.last_tick = self.now;
        self.judge_peers();
        self.tend_roles();
        self.tend_campaign();
        self.tend_lease();
        self.tend_links();
        self.is_due = false;
    }

    pub(crate) fn save(&mut self, when: Saving) {
        self.saving = self.saving.max(when);
    }
}
