//! The one procedure that promotes a copy: survey, fence, wait, promote. It runs on any member.

use std::collections::VecDeque;

use redoubt_base::Millis;

use crate::{Ballot, Epoch, Status};

/// In milliseconds: how long a survey that could decide waits for more answers, and how long any step waits at all.
const STRAGGLER_MILLIS: Millis = 250;
const STEP_MILLIS: Millis = 1500;

/// What to ask of a member. All of one member's calls must go over one connection, so that one process answers them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Call {
    Status,
    Fence(u64),
    Lead(Epoch),
    Follow(Epoch, String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Nothing has changed. These members must answer first.
    Waiting(Vec<String>),
    /// A member has promised this term.
    Stale(u64),
    /// Members may be fenced, and another term is needed.
    Interrupted(String),
}

#[derive(Default)]
struct Peer {
    /// Its last answer, unless it has failed since.
    status: Option<Status>,
    is_fenced: bool,
    has_failed: bool,
    unanswered: VecDeque<Call>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Surveying,
    Fencing,
    Waiting,
    Promoting(usize),
    /// The outcome is known; the others are being told.
    Closing,
    Over,
}

pub struct Election {
    ballot: Ballot,
    /// In the order of the ballot's members.
    peers: Vec<Peer>,
    stage: Stage,
    started: Millis,
    deadline: Millis,
    calls: VecDeque<(usize, Call)>,
    outcome: Option<Result<(String, Epoch), Failure>>,
}

impl Election {
    pub fn new(ballot: Ballot, now: Millis) -> Self {
        let peers = ballot.members.iter().map(|_| Peer::default()).collect();
        let (stage, deadline, calls) = (Stage::Surveying, now + STRAGGLER_MILLIS, VecDeque::new());
        let mut election = Self { ballot, peers, stage, started: now, deadline, calls, outcome: None };
        election.call_each(&Call::Status, |_, _| true);
        election
    }

    pub fn members(&self) -> &[String] {
        &self.ballot.members
    }

    /// A call to make, and the member's place in [`Election::members`].
    pub fn poll_call(&mut self) -> Option<(usize, Call)> {
        self.calls.pop_front()
    }

    /// The new master and its epoch. It comes once, and before the election is over.
    pub fn poll_outcome(&mut self) -> Option<Result<(String, Epoch), Failure>> {
        self.outcome.take()
    }

    /// When [`Election::advance`] is due at the latest, unless the election is over.
    pub fn deadline(&self) -> Option<Millis> {
        (self.stage != Stage::Over).then_some(self.deadline)
    }

    /// A member has answered its oldest call. Every call is answered with a status, or an error's text.
    pub fn handle_answer(&mut self, member: usize, answer: Result<Status, String>) {
        let (name, peer) = (&self.ballot.members[member], &mut self.peers[member]);
        let Some(call) = peer.unanswered.pop_front() else { return };
        let promised = match &answer {
            Ok(status) => Some(status.promised).filter(|_| call == Call::Status),
            Err(error) => error.strip_prefix("STALE ").and_then(|rest| rest.split(' ').next()?.parse().ok()),
        };
        peer.status = answer
            .ok()
            .filter(|status| status.name == *name && status.is_managed && (!status.is_loading || status.is_hollow));
        peer.is_fenced = peer.status.is_some() && call != Call::Status;
        if let Some(term) = promised.filter(|term| *term >= self.ballot.term) {
            self.fail(Failure::Stale(term));
        }
    }

    /// A member's connection has ended. One that was fenced stays so.
    pub fn handle_closed(&mut self, member: usize) {
        let peer = &mut self.peers[member];
        (peer.status, peer.has_failed) = (None, true);
        peer.unanswered.clear();
    }

    pub fn advance(&mut self, now: Millis) {
        while self.step(now) {}
    }

