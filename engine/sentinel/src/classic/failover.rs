//! One failover, as its leader runs it: win the vote, choose a replica, promote it, and move the others to it.

use std::cmp::Reverse;

use redoubt_base::Millis;
use redoubt_resp::Frame;

use super::{Classic, info, vote};
use crate::{
    group::{Group, MASTER, Who},
    instance::{Role, Server},
    link::Ask,
    local::Local,
    terms::{Address, LONG_AGO, MAX_TERM},
};

/// The most that a sentinel waits by chance before it stands, so that two seldom split the vote.
const MAX_STAGGER: Millis = 250;
/// How long the choice waits for the replicas' latest offsets.
const SURVEY_TIMEOUT: Millis = 1000;
/// The bounds on how long a master holds its writes for a replica to catch up. Other sentinels' pings wait behind
/// their hellos meanwhile, so it is also kept under `down-after-milliseconds` where that allows.
const HAND_OVER_TIMEOUTS: (Millis, Millis) = (1000, 5000);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Election,
    Selection,
    /// The master has been sent FAILOVER, and has not answered.
    Request,
    HandOver,
    Promotion,
    Reconfiguration,
}

impl Step {
    pub fn redis_name(self) -> &'static str {
        match self {
            Self::Election => "wait_start",
            Self::Selection => "select_slave",
            Self::Request | Self::HandOver | Self::Promotion => "wait_promotion",
            Self::Reconfiguration => "reconf_slaves",
        }
    }
}

/// How far a replica has come on its way to the new master.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    Ordered(Millis),
    Syncing,
    Done,
}

pub struct Failover {
    pub epoch: u64,
    pub step: Step,
    since: Millis,
    /// A client asked for it, so it needs no votes.
    pub is_requested: bool,
    /// A master that is up is not asked to hand over.
    is_abrupt: bool,
    pub chosen: Option<Address>,
    /// The mark of the save that has its epoch.
    record: u64,
}

impl Classic {
    /// The server that clients are told of, which is the new master as soon as there is one.
    pub fn announced_master(&self, group: &Group) -> usize {
        let promoted = self.failover.as_ref().filter(|failover| failover.step == Step::Reconfiguration);
        promoted.and_then(|failover| group.position(failover.chosen.as_ref()?)).unwrap_or(0)
    }

