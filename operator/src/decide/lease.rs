//! The lease that the operator renews, and the replicas that it may promote without the master.
//!
//! The master must know of every replica that the record calls promotable, or it could write on while that one is
//! promoted. So a replica is added to the lease before the record, and leaves the record before the lease. The lease's
//! length is treated the same way.

use std::collections::BTreeSet;

use super::authority::Lead;
use super::{Shard, election};
use crate::member::{Command, Grant, Orders, command};
use crate::names::Set;
use crate::observed::Group;
use crate::record::Record;

/// Brings the record up to date for a shard that has a master, and returns the replicas to tell it of.
pub fn review(shard: &Shard, record: &mut Record, master_is_well: bool) -> BTreeSet<usize> {
    let down_after = shard.pass.layout.down_after;
    let told = shard.seen.told.as_ref().filter(|told| (Some(told.master), told.epoch) == (record.master, record.epoch));
    if !record.by_operator() || told.is_some_and(|told| told.down_after == down_after) {
        record.lease = down_after;
    }
    record.lease = record.lease.max(down_after);
    record.promotable.extend(told.iter().flat_map(|told| told.promotable.intersection(&record.in_sync)));

    // Replicas also fall out of sync when the master fails, which is when they are needed.
    if master_is_well {
        record.promotable.retain(|&ordinal| {
            let contact = shard.contact(ordinal);
            match shard.member(ordinal) {
                Some(status) => status.warm && (status.synced || contact.unchanged < down_after),
                None => shard.seen.seats[ordinal].any_pod().is_some() && contact.silence < down_after,
            }
        });
    }
    record.in_sync.clone()
}

pub fn orders(shard: &Shard, lead: &Lead, briefing: Vec<Command>) -> Orders {
    let Some(record) = &lead.record else { return Orders::default() };
    let may_grant = record.by_operator() && record.epoch.term >= election::highest_term(shard, record);
    let grant = record.master.filter(|_| may_grant).map(|master| Grant {
        master,
        epoch: record.epoch,
        promotable: &record.promotable | &lead.candidates,
        down_after: shard.pass.layout.down_after.min(record.lease),
    });
    Orders { briefing, grant, others_grant: !record.by_operator() }
}

/// Tells the pods' addresses, so that neither replication nor failover waits for DNS.
pub fn locate(groups: &[(&Set, &Group)]) -> Option<Command> {
    let seats = groups.iter().flat_map(|(names, group)| group.seats.iter().enumerate().map(move |it| (names, it)));
    let pairs = seats.filter_map(|(names, (ordinal, seat))| Some([names.host(ordinal), seat.ip()?.into()]));
    let pairs: Vec<_> = pairs.flatten().collect();
    (!pairs.is_empty()).then(|| [command(["MEMBER", "LOCATE"]), pairs].concat())
}
