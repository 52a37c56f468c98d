//! What the tasks of one StatefulSet's links share. It does no I/O, and time is a parameter.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::connection::Target;
use crate::layout::MAX_PODS;
use crate::member::{Attempt, Contact, Failure, Grant, Memory, Orders, SETTLE, Status, Weights};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_ELECTION_PAUSE: Duration = Duration::from_secs(4);
/// A switchover that fails has held writes for a while, so it is not tried often.
const LONGEST_SWITCHOVER_PAUSE: Duration = Duration::from_secs(30);
const LONGEST_WEIGHING_PAUSE: Duration = Duration::from_secs(30);

pub struct Board {
    pub down_after: Duration,
    pub orders: Orders,
    /// The master has accepted `orders.grant`.
    pub told: bool,
    /// When every lease from an authority has ended, if none is renewed.
    pub leases_end: Instant,
    pub peers: Vec<Peer>,
    pub election: Job,
    pub switchover: Job,
    pub weighing: Job,
    /// The bytes in each slot, and when they were known.
    pub weighed: (Arc<BTreeMap<u16, u64>>, Instant),
}

pub struct Peer {
    pub target: Option<Target>,
    status: Option<Status>,
    /// When the question was sent that it last answered.
    pub asked: Option<Instant>,
    /// Since when an answer has been due.
    pub overdue: Option<Instant>,
    heard: Instant,
    changed: Instant,
    pub resolves: bool,
    pub briefed: bool,
    pub problem: Option<String>,
    pub memory: Memory,
    /// Makes its task ask now.
    pub poke: Arc<Notify>,
}

pub struct Job {
    longest_pause: Duration,
    pub running: bool,
    failure: Option<Failure>,
    failures: u32,
    paused_until: Option<Instant>,
    pub ended: Option<Instant>,
}

/// All that a pass would decide on. A pass is due when it changes.
#[derive(PartialEq)]
pub struct News {
    peers: Vec<(Option<Status>, [bool; 5])>,
    told: Option<Grant>,
    busy: [bool; 3],
}

impl Board {
    /// An earlier operator may have granted a lease just now, of up to `lease`.
    pub fn new(down_after: Duration, lease: Duration, now: Instant) -> Self {
        Self {
            down_after,
            orders: Orders::default(),
            told: false,
            leases_end: now + lease.max(down_after),
            peers: (0..MAX_PODS).map(|_| Peer::new(now)).collect(),
            election: Job::new(LONGEST_ELECTION_PAUSE),
            switchover: Job::new(LONGEST_SWITCHOVER_PAUSE),
            weighing: Job::new(LONGEST_WEIGHING_PAUSE),
            weighed: (Arc::default(), now),
        }
    }

    pub fn give(&mut self, orders: Orders, now: Instant) {
        if self.orders.others_grant || orders.others_grant {
            self.leases_end = self.leases_end.max(now + self.down_after);
        }
        if orders.grant.is_some() && !self.election.running {
            self.election.finish(None, now);
        }
        if orders.grant != self.orders.grant {
            self.told = false;
            orders.grant.iter().for_each(|grant| self.peers[grant.master].poke.notify_one());
        }
        if orders.briefing != self.orders.briefing {
            for peer in &mut self.peers {
                peer.briefed = false;
                peer.poke.notify_one();
            }
        }
        self.orders = orders;
    }

    pub fn told(&self) -> Option<Grant> {
        self.orders.grant.clone().filter(|_| self.told)
    }

    /// A pod's silence goes on across its replacement, because the master that it held is as gone as before.
    pub fn aim(&mut self, ordinal: usize, target: Option<Target>, now: Instant) {
        let peer = &mut self.peers[ordinal];
        *peer = Peer { target, heard: peer.heard, ..Peer::new(now) };
    }

    pub fn hear(&mut self, ordinal: usize, status: Status, asked: Instant, now: Instant) {
        let peer = &mut self.peers[ordinal];
        (peer.asked, peer.overdue, peer.heard) = (Some(asked), None, now);
        if peer.briefed {
            peer.problem = None;
        }
        if peer.status.as_ref() != Some(&status) {
            (peer.status, peer.changed) = (Some(status), now);
            // The member that an election lacked may be here.
            if matches!(self.election.failure, Some(Failure::Waiting { .. })) {
                (self.election.failures, self.election.paused_until) = (0, None);
            }
        }
    }

    pub fn lose(&mut self, ordinal: usize, problem: String, now: Instant) {
        let peer = &mut self.peers[ordinal];
        if peer.status.take().is_some() {
            peer.changed = now;
        }
        (peer.briefed, peer.problem) = (false, Some(problem));
    }

    pub fn contact(&self, ordinal: usize, asked_since: Instant, now: Instant) -> Contact {
        let peer = &self.peers[ordinal];
        let status = peer.status_in_hand(self.down_after, now).cloned();
        Contact {
            answers: status.is_some() && peer.asked >= Some(asked_since),
            status,
            silence: now - peer.heard,
            unchanged: now - peer.changed,
            resolves: peer.resolves,
            briefed: peer.briefed,
            problem: peer.problem.clone(),
            memory: peer.memory,
        }
    }

    pub fn weights(&self, now: Instant) -> Weights {
        Weights { bytes: self.weighed.0.clone(), age: now - self.weighed.1 }
    }

