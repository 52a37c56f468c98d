//! The replica's side of a link: reaching the master, asking to go on, and receiving a full sync if it cannot.

use redoubt_base::{Millis, number::format_int};
use redoubt_replication::{Epoch, LinkState, Position, Received, ReplId, Transfer};
use redoubt_resp::Frame;

use super::intake::Intake;
use crate::{
    clock::Clock,
    journal::Journal,
    links::{Event, LinkId, Links, Owner, Target, outcome},
    prelude::*,
    replication::Replication,
    views::Roles,
};

/// In milliseconds: the first and the longest rest between tries, and the longest for a member, whose master's return
/// may end an outage.
const FIRST_RETRY_MILLIS: Millis = 5;
const LAST_RETRY_MILLIS: Millis = 1000;
const LAST_MEMBER_RETRY_MILLIS: Millis = 250;
/// In milliseconds: the first and the longest rest before a full sync that follows a failure to load or to apply.
const FIRST_SYNC_DELAY_MILLIS: Millis = 5000;
const LAST_SYNC_DELAY_MILLIS: Millis = 600_000;
/// A member's master answers at once, so it soon tries another address.
const MEMBER_GREETING_MILLIS: Millis = 1500;
const ACK_MILLIS: Millis = 1000;
/// How much is read from the master at once, in bytes.
const READ_BYTES: usize = 256 * 1024;

#[derive(Default)]
pub enum Stage {
    #[default]
    Resting,
    /// With how many replies are still to come.
    Greeting(LinkId, usize),
    Asking(Transfer),
    Receiving(Transfer, Intake),
    Loading(Intake),
    Streaming,
}

#[derive(Default)]
pub struct Upstream {
    pub host: String,
    pub port: u16,
    pub(super) stage: Stage,
    /// The connection, from PSYNC on. A load goes on without it.
    pub(super) slot: Option<Slot>,
    /// On the steady clock.
    pub(super) retry_at: Millis,
    pub(super) last_heard: Millis,
    last_ack: Millis,
    pub(super) down_since: Option<Millis>,
    pub(super) failures: u32,
    pub(super) last_failure: Option<String>,
    /// Why the last full sync could not be loaded, without the key that it failed at.
    pub(super) load_failure: Option<String>,
    /// Why the last full sync could not be stored.
    store_failure: Option<String>,
    /// The last rest before a full sync, and when on the steady clock it began.
    sync_delay: Millis,
    sync_delayed_at: Millis,
    pub(super) owes_ack: bool,
    acked_synced: u64,
    /// Its PSYNC asks the master to swap places.
    pub(super) is_failing_over: bool,
    /// The master's epoch and the offset at which that began, until the data has come so far.
    pub next_epoch: Option<(Epoch, u64)>,
    /// It has been close behind the master on this connection.
    pub has_caught_up: bool,
}

impl Upstream {
    pub(super) fn new(host: String, port: u16) -> Self {
        Self { host, port, ..Self::default() }
    }

    pub fn is_streaming(&self) -> bool {
        matches!(self.stage, Stage::Streaming)
    }

    pub fn link_state(&self) -> LinkState {
        match self.stage {
            Stage::Streaming => LinkState::Up,
            Stage::Receiving(..) | Stage::Loading(_) => LinkState::Syncing,
            Stage::Resting | Stage::Greeting(..) | Stage::Asking(_) => LinkState::Down,
        }
    }

    #[inline]
    pub(super) fn has_dropped_data(&self) -> bool {
        matches!(&self.stage, Stage::Loading(intake) if intake.has_dropped_data)
    }

    pub(super) fn deadline(&self) -> Option<Millis> {
        matches!(self.stage, Stage::Resting).then_some(self.retry_at)
    }
}

impl Node {
    pub(super) fn tend_upstream(&mut self, host: &mut dyn Host) {
        if let Err(cause) = self.step_upstream(host) {
            self.roles().break_link(host, &cause);
        }
    }

