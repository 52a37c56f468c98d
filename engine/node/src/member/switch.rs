//! Handing the master's place to a replica that has every write.

use std::{cmp::Reverse, collections::BTreeSet};

use redoubt_base::Millis;
use redoubt_replication::{Call as Request, Epoch, Lease, ReplId, Role, Status};

use super::{elect::words_of, roles::stale, status_of};
use crate::{
    links::{Event, LinkId, Owner},
    pause::Holds,
    prelude::*,
    views::{Delegate, Shard},
};

/// In milliseconds: the default for the whole, how long a fit replica waits for a fitter one's answer, how long the
/// successor has to confirm, and how long the others have to hear of it.
const TIMEOUT_MILLIS: Millis = 5000;
const CHOICE_MILLIS: Millis = 100;
const CONFIRM_MILLIS: Millis = 3000;
const TELL_MILLIS: Millis = 300;

struct Replica {
    name: String,
    link: LinkId,
    /// Its last answer; nothing while one is awaited.
    answer: Option<Result<Status, String>>,
    /// The reply that comes next is not that answer.
    has_scripts: bool,
    is_closed: bool,
}

#[derive(Clone, Copy)]
enum Stage {
    /// Writes go on meanwhile. With the time from which it stops waiting for all answers.
    Choosing(Millis),
    CatchingUp(usize),
    Handing(usize),
    Telling,
}

pub struct Switch {
    stage: Stage,
    /// On the steady clock.
    deadline: Millis,
    wanted: Option<String>,
    replicas: Vec<Replica>,
    caller: Option<u64>,
}

impl Switch {
    pub fn deadline(&self) -> Millis {
        if let Stage::Choosing(patience) = self.stage { patience.min(self.deadline) } else { self.deadline }
    }

    fn fittest(&self, epoch: Epoch, promotable: Option<&BTreeSet<String>>) -> Option<usize> {
        let answers = self
            .replicas
            .iter()
            .enumerate()
            .filter_map(|(index, replica)| Some((index, replica.answer.as_ref()?.as_ref().ok()?)));
        let is_fit = |(index, status): &(usize, &Status)| {
            let is_wanted = self.wanted.as_ref().map_or(status.priority > 0, |name| *name == status.name);
            let is_in_step = status.role == Role::Replica && status.epoch == epoch && status.is_synced;
            is_wanted && is_in_step && !status.is_stopping && status.name == self.replicas[*index].name
        };
        let rank = |(_, status): &(usize, &Status)| {
            let is_named = promotable.is_some_and(|names| names.contains(&status.name));
            (is_named, Reverse(status.priority), status.offset, Reverse(status.name.clone()))
        };
        answers.filter(is_fit).max_by_key(rank).map(|(index, _)| index)
    }
}

/// The old master's side.
impl Shard<'_> {
    pub(crate) fn start_switch(
        &mut self,
        wanted: Option<String>,
        timeout: Option<Millis>,
        caller: Option<u64>,
    ) -> Result {
        self.member.require_leading(self.replication, self.member.record.epoch)?;
        if self.member.is_switching() {
            return Err(Error::fixed("ERR a switchover is under way already"));
        }
        let online = self.replication.feeds.iter().filter(|feed| feed.is_online());
        let names: BTreeSet<_> = online.filter_map(|feed| Some(feed.offer.member.as_ref()?.0.clone())).collect();
        if wanted.as_ref().map_or(names.is_empty(), |name| !names.contains(name)) {
            return Err(no_replica(wanted.as_deref()));
        }
        let mut replicas = Vec::new();
        for name in names {
            let link = self.dial_member(Owner::Switch, &name);
            self.links.call(link, &words_of(Request::Status));
            replicas.push(Replica { name, link, answer: None, has_scripts: false, is_closed: false });
        }
        let now = self.clock.steady_millis();
        let (stage, deadline) =
            (Stage::Choosing(now + CHOICE_MILLIS), now.saturating_add(timeout.unwrap_or(TIMEOUT_MILLIS)));
        self.member.switch = Some(Switch { stage, deadline, wanted, replicas, caller });
        Ok(())
    }
}

