//! Passing the keyspace's effects to everyone who cares: WATCH, clients' caches, waiters, subscribers, the journal.

use redoubt_keyspace::{Class, Effect};

use crate::{
    prelude::*,
    views::{Audience, Courier},
};

impl Audience<'_> {
    /// Tells the keyspace whether to record effects. Call it after anything that may have added a listener.
    pub(crate) fn refresh_listeners(&mut self) {
        self.journal.is_suspended = self.persistence.loading.is_some();
        self.log.enabled = self.journal.is_enabled() || self.cluster.migrations.is_exporting();
        let has_listeners = self.log.enabled
            || self.cluster.migrations.is_importing()
            || self.config.notify_keyspace_events.is_on()
            || !self.watches.is_empty()
            || self.waiters.has_keys()
            || self.tracking.is_in_use()
            || self.replication.tracks_local_keys;
        self.keyspace.listening = has_listeners && self.persistence.loading.is_none();
    }
}

impl Node {
    /// `actor` is the client whose command had the effects.
    #[inline(always)]
    pub(crate) fn deliver(&mut self, actor: Option<Slot>) {
        if !self.keyspace.effects.is_empty() {
            self.courier().deliver_all(actor);
        }
    }
}

impl Courier<'_> {
    #[inline(never)]
    fn deliver_all(&mut self, actor: Option<Slot>) {
        let mut effects = std::mem::take(&mut self.keyspace.effects);
        effects.iter().for_each(|effect| self.deliver_one(effect, actor));
        effects.clear();
        self.keyspace.effects = effects;
    }

    fn deliver_one(&mut self, effect: Effect<&[u8]>, actor: Option<Slot>) {
        match effect {
            Effect::Key { db, key, event } => {
                let unasked = event.class.intersects(Class::EXPIRED | Class::EVICTED);
                if unasked {
                    let lazy = self.keyspace.options.lazy_free;
                    let lazy = if event.class == Class::EXPIRED { lazy.expire } else { lazy.eviction };
                    self.journal.record(db, if lazy { "UNLINK" } else { "DEL" }, &[key]);
                    self.cluster.note_removal(self.keyspace, key);
                }
                if event.modifies {
                    if self.replication.tracks_local_keys {
                        self.replication.note_local_key(self.sessions, actor, db, key);
                    }
                    self.watches.key_changed(self.sessions, db, key, event);
                    self.tracking.key_changed(self.sessions, key, actor.filter(|_| !unasked));
                }
                self.waiters.key_changed(db, key, event);
                if !self.cluster.migrations.is_applying {
                    self.config.notify_keyspace_events.publish(self.pubsub, self.sessions, db, key, event);
                }
            }
            Effect::Flushed(which) => {
                self.databases_replaced(|db| which.is_none_or(|which| which == db));
                self.cluster.migrations.spoil_all("the keys were flushed");
                self.tracking.everything_changed(self.sessions);
                self.persistence.saves.is_flushed |= which.is_none();
                // The AOF may have keys that MOVE or COPY put in a database that it never selected.
                self.journal.aof.use_databases(which.map_or(self.keyspace.databases(), |db| db + 1));
            }
            Effect::Swapped(first, second) if first != second => {
                self.databases_replaced(|db| db == first || db == second);
                self.journal.aof.use_databases(first.max(second) + 1);
            }
            Effect::Swapped(..) => {}
        }
    }

    fn databases_replaced(&mut self, is_replaced: impl Fn(usize) -> bool) {
        let exists = |db, key: &[u8]| self.keyspace.view(db, self.clock.now).glance(key).is_some();
        self.watches.databases_replaced(self.sessions, &is_replaced, exists);
        self.waiters.databases_replaced(&is_replaced);
    }
}