    /// Says whether it reached another stage.
    fn step(&mut self, now: Millis) -> bool {
        let (stage, is_late) = (self.stage, now >= self.deadline);
        let awaits =
            |is_awaited: fn(&Call) -> bool| self.peers.iter().any(|peer| peer.unanswered.iter().any(is_awaited));
        match stage {
            Stage::Surveying if is_late || !awaits(|_| true) => self.end_survey(now, awaits(|_| true)),
            Stage::Fencing if is_late || !awaits(|call| matches!(call, Call::Fence(_))) => {
                let left = self.ballot.lease_left(&self.answers(true));
                self.enter(
                    Stage::Waiting,
                    left.map_or(now, |left| (now + left).max(self.started + self.ballot.wait) + 1),
                );
            }
            Stage::Waiting if is_late => self.promote(now),
            Stage::Promoting(winner) if is_late || self.peers[winner].unanswered.is_empty() => self.close(winner, now),
            Stage::Closing if is_late || !awaits(|_| true) => self.stage = Stage::Over,
            _ => {}
        }
        self.stage != stage
    }

    fn end_survey(&mut self, now: Millis, may_hear_more: bool) {
        let answers = self.answers(false);
        let can_decide = self.ballot.can_decide(&answers) && self.ballot.winner(&answers).is_some();
        // A copy that was loaded from disk may lack its last second, which a slow member may have.
        let is_sure = can_decide && answers.iter().any(|status| status.is_warm);
        if !is_sure && may_hear_more && now < self.started + STEP_MILLIS {
            self.deadline = now + STRAGGLER_MILLIS / 5;
        } else if can_decide {
            self.call_each(&Call::Fence(self.ballot.term), |_, peer| peer.status.is_some());
            self.enter(Stage::Fencing, now + STEP_MILLIS);
        } else {
            self.fail(Failure::Waiting(self.ballot.missing(&answers)));
        }
    }

    fn promote(&mut self, now: Millis) {
        let fenced = self.answers(true);
        let winner = self.ballot.winner(&fenced).filter(|_| self.ballot.can_decide(&fenced));
        match winner.and_then(|winner| self.ballot.members.iter().position(|name| *name == winner.name)) {
            Some(winner) => {
                self.call_each(&Call::Lead(Epoch::of_term(self.ballot.term)), |member, _| member == winner);
                self.enter(Stage::Promoting(winner), now + STEP_MILLIS);
            }
            None => {
                let missing = self.ballot.missing(&fenced).join(" ");
                self.fail(Failure::Interrupted(format!("too few members were fenced; missing: {missing}")));
            }
        }
    }

    fn close(&mut self, winner: usize, now: Millis) {
        let (name, epoch) = (self.ballot.members[winner].clone(), Epoch::of_term(self.ballot.term));
        if self.peers[winner].status.as_ref().is_some_and(|status| status.led == Some(epoch)) {
            self.call_each(&Call::Follow(epoch, name.clone()), |member, peer| member != winner && !peer.has_failed);
            self.outcome = Some(Ok((name, epoch)));
            self.enter(Stage::Closing, now + STEP_MILLIS);
        } else {
            self.fail(Failure::Interrupted(format!("{name} did not confirm its promotion")));
        }
    }

    /// A hollow member's files are older than the master that it was copying. Without that, they may be the best copy.
    fn answers(&self, only_fenced: bool) -> Vec<&Status> {
        let all =
            self.peers.iter().filter(|peer| peer.is_fenced || !only_fenced).filter_map(|peer| peer.status.as_ref());
        let is_outdone =
            |hollow: &Status| all.clone().any(|other| other.name == hollow.master && other.data_epoch >= hollow.epoch);
        all.clone().filter(|status| !status.is_hollow || is_outdone(status)).collect()
    }

    fn call_each(&mut self, call: &Call, is_called: impl Fn(usize, &Peer) -> bool) {
        for (member, peer) in self.peers.iter_mut().enumerate().filter(|(member, peer)| is_called(*member, peer)) {
            peer.unanswered.push_back(call.clone());
            self.calls.push_back((member, call.clone()));
        }
    }

