//! Running an election from this member: its calls go over links, or straight to this member itself.

use redoubt_base::Millis;
use redoubt_cluster::Outcome;
use redoubt_replication::{Ballot, Call as Request, Election, Epoch, Failure, Status};

use super::status_of;
use crate::{
    links::{Event, LinkId, Owner},
    prelude::*,
    views::Delegate,
};

pub struct Running {
    election: Election,
    term: u64,
    /// By the members' places; none for this one.
    links: Vec<Option<LinkId>>,
    /// The client that awaits the outcome.
    caller: Option<u64>,
    is_decided: bool,
}

impl Running {
    pub fn deadline(&self) -> Option<Millis> {
        self.election.deadline()
    }
}

impl Delegate<'_> {
    /// An election for a later term replaces one that is under way.
    pub(crate) fn start_election(&mut self, ballot: Ballot, caller: Option<u64>) -> Result {
        if let Some(running) =
            self.member.election.as_ref().filter(|running| !running.is_decided && running.term >= ballot.term)
        {
            return Err(super::roles::stale(running.term));
        }
        self.end_election();
        let own_name = self.member.name.clone();
        let dial = |name: &String| (*name != own_name).then(|| self.shard().dial_member(Owner::Election, name));
        let (links, term) = (ballot.members.iter().map(dial).collect(), ballot.term);
        let election = Election::new(ballot, self.clock.steady_millis());
        self.member.election = Some(Running { election, term, links, caller, is_decided: false });
        Ok(())
    }

    pub(super) fn tend_election(&mut self, host: &mut dyn Host) {
        let Some(mut running) = self.member.election.take() else { return };
        while let Some((link, event)) = self.links.poll(Owner::Election) {
            let Some(member) = running.links.iter().position(|known| *known == Some(link)) else { continue };
            match event {
                Event::Opened => {}
                Event::Reply(reply) => running.election.handle_answer(member, status_of(reply)),
                Event::Closed(_) => running.election.handle_closed(member),
            }
        }
        loop {
            running.election.advance(self.clock.steady_millis());
            if let Some(outcome) = running.election.poll_outcome() {
                running.is_decided = true;
                self.report_election(running.term, running.caller.take(), outcome);
            }
            let Some((member, request)) = running.election.poll_call() else { break };
            match running.links[member] {
                Some(link) => self.links.call(link, &words_of(request)),
                None => running.election.handle_answer(member, self.obey(host, request)),
            }
        }
        let is_over = running.deadline().is_none();
        self.member.election = Some(running);
        if is_over {
            self.end_election();
        }
    }

    pub(super) fn end_election(&mut self) {
        if let Some(Running { links, caller, term, is_decided, .. }) = self.member.election.take() {
            if !is_decided {
                self.cluster.state.handle_outcome(term, Outcome::Over);
            }
            links.into_iter().flatten().for_each(|link| self.links.close(link));
            self.answer_with_master(caller, Err(Error::fixed("INTERRUPTED the election was called off")));
        }
    }

    fn obey(&mut self, host: &mut dyn Host, request: Request) -> Result<Status, String> {
        let outcome = match request {
            Request::Status => Ok(()),
            Request::Fence(term) => self.fence(host, term),
            Request::Lead(epoch) => self.take_office(host, epoch),
            Request::Follow(epoch, master) => self.follow(host, epoch, &master),
        };
        outcome.map(|()| self.witness().status()).map_err(|error| error.to_string())
    }

    fn report_election(&mut self, term: u64, caller: Option<u64>, outcome: Result<(String, Epoch), Failure>) {
        self.cluster.state.handle_outcome(
            term,
            match &outcome {
                Err(Failure::Waiting(names)) => Outcome::Waiting(names.clone()),
                _ => Outcome::Over,
            },
        );
        let outcome = outcome.map_err(|failure| match failure {
            Failure::Waiting(names) => Error::new(format!("WAITING {}", names.join(" "))),
            Failure::Stale(term) => super::roles::stale(term),
            Failure::Interrupted(cause) => Error::new(format!("INTERRUPTED {cause}")),
        });
        match &outcome {
            Ok((master, _)) => tracing::info!("The election of term {term} chose {master}"),
            Err(error) => tracing::info!("The election of term {term} chose nobody: {error}"),
        }
        self.answer_with_master(caller, outcome);
    }

    /// Ends the wait of the client that asked for an election or a switchover.
    pub(super) fn answer_with_master(&mut self, caller: Option<u64>, outcome: Result<(String, Epoch)>) {
        let slot = caller.and_then(|id| self.sessions.by_id(id));
        if let Some(slot) =
            slot.filter(|slot| self.sessions[*slot].wait.as_ref().is_some_and(|wait| wait.is_administrative()))
        {
            self.waits().answer_wait(
                slot,
                outcome.map(|(master, epoch)| move |reply: &mut Reply| reply.bulks([master, epoch.to_string()])),
            );
        }
    }
}

pub fn words_of(request: Request) -> Vec<String> {
    let words = match request {
        Request::Status => vec!["STATUS".into()],
        Request::Fence(term) => vec!["FENCE".into(), term.to_string()],
        Request::Lead(epoch) => vec!["LEAD".into(), epoch.to_string()],
        Request::Follow(epoch, master) => vec!["FOLLOW".into(), epoch.to_string(), master],
    };
    ["MEMBER".into()].into_iter().chain(words).collect()
}