    pub fn request_failover(&mut self, group: &mut Group, local: &mut Local, force: bool) -> Result<(), &'static str> {
        if self.failover.is_some() {
            return Err("INPROG Failover already in progress");
        }
        best_replica(group, local).ok_or("NOGOODSLAVE No suitable replica to promote")?;
        let failover = self.start(group, local).ok_or("ERR The epochs are used up")?;
        (failover.is_requested, failover.is_abrupt) = (true, force);
        Ok(())
    }

    fn start(&mut self, group: &mut Group, local: &mut Local) -> Option<&mut Failover> {
        let epoch = Some(local.current_epoch.max(group.vote.term) + 1).filter(|epoch| *epoch <= MAX_TERM)?;
        local.raise_epoch(epoch);
        group.event(local, "+try-failover", MASTER);
        self.vote(group, local, epoch, &local.id.clone());
        group.peers.iter_mut().for_each(|peer| peer.asked = LONG_AGO);
        Some(self.failover.insert(Failover {
            epoch,
            step: Step::Election,
            since: local.now,
            is_requested: false,
            is_abrupt: true,
            chosen: None,
            record: local.changes,
        }))
    }

    /// Gives up a failover that a later epoch has overtaken.
    pub(super) fn drop_outdated_failover(&mut self, group: &mut Group) {
        if self.failover.take_if(|failover| failover.epoch < group.epoch.term).is_some() {
            group.servers.iter_mut().for_each(|server| server.moving = None);
        }
    }

    fn abort(&mut self, group: &Group, local: &mut Local, channel: &'static str) {
        self.failover = None;
        group.event(local, channel, MASTER);
    }

    pub(super) fn advance_failover(&mut self, group: &mut Group, local: &mut Local) {
        if self.failover.is_none() {
            if group.agreed_down_since == Some(local.now) && !group.peers.is_empty() {
                self.calm_until = self.calm_until.max(local.now + local.rng.i64(1..MAX_STAGGER));
            }
            if group.agreed_down_since.is_some() && local.now >= self.calm_until {
                self.start(group, local);
            }
        }
        let Some(failover) = &mut self.failover else { return };
        let (elapsed, timeout) = (local.now - failover.since, group.settings.failover_timeout);
        let chosen = failover.chosen.as_ref().and_then(|address| group.position(address));
        match (failover.step, chosen) {
            (Step::Election, _) => {
                let is_leader = failover.is_requested || vote::has_won(group, local, failover.epoch);
                if is_leader && local.has_saved(failover.record) {
                    failover.go_to(Step::Selection, local.now);
                    group.event(local, "+elected-leader", MASTER);
                    group.event(local, "+failover-state-select-slave", MASTER);
                    group.servers.iter_mut().for_each(|server| server.info_asked = LONG_AGO);
                } else if elapsed > local.timing.election_timeout.min(timeout) {
                    self.abort(group, local, "-failover-abort-not-elected");
                }
            }
            (Step::Selection, _) => {
                let is_awaited = |server: &Server| {
                    server.is_usable() && (server.info_asked < failover.since || server.contact.link.awaits(Ask::Info))
                };
                if elapsed >= SURVEY_TIMEOUT || !group.servers.iter().any(is_awaited) {
                    match best_replica(group, local) {
                        Some(index) => failover.choose(group, local, index),
                        None => self.abort(group, local, "-failover-abort-no-good-slave"),
                    }
                }
            }
            (Step::Reconfiguration, Some(chosen)) => {
                if move_replicas(group, local, chosen, elapsed > timeout) {
                    self.switch(group, local, &group.servers[chosen].contact.address.clone());
                }
            }
            (_, Some(chosen)) if group.servers[chosen].report.role == Role::Master => {
                failover.note_promotion(group, local, chosen);
            }
            (Step::HandOver, Some(_)) if has_kept_its_place(group.master(), failover.since) => {
                self.abort(group, local, "-failover-abort-slave-timeout");
            }
            (_, Some(_)) if elapsed <= timeout => {}
            (step, _) => {
                if step < Step::Promotion {
                    group.call(local, MASTER, Ask::Order, "FAILOVER", &["ABORT"]);
                }
                self.abort(group, local, "-failover-abort-slave-timeout");
            }
        }
    }

    pub(super) fn handle_hand_over(&mut self, group: &mut Group, local: &mut Local, reply: &Frame) {
        let Some(failover) = self.failover.as_mut().filter(|failover| failover.step == Step::Request) else { return };
        let chosen = failover.chosen.as_ref().and_then(|address| group.position(address));
        match (reply, chosen) {
            (Frame::Error(cause), Some(chosen))
                if cause.starts_with(b"NOPERM") || cause.starts_with(b"ERR unknown command") =>
            {
                tracing::warn!("{} cannot hand over, so its latest writes may be lost", group.name);
                failover.promote(group, local, chosen);
            }
            (Frame::Error(_), _) => self.abort(group, local, "-failover-abort-no-good-slave"),
            _ => failover.go_to(Step::HandOver, local.now),
        }
    }
}

impl Failover {
    fn go_to(&mut self, step: Step, now: Millis) {
        (self.step, self.since) = (step, now);
    }

    fn choose(&mut self, group: &mut Group, local: &mut Local, index: usize) {
        let (master, replica) = (group.master(), &group.servers[index]);
        self.chosen = Some(replica.contact.address.clone());
        group.event(local, "+selected-slave", Who::Server(index));
        group.event(local, "+failover-state-send-slaveof-noone", Who::Server(index));
        if self.is_abrupt
            || master.contact.is_down()
            || !master.contact.link.is_open
            || master.report.role != Role::Master
        {
            self.promote(group, local, index);
        } else {
            let host = replica.listed_as.clone().unwrap_or_else(|| replica.contact.host(local).into());
            let timeout = (group.settings.down_after / 2).clamp(HAND_OVER_TIMEOUTS.0, HAND_OVER_TIMEOUTS.1);
            let args = ["TO", &host, &replica.contact.address.port.to_string(), "TIMEOUT", &timeout.to_string()];
            group.call(local, MASTER, Ask::HandOver, "FAILOVER", &args);
            self.go_to(Step::Request, local.now);
        }
        group.event(local, "+failover-state-wait-promotion", Who::Server(index));
    }

    fn promote(&mut self, group: &mut Group, local: &mut Local, index: usize) {
        info::order(group, local, index, None);
        group.servers[index].info_asked = LONG_AGO;
        self.go_to(Step::Promotion, local.now);
    }