impl Delegate<'_> {
    pub(super) fn tend_switch(&mut self, host: &mut dyn Host) {
        let Some(mut switch) = self.member.switch.take() else { return };
        while let Some((link, event)) = self.links.poll(Owner::Switch) {
            let Some(replica) = switch.replicas.iter_mut().find(|replica| replica.link == link) else { continue };
            match event {
                Event::Opened => {}
                Event::Reply(_) if std::mem::take(&mut replica.has_scripts) => {}
                Event::Reply(reply) => replica.answer = Some(status_of(reply)),
                Event::Closed(_) => replica.is_closed = true,
            }
        }
        match self.step_switch(host, &mut switch) {
            Ok(true) => self.member.switch = Some(switch),
            outcome => self.end_switch(switch, outcome.err()),
        }
    }

    /// Says whether it goes on.
    fn step_switch(&mut self, host: &mut dyn Host, switch: &mut Switch) -> Result<bool> {
        let (now, offset) = (self.clock.steady_millis(), self.journal.replicas.offset());
        let has_all_answers = switch.replicas.iter().all(|replica| replica.answer.is_some() || replica.is_closed);
        let is_late = now >= switch.deadline;
        match switch.stage {
            Stage::Choosing(patience) if has_all_answers || now >= patience || is_late => {
                match switch.fittest(self.member.record.epoch, self.member.lease.promotable()) {
                    Some(chosen) => {
                        self.pause.hold(self.sessions, Holds::SWITCH, true);
                        (switch.stage, self.replication.wants_acks) = (Stage::CatchingUp(chosen), true);
                    }
                    None if has_all_answers || is_late => return Err(no_replica(switch.wanted.as_deref())),
                    None => switch.stage = Stage::Choosing(now + CHOICE_MILLIS),
                }
            }
            Stage::Choosing(_) => {}
            Stage::CatchingUp(chosen) => {
                let replica = &switch.replicas[chosen];
                let mut feeds = self.replication.feeds.iter().filter(|feed| feed.is_online());
                match feeds.rfind(|feed| feed.is_member(&replica.name)).filter(|_| !replica.is_closed) {
                    Some(feed) if feed.acked == offset => self.hand_over(host, switch, chosen)?,
                    Some(_) if !is_late => {}
                    _ => return Err(Error::new(format!("NOREPLICAS {} did not catch up", replica.name))),
                }
            }
            Stage::Handing(chosen) => match (switch.replicas[chosen].answer.clone(), switch.replicas[chosen].is_closed)
            {
                (Some(answer), _) => self.close_switch(host, switch, chosen, answer.map(drop))?,
                (None, is_closed) if is_closed || is_late => {
                    return Err(Error::new(format!(
                        "INTERRUPTED {} did not confirm taking over",
                        switch.replicas[chosen].name
                    )));
                }
                (None, _) => {}
            },
            Stage::Telling => return Ok(!has_all_answers && !is_late),
        }
        Ok(true)
    }

    fn hand_over(&mut self, host: &mut dyn Host, switch: &mut Switch, chosen: usize) -> Result {
        let (successor, position) =
            (&mut switch.replicas[chosen], self.replication.position(self.journal).unwrap_or_default());
        self.yield_turn(host, &successor.name)?;
        let (mut words, lease) = (words_of(Request::Lead(self.member.record.epoch)), &self.member.lease);
        words.extend([position.replid.to_string(), position.offset.to_string(), lease.down_after().to_string()]);
        if let Some(names) = lease.promotable() {
            words.extend(["PROMOTABLE".into()].into_iter().chain(names.iter().cloned()));
        }
        let scripts = self.scripting.script_sources();
        self.links.call(successor.link, &[&b"MEMBER"[..], b"SCRIPTS"].into_iter().chain(scripts).collect::<Vec<_>>());
        self.links.call(successor.link, &words);
        (successor.answer, successor.has_scripts) = (None, true);
        (switch.stage, switch.deadline) = (Stage::Handing(chosen), self.clock.steady_millis() + CONFIRM_MILLIS);
        Ok(())
    }

    /// A successor that has refused will never lead its turn, so this member takes the one after.
    fn close_switch(
        &mut self,
        host: &mut dyn Host,
        switch: &mut Switch,
        chosen: usize,
        answer: Result<(), String>,
    ) -> Result {
        let (epoch, successor) = (self.member.record.epoch, switch.replicas[chosen].name.clone());
        if answer.is_ok() {
            self.member.leased_offset = self.journal.replicas.offset();
            self.follow(host, epoch, &successor)?;
        } else {
            self.lead_next_turn(host)?;
        }
        self.pause.hold(self.sessions, Holds::SWITCH, false);
        let (epoch, master) = (self.member.record.epoch, self.member.record.master.clone().unwrap_or_default());
        for replica in switch.replicas.iter_mut().filter(|replica| replica.name != master) {
            self.links.call(replica.link, &words_of(Request::Follow(epoch, master.clone())));
            replica.answer = None;
        }
        let outcome =
            answer.map_err(|cause| Error::new(format!("NOREPLICAS {successor} refused to take over: {cause}")));
        self.answer_with_master(switch.caller.take(), outcome.map(|()| (master, epoch)));
        (switch.stage, switch.deadline) = (Stage::Telling, self.clock.steady_millis() + TELL_MILLIS);
        Ok(())
    }

    fn end_switch(&mut self, switch: Switch, failure: Option<Error>) {
        switch.replicas.iter().for_each(|replica| self.links.close(replica.link));
        self.pause.hold(self.sessions, Holds::SWITCH, false);
        if let Some(error) = failure {
            tracing::warn!("The switchover failed: {error}");
            self.answer_with_master(switch.caller, Err(error));
        }
    }

    pub(super) fn cancel_switch(&mut self, cause: &str) {
        if let Some(switch) = self.member.switch.take() {
            let is_done = matches!(switch.stage, Stage::Telling);
            self.end_switch(switch, (!is_done).then(|| Error::new(format!("INTERRUPTED {cause}"))));
        }
    }

    /// Says whether there was a switchover that could still be called off.
    pub(crate) fn abort_switch(&mut self) -> bool {
        let is_early = |switch: &Switch| matches!(switch.stage, Stage::Choosing(_) | Stage::CatchingUp(_));
        self.member.switch.as_ref().is_some_and(is_early) && {
            self.cancel_switch("it was aborted");
            true
        }
    }
}

/// The successor's side.
impl Delegate<'_> {
    pub(super) fn take_turn(&mut self, host: &mut dyn Host, epoch: Epoch, from: (ReplId, u64), lease: Lease) -> Result {
        let (record, position) = (&self.member.record, self.replication.position(self.journal).unwrap_or_default());
        if self.replication.role() != Role::Replica || epoch != record.epoch.next_turn() || epoch.term < record.promised
        {
            return Err(stale(record.promised));
        }
        if (position.replid, position.offset) != from {
            return Err(Error::fixed("ERR it does not have all the writes"));
        }
        if self.stopping.is_some() {
            return Err(Error::fixed("ERR it is stopping"));
        }
        self.lead(host, epoch, lease.taken_from(record.master.clone()))
    }
}

fn no_replica(wanted: Option<&str>) -> Error {
    Error::new(wanted.map_or("NOREPLICAS no replica is in sync".into(), |name| {
        format!("NOREPLICAS {name} is not a replica in sync")
    }))
}