    fn enter(&mut self, stage: Stage, deadline: Millis) {
        (self.stage, self.deadline) = (stage, deadline);
    }

    fn fail(&mut self, failure: Failure) {
        if !matches!(self.stage, Stage::Closing | Stage::Over) {
            (self.stage, self.outcome) = (Stage::Over, Some(Err(failure)));
            self.calls.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::verdict::tests::{ballot, member};

    /// Runs an election among members that answer at once, and tells what happened when. The rest never answer.
    fn run(ballot: Ballot, members: &str, refuses: impl Fn(&Call) -> Option<&'static str>) -> String {
        let (mut election, members, mut story) = (Election::new(ballot, 0), members.split(',').map(member), Vec::new());
        let members: Vec<_> = members.collect();
        let mut now = 0;
        while let Some(deadline) = election.deadline() {
            match election.poll_call() {
                None => now = deadline,
                Some((index, call)) => {
                    let Some(status) = members.iter().find(|status| status.name == election.members()[index]) else {
                        continue;
                    };
                    let led = if let Call::Lead(epoch) = call { Some(epoch) } else { status.led };
                    let verb = format!("{call:?}").split('(').next().unwrap().to_owned();
                    story.extend((call != Call::Status).then(|| format!("{now} {verb} {}", status.name)));
                    let answer = refuses(&call).map_or(Ok(Status { led, ..status.clone() }), |error| Err(error.into()));
                    election.handle_answer(index, answer);
                }
            }
            election.advance(now);
            story.extend(election.poll_outcome().map(|outcome| format!("{now} {:?}", outcome.map(|(name, _)| name))));
        }
        story.join(", ")
    }

    #[test]
    fn it_fences_then_waits_out_the_longer_lease_then_promotes() {
        let members = "a warm @1 quiet=2900, b warm @2";
        let story = |at| format!("250 Fence a, 250 Fence b, {at} Lead b, {at} Ok(\"b\"), {at} Follow a");
        assert_eq!(run(ballot("m", "a b"), members, |_| None), story(351));
        assert_eq!(run(Ballot { wait: 900, ..ballot("m", "a b") }, members, |_| None), story(901));
    }

    #[test]
    fn it_fences_nobody_while_it_cannot_decide_or_its_term_is_taken() {
        assert_eq!(run(ballot("m", "a"), "b warm", |_| None), "1500 Err(Waiting([\"m\", \"a\"]))");
        assert_eq!(run(Ballot { term: 4, ..ballot("m", "a") }, "a warm", |_| None), "0 Err(Stale(4))");
    }

    #[test]
    fn a_master_that_has_only_its_log_waits_longer_for_the_others() {
        assert!(run(ballot("m", ""), "m durable", |_| None).starts_with("1500 Fence m"));
    }

    #[test]
    fn a_hollow_replica_holds_up_only_a_master_that_has_lost_its_data() {
        assert!(run(ballot("m", "a"), "m durable @9, a hollow", |_| None).contains("Ok(\"m\")"));
        assert!(run(ballot("m", "a"), "m empty, a hollow, b empty", |_| None).ends_with("Waiting([\"a\"]))"));
    }

    #[test]
    fn a_refusal_midway_promotes_nobody() {
        let at_fence = |error| move |call: &Call| matches!(call, Call::Fence(_)).then_some(error);
        assert_eq!(run(ballot("m", "a"), "a warm", at_fence("STALE 6 x")), "250 Fence a, 250 Err(Stale(6))");
        assert!(run(ballot("m", "a"), "a warm", at_fence("BUSY")).contains("Interrupted(\"too few members"));
        let at_lead = |call: &Call| matches!(call, Call::Lead(_)).then_some("ERR disk");
        assert!(run(ballot("m", "a"), "a warm", at_lead).ends_with("a did not confirm its promotion\"))"));
    }
}
