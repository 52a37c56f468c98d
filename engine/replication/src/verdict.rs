//! The judgements of an election, each a function of what the members have answered.

use std::cmp::Reverse;

use redoubt_base::Millis;

use crate::{Epoch, Status};

/// What an authority asks for.
#[derive(Clone, Debug, Default)]
pub struct Ballot {
    pub term: u64,
    pub down_after: Millis,
    /// What may be left of the leases that the authority granted.
    pub wait: Millis,
    /// The last master that it recorded.
    pub master: Option<String>,
    pub promotable: Vec<String>,
    pub members: Vec<String>,
    pub is_forced: bool,
}

fn newest<'a>(answers: &[&'a Status]) -> Option<&'a Status> {
    answers.iter().copied().max_by_key(|status| status.epoch)
}

impl Ballot {
    /// The members that have not answered.
    pub(crate) fn missing(&self, answers: &[&Status]) -> Vec<String> {
        self.members.iter().filter(|name| answers.iter().all(|status| status.name != **name)).cloned().collect()
    }

    /// Whether it is the recorded master, and nobody knows of a successor that may have taken writes. The winner of
    /// an election takes none before it is recorded; one that was handed a turn does.
    fn is_incumbent(&self, status: &Status, answers: &[&Status]) -> bool {
        self.master.as_ref() == Some(&status.name)
            && newest(answers).is_some_and(|newest| newest.master == status.name || newest.epoch.turn == 0)
    }

    /// Whether no missing copy can be known to be newer than those that answered.
    pub(crate) fn can_decide(&self, answers: &[&Status]) -> bool {
        let missing = self.missing(answers);
        let vouches = |status: &&Status| {
            let is_incumbent = self.is_incumbent(status, answers);
            let has_its_log = status.is_durable && status.data_epoch == status.epoch && status.epoch > Epoch::default();
            let has_its_replicas =
                !missing.iter().any(|name| self.promotable.contains(name) || status.fed.contains(name));
            (status.is_warm && (is_incumbent || self.promotable.contains(&status.name)))
                || (is_incumbent && has_its_log && has_its_replicas)
        };
        !answers.is_empty() && (self.is_forced || missing.is_empty() || answers.iter().any(vouches))
    }

    /// For how long after these members were fenced the old master may go on writing, and whether the authority's own
    /// leases must be waited out too.
    pub(crate) fn lease_left(&self, fenced: &[&Status]) -> Option<Millis> {
        let (epoch, has_all) = (newest(fenced)?.epoch, self.missing(fenced).is_empty());
        let has_stopped =
            |status: &&Status| status.led == Some(epoch) && (has_all || self.master.as_ref() == Some(&status.name));
        if fenced.iter().any(has_stopped) || (epoch == Epoch::default() && self.master.is_none()) {
            return None;
        }
        // The master needs every promotable replica, so the one that has been quiet for longest ends its lease.
        let renewers = fenced
            .iter()
            .filter(|status| status.is_warm && self.promotable.contains(&status.name) && status.master != status.name);
        Some((self.down_after - renewers.map(|status| status.quiet_millis).max().unwrap_or(0)).max(0))
    }

