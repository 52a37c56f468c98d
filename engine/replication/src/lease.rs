//! For how long a master may take writes.
//!
//! Each renewal passes back a token that the master issued, and runs from the time of issue. So however late it
//! arrives, whoever sent it knows a time by which it has run out.

use std::collections::{BTreeMap, BTreeSet};

use redoubt_base::Millis;

use crate::MAX_MEMBERS;

/// A grantor that has been silent for this many lease times, while another has not, is taken to be gone for good.
const FORGET_AFTER_LEASES: Millis = 20;

/// What an authority says in one call.
pub struct Grant {
    pub grantor: String,
    /// How many grantors make a lease.
    pub needed: usize,
    pub token: u64,
    pub down_after: Millis,
    pub promotable: BTreeSet<String>,
}

#[derive(Default)]
struct Grantor {
    needed: usize,
    promotable: BTreeSet<String>,
    /// A call with a token from before this time is an old one, which cannot take names away.
    named: Millis,
    heard: Millis,
    until: Option<Millis>,
}

struct Beat {
    /// When the token that the replica last passed back was issued.
    issued: Millis,
    /// The newest on which it has been heard. Connections are numbered in the order of their coming.
    connection: u64,
}

/// Stands for the time of a token while its replica is excused.
const EXCUSED: Millis = Millis::MAX;

/// The default has never been granted, and is never in force.
#[derive(Default)]
pub struct Lease {
    grantors: BTreeMap<String, Grantor>,
    /// Absent until an authority has granted this master, or the one that handed over to it, a lease.
    promotable: Option<BTreeSet<String>>,
    beats: BTreeMap<String, Beat>,
    down_after: Millis,
    /// The member that handed over to this master, which comes back as a replica whether it is promotable or not.
    predecessor: Option<String>,
}

fn issue_time(token: u64, now: Millis) -> Option<Millis> {
    Millis::try_from(token.checked_sub(1)?).ok().filter(|issued| *issued <= now)
}

impl Lease {
    /// For a master that needs no first grant.
    pub fn inherited(promotable: Option<BTreeSet<String>>, down_after: Millis) -> Self {
        Self { promotable, down_after, ..Self::default() }
    }

    pub fn taken_from(self, predecessor: Option<String>) -> Self {
        Self { predecessor, ..self }
    }

    /// Never zero.
    pub fn token(now: Millis) -> u64 {
        now as u64 + 1
    }

    pub fn promotable(&self) -> Option<&BTreeSet<String>> {
        self.promotable.as_ref()
    }

    /// Zero until it is known.
    pub fn down_after(&self) -> Millis {
        self.down_after
    }

    pub fn grant(&mut self, grant: Grant, now: Millis) {
        self.down_after = grant.down_after;
        self.grantors.retain(|_, grantor| now - grantor.heard < grant.down_after * FORGET_AFTER_LEASES);
        if self.grantors.len() >= MAX_MEMBERS && !self.grantors.contains_key(&grant.grantor) {
            return;
        }
        let (grantor, issued) = (self.grantors.entry(grant.grantor).or_default(), issue_time(grant.token, now));
        (grantor.needed, grantor.heard) = (grant.needed, now);
        match issued.filter(|issued| *issued >= grantor.named) {
            Some(issued) => {
                (grantor.promotable, grantor.named) = (grant.promotable, issued);
                grantor.until = Some(issued + grant.down_after);
            }
            None => {
                grantor.promotable.extend(grant.promotable.into_iter().take(MAX_MEMBERS - grantor.promotable.len()));
                grantor.named = if issued.is_none() { now } else { grantor.named };
            }
        }
        let named = self.grantors.values().flat_map(|grantor| grantor.promotable.iter().cloned());
        if self.granted_until() > now {
            self.promotable = Some(named.collect());
        } else if let Some(promotable) = &mut self.promotable {
            promotable.extend(named.take(MAX_MEMBERS.saturating_sub(promotable.len())));
        }
    }

    /// A replica renews. With no token it only ends being excused.
    pub fn beat(&mut self, replica: &str, connection: u64, token: u64, now: Millis) {
        let standing = self.beats.get(replica).map(|beat| if beat.issued == EXCUSED { now } else { beat.issued });
        if let Some(issued) = issue_time(token, now).or(standing) {
            self.note(replica, connection, issued);
        }
    }

    /// A replica is stopping. Its next process cannot be promoted before it has joined this master again, but the
    /// network can hold the word back until after that.
    pub fn excuse(&mut self, replica: &str, connection: u64) {
        if self.beats.get(replica).is_none_or(|beat| beat.connection <= connection) {
            self.note(replica, connection, EXCUSED);
        }
    }

    fn note(&mut self, replica: &str, connection: u64, issued: Millis) {
        if self.beats.len() >= MAX_MEMBERS {
            self.beats.retain(|name, _| self.promotable.as_ref().is_some_and(|names| names.contains(name)));
        }
        let beat = self.beats.entry(replica.into()).or_insert(Beat { issued, connection });
        *beat = Beat { issued, connection: connection.max(beat.connection) };
    }

    /// Whether a replica is promotable, and not excused.
    pub fn depends_on(&self, replica: &str) -> bool {
        self.promotable.as_ref().is_none_or(|names| names.contains(replica))
            && self.beats.get(replica).is_none_or(|beat| beat.issued != EXCUSED)
    }