    fn step_upstream(&mut self, host: &mut dyn Host) -> Result<(), String> {
        while let Some((link, event)) = self.links.poll(Owner::Upstream) {
            match event {
                Event::Opened => {}
                Event::Reply(reply) => self.take_greeting(host, link, reply)?,
                Event::Closed(cause) => return Err(cause),
            }
        }
        let now = self.clock.steady_millis();
        let Some(upstream) = &mut self.replication.upstream else { return Ok(()) };
        let mut patience = Millis::from(self.config.repl_timeout) * 1000;
        match upstream.stage {
            // Joining would end its being excused.
            Stage::Resting if self.stopping.is_some() => {
                upstream.retry_at = now + LAST_MEMBER_RETRY_MILLIS;
                return Ok(());
            }
            Stage::Resting => {
                if now >= upstream.retry_at {
                    self.greet();
                }
                return Ok(());
            }
            Stage::Greeting(..) if self.config.failover_managed => patience = MEMBER_GREETING_MILLIS,
            Stage::Greeting(..) => {}
            Stage::Asking(_) | Stage::Receiving(..) => self.receive_sync(host)?,
            Stage::Loading(_) => self.continue_load(host)?,
            Stage::Streaming => self.resume_stream(),
        }
        let (synced, has_base) =
            (self.persistence.synced_stream_offset(&self.config), self.persistence.is_logged(&self.config));
        let Some(upstream) = &mut self.replication.upstream else { return Ok(()) };
        if let Some(slot) = upstream.slot {
            let is_held = self.sessions[slot].is(State::THROTTLED | State::POSTPONED);
            upstream.last_heard = if is_held { now } else { upstream.last_heard.max(self.sessions[slot].last_heard) };
            let is_due = now - upstream.last_ack >= ACK_MILLIS;
            if upstream.is_streaming() && (is_due || upstream.owes_ack || synced != upstream.acked_synced) {
                (upstream.last_ack, upstream.owes_ack, upstream.acked_synced) = (now, false, synced);
                let [offset, synced] = [self.journal.replicas.offset(), synced].map(format_int);
                self.sessions.push(slot, |output| output.bulks([&b"REPLCONF"[..], b"ACK", &offset, b"FACK", &synced]));
            } else if is_due && (self.config.failover_managed || upstream.link_state() == LinkState::Syncing) {
                // It tells the master that this replica lives, and draws a reset if the master has lost the connection.
                // Redis starts a diskless sync only for a replica that has been silent for a while.
                upstream.last_ack = now;
                self.sessions.push(slot, |output| output.raw(b"\n"));
            }
        }
        if upstream.is_streaming() {
            let offset = self.journal.replicas.offset();
            if let Some((epoch, _)) = upstream.next_epoch.take_if(|(_, start)| offset >= *start) {
                self.replication.history.epoch = epoch;
            }
            self.replication.has_synced |= upstream.has_caught_up && has_base;
        }
        let is_silent = now - upstream.last_heard > patience && !matches!(upstream.stage, Stage::Loading(_));
        if is_silent { Err(format!("the master has been silent for over {patience} ms")) } else { Ok(()) }
    }

    fn greet(&mut self) {
        let (login, join) = (self.config.member_login(), self.member.join_call());
        let Some(upstream) = &mut self.replication.upstream else { return };
        let link = self.links.open(Owner::Upstream, Target { host: upstream.host.clone(), port: upstream.port, login });
        let (port, address) = (self.config.announced_port().to_string(), &self.config.replica_announce_ip);
        let mut calls =
            vec![vec!["REPLCONF", "listening-port", &port], vec!["REPLCONF", "capa", "eof", "capa", "psync2"]];
        calls.extend((!address.is_empty()).then(|| vec!["REPLCONF", "ip-address", address]));
        calls.extend(join.as_ref().map(|words| words.iter().map(String::as_str).collect()));
        calls.iter().for_each(|call| self.links.call(link, call));
        (upstream.stage, upstream.last_heard) = (Stage::Greeting(link, calls.len()), self.clock.steady_millis());
    }

