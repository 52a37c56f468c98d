//! Recording which members a master feeds. A power cut can take writes from its disk that only they then have, so an
//! election waits for them, even if the authority never saw them in sync.

use std::collections::BTreeSet;

use redoubt_replication::Record;

use crate::{prelude::*, views::Registrar};

/// Members whose links have ended, and the offset that the stream had by then.
pub type Parted = (BTreeSet<String>, u64);

impl Registrar<'_> {
    /// Comes before the member is sent anything. A disk that fails must not stop replication too, so that is only logged.
    /// It is recorded with the AOF off too, since that can be turned on while the feed lasts.
    pub(crate) fn record_feed(&mut self, host: &mut dyn Host, name: &str) {
        let mut record = self.member.record.clone();
        record.fed.insert(name.into());
        self.member.parted = None;
        let _ = self.store(host, record);
    }

    /// Forgets those that have left, once the disk has all that they were sent.
    pub(crate) fn prune_fed(&mut self, host: &mut dyn Host) {
        let (member, feeds) = (&mut self.member, &self.replication.feeds);
        if !member.is_managed || !self.replication.is_master() || self.persistence.refusal.is_some() {
            member.parted = None;
            return;
        }
        let Some((names, offset)) = &member.parted else {
            let is_fed = |name: &str| feeds.iter().any(|feed| feed.is_member(name));
            let names: BTreeSet<_> = member.record.fed.iter().filter(|name| !is_fed(name)).cloned().collect();
            member.parted = (!names.is_empty()).then(|| (names, self.journal.replicas.offset()));
            return;
        };
        if !self.config.appendonly || self.persistence.synced_stream_offset(self.config) >= *offset {
            let record = Record { fed: &member.record.fed - names, ..member.record.clone() };
            member.parted = None;
            let _ = self.store(host, record);
        }
    }
}