    /// Whether a replica that is not stopping has renewed within a lease. One that has not renewed at all counts from
    /// when the master `own_name` `began`.
    pub fn has_live_replica(&self, own_name: &str, began: Millis, now: Millis) -> bool {
        let expected = self.promotable.iter().flatten().chain(&self.predecessor);
        let unheard = expected.filter(|name| *name != own_name && !self.beats.contains_key(*name));
        let mut times = unheard.map(|_| began).chain(self.beats.values().map(|beat| beat.issued));
        times.any(|time| time != EXCUSED && now - time < self.down_after)
    }

    /// The first millisecond in which the master `own_name` may not write.
    pub fn until(&self, own_name: &str) -> Millis {
        let renewed =
            |name| self.beats.get(name).map_or(Millis::MIN, |beat| beat.issued.saturating_add(self.down_after));
        let by_replicas = self.promotable.as_ref().map_or(Millis::MIN, |promotable| {
            promotable.iter().filter(|name| *name != own_name).map(renewed).min().unwrap_or(Millis::MAX)
        });
        by_replicas.max(self.granted_until())
    }

    fn granted_until(&self) -> Millis {
        let mut ends: Vec<_> =
            self.grantors.values().filter_map(|grantor| Some((grantor.until?, grantor.needed))).collect();
        ends.sort_unstable_by(|left, right| right.cmp(left));
        let mut fewest_needed = usize::MAX;
        let enough = ends.iter().enumerate().find(|(index, (_, needed))| {
            fewest_needed = fewest_needed.min(*needed);
            index + 1 >= fewest_needed
        });
        enough.map_or(Millis::MIN, |(_, (until, _))| *until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn grant(lease: &mut Lease, grantor: &str, needed: usize, issued: Option<Millis>, names: &str, now: Millis) {
        let (token, promotable) =
            (issued.map_or(0, Lease::token), names.split_whitespace().map(String::from).collect());
        lease.grant(Grant { grantor: grantor.into(), needed, token, down_after: 1000, promotable }, now);
    }

    #[test]
    fn a_new_master_needs_its_authority_before_replicas_count() {
        let mut lease = Lease::default();
        lease.beat("a", 1, Lease::token(10), 20);
        grant(&mut lease, "operator", 1, None, "a", 20);
        assert_eq!(lease.until("m"), Millis::MIN);
        grant(&mut lease, "operator", 1, Some(20), "a", 30);
        assert_eq!(lease.until("m"), 1020);
        lease.beat("a", 1, Lease::token(500), 600);
        assert_eq!(lease.until("m"), 1500);
    }

    #[test]
    fn a_late_or_forged_renewal_revives_nothing() {
        let mut lease = Lease::default();
        grant(&mut lease, "operator", 1, Some(0), "a", 1);
        grant(&mut lease, "operator", 1, Some(100), "a", 9000);
        grant(&mut lease, "operator", 1, Some(20_000), "a", 9000);
        lease.beat("a", 1, Lease::token(100), 9000);
        assert_eq!(lease.until("m"), 1100);
    }

    #[test]
    fn without_the_authority_every_promotable_replica_must_renew_or_be_excused() {
        let mut lease = Lease::default();
        grant(&mut lease, "operator", 1, Some(0), "m a b", 1);
        lease.beat("a", 1, Lease::token(5000), 5000);
        assert_eq!(lease.until("m"), 1000);
        lease.excuse("b", 1);
        assert_eq!(lease.until("m"), 6000);
        lease.beat("b", 1, 0, 5100);
        lease.beat("a", 1, Lease::token(9000), 9000);
        assert_eq!(lease.until("m"), 6100);
        grant(&mut lease, "operator", 1, Some(9000), "", 9001);
        assert_eq!(lease.until("m"), Millis::MAX);
    }

    #[test]
    fn a_minority_of_sentinels_grants_nothing_and_takes_no_name_away() {
        let mut lease = Lease::default();
        grant(&mut lease, "s1", 2, Some(0), "a", 1);
        assert_eq!(lease.until("m"), Millis::MIN);
        grant(&mut lease, "s2", 2, Some(100), "a", 101);
        assert_eq!(lease.until("m"), 1000);
        grant(&mut lease, "s2", 2, Some(90_000), "", 90_001);
        assert_eq!(lease.until("m"), Millis::MIN);
    }

    #[test]
    fn the_member_that_handed_over_is_awaited_for_one_lease_unless_it_is_stopping() {
        let mut lease = Lease::inherited(Some(["m".into()].into()), 1000).taken_from(Some("a".into()));
        assert!(lease.has_live_replica("m", 500, 1499) && !lease.has_live_replica("m", 500, 1500));
        lease.excuse("a", 1);
        assert!(!lease.has_live_replica("m", 500, 600));
    }

    #[test]
    fn a_leave_that_the_next_process_has_overtaken_excuses_nobody() {
        let mut lease = Lease::inherited(Some(["a".into()].into()), 1000);
        lease.beat("a", 8, Lease::token(5000), 5000);
        lease.excuse("a", 7);
        assert_eq!(lease.until("m"), 6000);
        lease.excuse("a", 8);
        assert_eq!(lease.until("m"), Millis::MAX);
    }

    #[test]
    fn an_overtaken_call_takes_no_name_away() {
        let mut lease = Lease::default();
        grant(&mut lease, "operator", 1, Some(200), "a", 201);
        grant(&mut lease, "operator", 1, Some(100), "", 300);
        assert_eq!(lease.until("m"), 1200);
    }
}