    /// An old master may not know an option, and PSYNC will show any real trouble. So only joining can fail.
    fn take_greeting(&mut self, host: &mut dyn Host, link: LinkId, reply: Frame) -> Result<(), String> {
        let Some(Upstream { stage: Stage::Greeting(_, awaited), .. }) = &mut self.replication.upstream else {
            return Ok(());
        };
        *awaited -= 1;
        if *awaited > 0 || (self.config.failover_managed && !self.delegate().take_join_reply(host, outcome(reply))?) {
            return Ok(());
        }
        let position = self.replication.position(&self.journal).filter(|position| position.replid != ReplId::NONE);
        let (Some(upstream), Some(slot)) = (&mut self.replication.upstream, self.links.detach(link)) else {
            return Err("the connection was closed".into());
        };
        let mut request = vec!["PSYNC".to_owned()];
        request.extend(
            position.map_or(["?".into(), "-1".into()], |at| [at.replid.to_string(), (at.offset + 1).to_string()]),
        );
        request.extend(upstream.is_failing_over.then(|| "FAILOVER".into()));
        let session = &mut self.sessions[slot];
        session.state = (session.state - State::LINK) | State::MASTER | State::ORIGINAL_NAMES;
        session.input.get_or_insert_default().inbox.read_at_least(READ_BYTES);
        self.sessions.push(slot, |output| output.bulks(request));
        (upstream.stage, upstream.slot) = (Stage::Asking(Transfer::default()), Some(slot));
        Ok(())
    }

    fn receive_sync(&mut self, host: &mut dyn Host) -> Result<(), String> {
        let Some(upstream) = &mut self.replication.upstream else { return Ok(()) };
        let slot = upstream.slot.ok_or("the connection was closed")?;
        let session = &mut self.sessions[slot];
        let inbox = &mut session.input.get_or_insert_default().inbox;
        let (mut rest, mut ending) = (inbox.unparsed(), None);
        while let (None, Stage::Asking(transfer) | Stage::Receiving(transfer, _)) = (&ending, &mut upstream.stage) {
            let Some(received) = transfer.read(&mut rest)? else { break };
            match (received, std::mem::take(&mut upstream.stage)) {
                (Received::Continue(replid), _) => ending = Some(replid),
                (Received::Full(replid, offset), Stage::Asking(transfer)) => {
                    tracing::info!("Full resync from master: {replid}:{offset}");
                    let intake = Intake::new(host, &self.config, Position { replid, offset, ..Position::default() });
                    (upstream.stage, self.replication.has_synced) = (Stage::Receiving(transfer, intake), false);
                    upstream.is_failing_over = false;
                }
                (Received::Data(bytes), Stage::Receiving(transfer, mut intake)) => {
                    intake.receive(host, bytes);
                    upstream.stage = Stage::Receiving(transfer, intake);
                }
                (_, Stage::Receiving(_, intake)) => upstream.stage = Stage::Loading(intake),
                (_, stage) => upstream.stage = stage,
            }
        }
        let count = inbox.unparsed().len() - rest.len();
        inbox.skip(count);
        self.stats.stream_input_bytes += count as u64;
        match (&upstream.stage, ending) {
            (_, Some(replid)) => self.roles().continue_stream(host, replid),
            (Stage::Loading(_), _) => {
                session.state.insert(State::THROTTLED);
                self.begin_load(host);
            }
            _ if session.is(State::INPUT_ENDED) => return Err("the master closed the connection".into()),
            (Stage::Receiving(_, intake), _) => {
                let is_behind = intake.is_behind(&self.config);
                let is_behind = is_behind.inspect_err(|cause| upstream.store_failure = Some(cause.clone()))?;
                session.state.set(State::THROTTLED, is_behind);
            }
            _ => {}
        }
        Ok(())
    }
}

