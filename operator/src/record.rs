//! What the operator must remember about a shard in order to fail it over safely. It is kept in the resource's
//! status, and written before any step that rests on it.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::api::ShardStatus;
use crate::layout::{MAX_DOWN_AFTER, MAX_PODS};
use crate::member::Epoch;
use crate::names::Set;
use crate::slots::SLOTS;

/// Pods are named by their ordinals.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Record {
    pub members: usize,
    /// How many sentinels are the authority.
    pub sentinels: usize,
    /// The cluster's nodes are the authority, or may still be. It is stored once, for all shards.
    pub by_cluster: bool,
    pub master: Option<usize>,
    pub epoch: Epoch,
    /// The highest term that an election was begun for.
    pub term: u64,
    pub promotable: BTreeSet<usize>,
    pub in_sync: BTreeSet<usize>,
    /// The longest lease that the master may hold.
    pub lease: Duration,
    /// How many slots its master last owned.
    pub slots: usize,
    /// The members below this ordinal are in the cluster's roster.
    pub enrolled: usize,
    pub absent: BTreeSet<usize>,
}

impl Record {
    /// Whether the operator is the authority.
    pub fn by_operator(&self) -> bool {
        self.sentinels == 0 && !self.by_cluster
    }

    pub fn voters(&self) -> impl Iterator<Item = usize> {
        (0..self.enrolled).filter(|ordinal| !self.absent.contains(ordinal))
    }

    pub fn read(set: &Set, status: &ShardStatus) -> Self {
        let count = |count: i32| usize::try_from(count).unwrap_or(0).min(MAX_PODS);
        let ordinals = |pods: &[String]| pods.iter().filter_map(|pod| set.ordinal_of_pod(pod)).collect();
        Self {
            members: count(status.members),
            sentinels: count(status.sentinels),
            master: set.ordinal_of_pod(&status.master),
            epoch: status.epoch.parse().unwrap_or_default(),
            term: status.term.try_into().unwrap_or(0),
            promotable: ordinals(&status.promotable),
            in_sync: ordinals(&status.in_sync),
            lease: Duration::from_millis(status.lease_millis.try_into().unwrap_or(0)).min(MAX_DOWN_AFTER),
            slots: usize::try_from(status.slots).unwrap_or(0).min(SLOTS),
            enrolled: count(status.enrolled),
            absent: ordinals(&status.absent),
            by_cluster: false,
        }
    }

    pub fn write(&self, set: &Set) -> ShardStatus {
        let pods = |ordinals: &BTreeSet<usize>| ordinals.iter().map(|&ordinal| set.pod(ordinal)).collect();
        ShardStatus {
            members: self.members as i32,
            sentinels: self.sentinels as i32,
            master: self.master.map(|ordinal| set.pod(ordinal)).unwrap_or_default(),
            epoch: self.epoch.to_string(),
            term: self.term.try_into().unwrap_or(i64::MAX),
            promotable: pods(&self.promotable),
            in_sync: pods(&self.in_sync),
            lease_millis: self.lease.as_millis() as i64,
            slots: self.slots as i32,
            enrolled: self.enrolled as i32,
            absent: pods(&self.absent),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::identity;

    #[test]
    fn a_record_survives_the_status_and_an_edited_one_stays_in_bounds() {
        let set = identity().shard(0);
        let record = Record {
            members: 3,
            sentinels: 5,
            master: Some(2),
            epoch: Epoch { term: 4, turn: 1 },
            term: 6,
            promotable: [0].into(),
            in_sync: [0, 1].into(),
            lease: Duration::from_millis(1500),
            slots: 5461,
            enrolled: 2,
            absent: [1].into(),
            by_cluster: false,
        };
        assert_eq!(Record::read(&set, &record.write(&set)), record);

        let edited = json!({"members": 99, "term": -1, "master": "cache-shard-0-10", "promotable": ["other-0"]});
        let expected = Record { members: MAX_PODS, ..Record::default() };
        assert_eq!(Record::read(&set, &serde_json::from_value(edited).unwrap()), expected);
    }
}
