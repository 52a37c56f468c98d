//! Deleting the keys of other shards' slots, a few at a time, once it is sure that those slots are not coming here.

use redoubt_base::slots::SlotSet;
use redoubt_keyspace::{Event, Expiry, Keyspace, SlotCursor};

use crate::{cluster::Clustering, prelude::*, replication::Replication};

/// How many buckets of about five keys one turn empties.
const STEP_BUCKETS: usize = 512;

#[derive(Default)]
pub struct Leftovers {
    /// The slots that have such keys, on a master.
    slots: Option<SlotSet>,
    cursor: SlotCursor,
    /// What the owners were last asked about: the map, the count of ended migrations, and this node's epoch.
    asked: Option<(u64, u64, redoubt_cluster::Epoch)>,
    pub is_sweeping: bool,
}

impl Leftovers {
    pub fn is_empty(&self) -> bool {
        self.slots.is_none()
    }
}

impl Clustering {
    /// Call it after any change to the map, the role or the imports.
    pub(super) fn survey_leftovers(&mut self, keyspace: &mut Keyspace, replication: &Replication) {
        let state = &mut self.state;
        let idle = state.foreign_slots().without(&self.migrations.imported());
        let is_master = replication.is_master();
        let has_keys = is_master && keyspace.summary(0, 0).keys > 0;
        let slots = has_keys.then(|| idle.iter().filter(|slot| keyspace.count_in_slot(*slot) > 0).collect());
        let slots: SlotSet = slots.unwrap_or_default();
        if is_master {
            state.stage(&idle.without(&slots), false);
        }
        keyspace.hide_slots(state.foreign_slots());
        self.leftovers.slots = Some(slots).filter(|slots| !slots.is_empty());
    }
}

impl Node {
    pub(super) fn sweep_leftovers(&mut self, host: &mut dyn Host) {
        self.cluster.leftovers.is_sweeping = false;
        let clearing = self.cluster.migrations.clearing();
        if (self.cluster.leftovers.is_empty() && clearing.is_none())
            || !self.member.is_writable(&self.clock, &self.replication)
            || self.pause.holds(WRITE)
        {
            return;
        }
        let (state, leftovers) = (&mut self.cluster.state, &mut self.cluster.leftovers);
        let question = (state.slots_revision(), self.cluster.migrations.ended, state.me().epoch);
        if leftovers.asked.replace(question) != Some(question) {
            state.begin_round();
        }
        let settled = leftovers.slots.as_ref().map(|slots| slots.within(&state.settled_slots())).unwrap_or_default();
        let doomed = settled.with(&clearing.unwrap_or_default());
        if doomed.is_empty() {
            return;
        }
        let mut cursor = leftovers.cursor;
        if self.delete_some(&doomed, &mut cursor) {
            cursor = SlotCursor::default();
            self.cluster.survey_leftovers(&mut self.keyspace, &self.replication);
        }
        (self.cluster.leftovers.cursor, self.cluster.leftovers.is_sweeping) = (cursor, true);
        self.journal.end_unit(false);
        self.settle(host);
    }

    /// Says whether the walk is over. No notification is sent, since the keys live on elsewhere.
    pub(super) fn delete_some(&mut self, slots: &SlotSet, cursor: &mut SlotCursor) -> bool {
        let mut keys = Vec::new();
        let is_over = self
            .keyspace
            .walk_slots(slots, cursor, STEP_BUCKETS, |entry, slot| keys.push((slot, entry.key().to_vec())));
        keys.sort_unstable_by_key(|(slot, _)| *slot);
        for same_slot in keys.chunk_by(|left, right| left.0 == right.0) {
            let names: Vec<_> = same_slot.iter().map(|(_, key)| key.as_slice()).collect();
            let mut view = self.keyspace.view(0, self.clock.now);
            view.expiry = Expiry::Ignore;
            names.iter().for_each(|key| _ = view.unlink_as(key, true, Event::UNANNOUNCED.waking(false)));
            self.journal.record(0, "UNLINK", &names);
        }
        self.deliver(None);
        is_over
    }
}