    fn note_promotion(&mut self, group: &mut Group, local: &mut Local, index: usize) {
        if self.step < Step::Promotion {
            // The two have changed places by themselves, but have neither saved that nor told their clients.
            info::order(group, local, index, None);
            info::order(group, local, 0, Some(index));
        }
        self.go_to(Step::Reconfiguration, local.now);
        group.epoch.term = self.epoch;
        local.changed();
        group.event(local, "+promoted-slave", Who::Server(index));
        group.event(local, "+failover-state-reconf-slaves", MASTER);
        group.everyone().for_each(|who| group.contact_mut(who).greeted = LONG_AGO);
    }
}

/// Whether a master that took FAILOVER at `since` has given up on it.
fn has_kept_its_place(master: &Server, since: Millis) -> bool {
    let is_idle = |info: &String| info::value(info, "master_failover_state") == b"no-failover";
    master.report.at > Some(since) && master.report.role == Role::Master && master.info.as_ref().is_some_and(is_idle)
}

/// The lowest priority, then the highest offset, among those that are up and were lately linked to the master.
fn best_replica(group: &Group, local: &Local) -> Option<usize> {
    let (now, timing, down_since) = (local.now, &local.timing, group.master().contact.down_since);
    let max_unlinked = 10 * group.settings.down_after + down_since.map_or(0, |since| now - since);
    let max_report_age = if down_since.is_some() { 5 * timing.ping } else { 3 * timing.info };
    let is_fit = |server: &Server| {
        server.is_usable()
            && now - server.contact.last_good_reply <= 5 * timing.ping
            && server.report.priority > 0
            && server.report.at.is_some_and(|at| now - at <= max_report_age)
            && server.report.unlinked_millis <= max_unlinked
    };
    let fit = group.servers.iter().enumerate().skip(1).filter(|(_, server)| is_fit(server));
    let best =
        fit.min_by_key(|(_, server)| (server.report.priority, Reverse(server.report.offset), &server.contact.run_id));
    best.map(|(index, _)| index)
}

/// Moves up to `parallel-syncs` at a time, or all that are left when it `is_late`. Says whether the failover is over.
fn move_replicas(group: &mut Group, local: &mut Local, chosen: usize, is_late: bool) -> bool {
    let others: Vec<_> = (1..group.servers.len()).filter(|index| *index != chosen).collect();
    others.iter().for_each(|&index| follow_move(group, local, index, chosen));
    if is_late {
        group.event(local, "+failover-end-for-timeout", MASTER);
    }
    for &index in &others {
        let is_under_way = |server: &&Server| server.is_usable() && !matches!(server.moving, None | Some(Move::Done));
        let has_room = group.servers.iter().filter(is_under_way).count() < group.settings.parallel_syncs;
        let server = &mut group.servers[index];
        if server.moving.is_none() && server.is_usable() && (has_room || is_late) {
            server.moving = Some(Move::Ordered(local.now));
            info::order(group, local, index, Some(chosen));
            group.event(
                local,
                if is_late { "+slave-reconf-sent-be" } else { "+slave-reconf-sent" },
                Who::Server(index),
            );
        }
    }
    let is_settled = |server: &Server| server.moving == Some(Move::Done) || server.contact.is_down();
    // If the new master is down already, the sooner it counts as the master the sooner it is replaced.
    let is_over = is_late
        || group.servers[chosen].contact.is_down()
        || others.iter().all(|index| is_settled(&group.servers[*index]));
    if is_over {
        group.event(local, "+failover-end", MASTER);
    }
    is_over
}

fn follow_move(group: &mut Group, local: &mut Local, index: usize, chosen: usize) {
    let Server { report, moving, .. } = &group.servers[index];
    let follows = report.role == Role::Replica
        && report.master.as_ref().is_some_and(|address| group.servers[chosen].contact.is_at(address));
    let (next, channel) = match *moving {
        Some(Move::Ordered(_)) if follows => (Move::Syncing, "+slave-reconf-inprog"),
        Some(Move::Ordered(at)) if local.now - at > local.timing.move_timeout => {
            (Move::Done, "-slave-reconf-sent-timeout")
        }
        Some(Move::Syncing) if report.is_linked => (Move::Done, "+slave-reconf-done"),
        _ => return,
    };
    group.servers[index].moving = Some(next);
    group.event(local, channel, Who::Server(index));
}