    /// A job is busy until every status in hand was asked for after its end. An older one would call for it again.
    pub fn attempt(&self, job: &Job, now: Instant) -> Attempt {
        let mut in_hand = self.peers.iter().filter(|peer| peer.status_in_hand(self.down_after, now).is_some());
        let busy = job.running || job.paused_until > Some(now) || in_hand.any(|peer| peer.asked < job.ended);
        Attempt { busy, failure: job.failure.clone() }
    }

    pub fn ask_all(&self) {
        self.peers.iter().for_each(|peer| peer.poke.notify_one());
    }

    pub fn jobs(&self) -> [&Job; 3] {
        [&self.election, &self.switchover, &self.weighing]
    }

    pub fn news(&self, now: Instant) -> News {
        let peers = self.peers.iter().map(|peer| {
            let [settled, lasting, silent] = peer.deadlines(self.down_after).map(|deadline| deadline <= now);
            let known = peer.status.is_some();
            (peer.status.clone(), [known && settled, known && lasting, silent, peer.resolves, peer.briefed])
        });
        let busy = self.jobs().map(|job| self.attempt(job, now).busy);
        News { peers: peers.collect(), told: self.told(), busy }
    }

    /// When time alone may next change the news.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let peers = self.peers.iter().flat_map(|peer| peer.deadlines(self.down_after));
        peers.chain(self.jobs().into_iter().filter_map(|job| job.paused_until)).filter(|at| *at > now).min()
    }
}

impl Peer {
    fn new(now: Instant) -> Self {
        Self {
            target: None,
            status: None,
            asked: None,
            overdue: None,
            heard: now,
            changed: now,
            resolves: false,
            briefed: false,
            problem: None,
            memory: Memory::default(),
            poke: Arc::default(),
        }
    }

    pub fn has_answered(&self) -> bool {
        self.status.is_some()
    }

    /// Its last status, unless it has been silent for too long since.
    fn status_in_hand(&self, down_after: Duration, now: Instant) -> Option<&Status> {
        self.status.as_ref().filter(|_| now - self.heard < down_after)
    }

    fn deadlines(&self, down_after: Duration) -> [Instant; 3] {
        [self.changed + SETTLE, self.changed + down_after, self.heard + down_after]
    }
}

impl Job {
    fn new(longest_pause: Duration) -> Self {
        Self { longest_pause, running: false, failure: None, failures: 0, paused_until: None, ended: None }
    }

    pub fn finish(&mut self, failure: Option<Failure>, now: Instant) {
        let pause = FIRST_PAUSE.saturating_mul(1 << self.failures.min(16)).min(self.longest_pause);
        self.failures = if failure.is_some() { self.failures.saturating_add(1) } else { 0 };
        self.paused_until = failure.is_some().then(|| now + pause);
        (self.running, self.failure) = (false, failure);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::member::{Epoch, MemberStatus};

    const DOWN_AFTER: Duration = Duration::from_secs(3);

    fn status() -> Status {
        Status::Member(MemberStatus::default())
    }

    #[test]
    fn silence_is_news_exactly_at_down_after_and_an_equal_answer_is_none() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut board = Board::new(DOWN_AFTER, DOWN_AFTER, start);
        board.hear(0, status(), start, start);
        board.hear(0, status(), at(5000), at(5000));
        let before = board.news(at(5000));
        board.hear(0, status(), at(6000), at(6000));
        assert!(board.news(at(8999)) == before && board.news(at(9000)) != before);
        assert_eq!(board.next_deadline(at(6000)), Some(at(9000)));

        board.aim(0, None, at(7000));
        assert_eq!(board.contact(0, at(9000), at(9000)).silence, DOWN_AFTER);
    }

    #[test]
    fn an_election_is_not_over_while_a_status_from_before_its_end_is_in_hand() {
        let start = Instant::now();
        let at = |millis| start + Duration::from_millis(millis);
        let mut board = Board::new(DOWN_AFTER, DOWN_AFTER, start);
        let is_busy = |board: &Board, millis| board.attempt(&board.election, at(millis)).busy;
        board.election.ended = Some(at(100));
        board.hear(0, status(), at(90), at(110));
        board.hear(1, status(), at(120), at(130));
        assert!(is_busy(&board, 140) && is_busy(&board, 3109) && !is_busy(&board, 3110));

        let before = board.news(at(160));
        board.hear(0, status(), at(150), at(160));
        assert!(!is_busy(&board, 160) && board.news(at(160)) != before);
    }

    #[test]
    fn leases_that_others_may_have_granted_are_waited_out() {
        let start = Instant::now();
        let mut board = Board::new(DOWN_AFTER, 2 * DOWN_AFTER, start);
        assert_eq!(board.leases_end, start + 2 * DOWN_AFTER);
        board.give(Orders { others_grant: true, ..Orders::default() }, start);
        board.give(Orders::default(), start + 10 * DOWN_AFTER);
        assert_eq!(board.leases_end, start + 11 * DOWN_AFTER);
    }

    #[test]
    fn a_changed_grant_has_not_been_told() {
        let now = Instant::now();
        let orders = |promotable: &[usize]| {
            let promotable = promotable.iter().copied().collect();
            let grant = Grant { master: 0, epoch: Epoch::default(), promotable, down_after: DOWN_AFTER };
            Orders { grant: Some(grant), ..Orders::default() }
        };
        let mut board = Board::new(DOWN_AFTER, DOWN_AFTER, now);
        board.give(orders(&[1]), now);
        board.told = true;
        board.give(orders(&[1]), now);
        assert!(board.told().is_some());
        board.give(orders(&[1, 2]), now);
        assert!(board.told().is_none());
    }
}