impl Roles<'_> {
    fn continue_stream(&mut self, host: &mut dyn Host, replid: Option<ReplId>) {
        if self.replication.backlog.is_none() || self.replication.stop.is_some() {
            return self.break_link(host, "the master offered to go on with a stream that was never begun");
        }
        tracing::info!("Successful partial resynchronization with master");
        if let Some(replid) = replid.filter(|replid| *replid != self.replication.history.replid) {
            self.replication.history.branch(replid, self.journal.replicas.offset());
            self.replication.drop_feeds(self.keyspace, self.sessions, host);
        }
        self.begin_stream();
    }

    /// The connection becomes a client, whose requests are the stream.
    pub(super) fn begin_stream(&mut self) {
        let Some(upstream) = &mut self.replication.upstream else { return };
        let Some(slot) = upstream.slot else { return upstream.stage = Stage::Resting };
        (upstream.stage, upstream.owes_ack, upstream.is_failing_over) = (Stage::Streaming, true, false);
        (upstream.down_since, upstream.failures, upstream.last_failure) = (None, 0, None);
        upstream.load_failure = None;
        upstream.store_failure = None;
        (upstream.has_caught_up, upstream.last_heard) = (!self.config.failover_managed, self.clock.steady_millis());
        let session = &mut self.sessions[slot];
        session.state.remove(State::RAW | State::THROTTLED);
        session.db = self.journal.replicas.db;
        let input = session.input.get_or_insert_default();
        input.inbox.keep_wire();
        input.unparsed = true;
        self.sessions.count_as_client(slot);
        self.sessions.wake(slot);
        self.refresh_role();
    }

    /// The connection has ended.
    pub(super) fn lose_master(&mut self, slot: Slot, cause: &str) {
        let Some(upstream) = self.replication.upstream.as_mut().filter(|upstream| upstream.slot == Some(slot)) else {
            return;
        };
        upstream.slot = None;
        if upstream.is_streaming() {
            self.rest_upstream(cause);
        }
    }

    /// Ends the link and any sync, to try again soon.
    pub(crate) fn break_link(&mut self, host: &mut dyn Host, cause: &str) {
        self.replication.close_upstream(self.links, self.sessions, host);
        self.rest_upstream(cause);
    }

    fn rest_upstream(&mut self, cause: &str) {
        let (now, Some(upstream)) = (self.clock.steady_millis(), &mut self.replication.upstream) else { return };
        if upstream.last_failure.as_deref() != Some(cause) {
            tracing::warn!("The link with master {}:{} is down: {cause}", upstream.host, upstream.port);
        }
        if upstream.last_failure.replace(cause.into()).is_none() && upstream.has_caught_up {
            upstream.down_since = Some(now);
        }
        let longest = if self.config.failover_managed { LAST_MEMBER_RETRY_MILLIS } else { LAST_RETRY_MILLIS };
        upstream.retry_at = upstream.retry_at.max(now + (FIRST_RETRY_MILLIS << upstream.failures.min(10)).min(longest));
        (upstream.stage, upstream.has_caught_up) = (Stage::Resting, false);
        upstream.failures = upstream.failures.saturating_add(1);
        self.journal.replicas.drop_open_unit();
        self.refresh_role();
    }
}

impl Replication {
    /// What could not be loaded or applied is likely to come again, and a full sync costs the master much. So each
    /// rest is twice the last, unless that was long ago. Returns its length.
    pub(super) fn delay_next_sync(&mut self, clock: &Clock) -> Millis {
        let Some(upstream) = &mut self.upstream else { return 0 };
        let now = clock.steady_millis();
        let is_repeated = now - upstream.sync_delayed_at < 2 * LAST_SYNC_DELAY_MILLIS;
        let doubled = if is_repeated { 2 * upstream.sync_delay } else { 0 };
        upstream.sync_delay = doubled.clamp(FIRST_SYNC_DELAY_MILLIS, LAST_SYNC_DELAY_MILLIS);
        upstream.sync_delayed_at = now;
        upstream.retry_at = now + upstream.sync_delay;
        upstream.sync_delay
    }

    /// Why this replica could not store or load its master's data, until a sync succeeds.
    pub(crate) fn sync_failure(&self) -> Option<&String> {
        let upstream = self.upstream.as_ref()?;
        upstream.load_failure.as_ref().or(upstream.store_failure.as_ref())
    }

    /// Whether it is resting after a failure to load or to apply, which REPLICAOF ends.
    pub(super) fn awaits_retry(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| {
            matches!(upstream.stage, Stage::Resting) && (self.stop.is_some() || upstream.load_failure.is_some())
        })
    }

    fn close_upstream(&mut self, links: &mut Links, sessions: &mut Sessions, host: &mut dyn Host) {
        let Some(upstream) = &mut self.upstream else { return };
        upstream.slot.take().into_iter().for_each(|slot| sessions.doom(slot));
        match std::mem::take(&mut upstream.stage) {
            Stage::Greeting(link, _) => links.close(link),
            Stage::Receiving(_, intake) | Stage::Loading(intake) => intake.discard(host),
            Stage::Resting | Stage::Asking(_) | Stage::Streaming => {}
        }
    }

    pub(super) fn end_upstream(
        &mut self,
        journal: &mut Journal,
        links: &mut Links,
        sessions: &mut Sessions,
        host: &mut dyn Host,
    ) {
        self.close_upstream(links, sessions, host);
        if self.upstream.take().is_some() {
            journal.replicas.drop_open_unit();
        }
    }
}