    pub(crate) fn winner<'a>(&self, fenced: &[&'a Status]) -> Option<&'a Status> {
        let was_master = |status: &Status| self.master.as_ref() == Some(&status.name);
        let rank = |status: &&'a Status| {
            let position = (status.data_epoch, status.offset, status.keys > 0);
            let fitness = (!status.is_stopping, status.is_warm, was_master(status), Reverse(status.priority));
            (position, fitness, Reverse(&status.name))
        };
        // Priority 0 keeps a copy from leading, but is no reason to prefer an empty one to it.
        let has_data = |status: &Status| status.keys > 0 || status.data_epoch > Epoch::default();
        let is_any_data = fenced.iter().any(|status| has_data(status));
        let is_eligible =
            |status: &&Status| (status.priority > 0 || was_master(status)) && has_data(status) == is_any_data;
        fenced.iter().copied().filter(is_eligible).max_by_key(rank)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn ballot(master: &str, promotable: &str) -> Ballot {
        let names = |names: &str| names.split_whitespace().map(String::from).collect::<Vec<_>>();
        let (master, promotable, members) = (names(master).pop(), names(promotable), names("m a b"));
        Ballot { term: 5, down_after: 3000, wait: 0, master, promotable, members, is_forced: false }
    }

    /// A name, then any of: `empty`, `warm`, `durable`, `led`, `@offset`, `quiet=MS`, `epoch=E`, `master=NAME`,
    /// `fed=NAME`, `hollow`, `never`.
    pub fn member(text: &str) -> Status {
        let (mut words, epoch) = (text.split_whitespace(), Epoch::of_term(4));
        let (name, master) = (words.next().unwrap().into(), "m".into());
        let mut status =
            Status { name, epoch, master, promised: 4, data_epoch: epoch, keys: 1, priority: 100, ..Status::default() };
        status.is_managed = true;
        for word in words {
            match word.split_once(['@', '=']).unwrap_or((word, "")) {
                ("empty", _) => {
                    status = Status { name: status.name, priority: 100, is_managed: true, ..Status::default() }
                }
                ("hollow", _) => {
                    status =
                        Status { is_loading: true, is_hollow: true, data_epoch: Epoch::default(), keys: 0, ..status }
                }
                ("warm", _) => status.is_warm = true,
                ("durable", _) => status.is_durable = true,
                ("led", _) => status.led = Some(epoch),
                ("never", _) => status.priority = 0,
                ("quiet", millis) => status.quiet_millis = millis.parse().unwrap(),
                ("epoch", text) => (status.epoch, status.data_epoch) = (text.parse().unwrap(), text.parse().unwrap()),
                ("fed", name) => status.fed.push(name.into()),
                ("master", name) => status.master = name.into(),
                (_, offset) => status.offset = offset.parse().unwrap(),
            }
        }
        status
    }

    /// The winner and the wait, or nothing if the election must wait for more members.
    #[track_caller]
    fn check(ballot: Ballot, answers: &str, expected: Option<(&str, Option<Millis>)>) {
        let answers: Vec<_> = answers.split(',').map(member).collect();
        let answers: Vec<_> = answers.iter().collect();
        let winner = ballot.winner(&answers).filter(|_| ballot.can_decide(&answers));
        assert_eq!(winner.map(|winner| (winner.name.as_str(), ballot.lease_left(&answers))), expected);
    }

    #[test]
    fn the_most_advanced_replica_takes_over_once_the_lease_has_ended() {
        check(ballot("m", "a b"), "a warm @7 quiet=2500, b warm @9 quiet=100", Some(("b", Some(500))));
        check(ballot("m", "a b"), "a warm @7 quiet=9000", Some(("a", Some(0))));
        check(ballot("m", "a b"), "a warm @7, b warm @9 never", Some(("a", Some(3000))));
    }

    #[test]
    fn a_master_that_came_back_empty_loses_and_vouches_for_nothing() {
        check(ballot("m", "a"), "m empty, a warm @7 quiet=1000", Some(("a", Some(2000))));
        check(ballot("m", ""), "m empty durable", None);
        check(ballot("m", ""), "m empty, a empty", None);
        check(ballot("m", "a"), "m empty, a warm never, b empty", None);
    }

    #[test]
    fn a_replica_that_the_master_does_not_depend_on_cannot_take_over_alone() {
        check(ballot("m", "a"), "b warm @9", None);
        check(Ballot { is_forced: true, ..ballot("m", "a") }, "b warm @9 quiet=9000", Some(("b", Some(3000))));
    }

    #[test]
    fn a_cold_start_waits_for_every_copy_that_could_be_the_newest() {
        check(ballot("m", "a b"), "a durable @7, b durable @9", None);
        check(ballot("m", "a"), "m durable @7", None);
        check(ballot("m", "a"), "m @7, a @9", None);
        check(ballot("m", ""), "m durable @7 fed=a", None);
        check(ballot("m", ""), "m durable @7 fed=gone", Some(("m", Some(3000))));
        check(ballot("m", "a"), "m durable @7, a durable @9", Some(("a", Some(3000))));
        check(ballot("", ""), "m durable @900, a durable @9 epoch=4.1, b @1", Some(("a", Some(3000))));
    }

    #[test]
    fn a_live_master_keeps_its_place_with_no_wait() {
        check(ballot("m", "a b"), "m warm led @9, a warm @9", Some(("m", None)));
    }

    #[test]
    fn a_master_that_has_been_succeeded_vouches_for_nothing() {
        check(ballot("a", ""), "m warm led @9", None);
        check(ballot("m", "a"), "m warm led @9 epoch=4.1 master=a", None);
    }

    #[test]
    fn a_new_shard_starts_at_once_with_whoever_has_keys() {
        let mut answers = ["m empty", "a empty", "b empty"].map(member);
        answers[2].keys = 1;
        assert_eq!(ballot("", "").winner(&answers.each_ref()).unwrap().name, "b");
        check(ballot("", ""), "m empty, a empty, b empty", Some(("a", None)));
    }
}
