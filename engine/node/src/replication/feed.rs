//! The master's side of a link: sending a replica a snapshot, and then the stream from the shared backlog.
//!
//! A replica's connection is given a window of bytes at a time. What a slow one has yet to be given goes to disk, so
//! it costs neither memory nor the writers' time.

use std::sync::Arc;

use redoubt_base::{Millis, Room};
use redoubt_keyspace::Keyspace;
use redoubt_replication::Backlog;

use super::{Offer, random_replid};
use crate::{
    Lane,
    clock::Clock,
    config::Config,
    journal::Piece,
    persistence::{Destination, Dump, Plan},
    prelude::*,
    replication::Replication,
    session::ClientClass,
    spool::Spool,
    views::{Feeder, Roles},
};

/// How many full syncs run at once. Further replicas wait.
const MAX_COPIES: usize = 4;
/// How much a connection is given beyond the turn's own writes, in bytes.
const WINDOW_BYTES: usize = 512 * 1024;
/// The most that it is given of the turn's own writes, which is about all that a socket takes at once.
const MAX_TURN_BYTES: usize = 4 << 20;
/// A replica's lag goes to disk in pieces of this size, once it passes the backlog's size by this much.
const SPILL_BYTES: u64 = 1 << 20;
const KEEPALIVE_MILLIS: Millis = 1000;

enum Stage {
    Waiting,
    Copying(Copy),
    /// A replica that looks for the end of the RDB must be sent nothing more until it has found it.
    AwaitingAck,
    Streaming,
}

struct Copy {
    /// Gone once all is in the spool.
    dump: Option<Dump>,
    spool: Arc<Spool>,
    /// What ends the RDB. Without one, nothing is sent until its size is known.
    mark: Option<String>,
}

pub struct Feed {
    /// Absent once the connection has gone.
    pub slot: Option<Slot>,
    pub offer: Offer,
    pub host: String,
    stage: Stage,
    is_psync: bool,
    /// The stream up to here has been given to the connection or to `spilled`.
    cursor: u64,
    /// It has the stream up to here as a snapshot, if at all, and so without what changed no key.
    pub copied_offset: u64,
    spilled: Option<Arc<Spool>>,
    /// What the replica has applied, and has synced to its AOF.
    pub acked: u64,
    pub acked_synced: u64,
    /// On the steady clock.
    pub last_ack: Millis,
    last_keepalive: Millis,
    over_soft_limit_since: Option<Millis>,
    has_caught_up: bool,
}

impl Feed {
    pub fn new(session: &Session, offer: Offer, is_psync: bool, now: Millis) -> Self {
        Self {
            slot: Some(session.slot),
            host: offer.host.clone().unwrap_or_else(|| session.peer.ip().into()),
            offer,
            stage: Stage::Waiting,
            is_psync,
            cursor: 0,
            copied_offset: 0,
            spilled: None,
            acked: 0,
            acked_synced: 0,
            last_ack: now,
            last_keepalive: now,
            over_soft_limit_since: None,
            has_caught_up: false,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.host, self.offer.port)
    }

    pub fn resume_at(&mut self, offset: u64) {
        (self.stage, self.cursor) = (Stage::Streaming, offset);
    }

    pub fn is_online(&self) -> bool {
        self.slot.is_some() && matches!(self.stage, Stage::AwaitingAck | Stage::Streaming)
    }

    /// One that is online may still be loading its snapshot.
    pub fn is_streaming(&self) -> bool {
        self.slot.is_some() && matches!(self.stage, Stage::Streaming)
    }

    pub fn is_member(&self, name: &str) -> bool {
        self.offer.member.as_ref().is_some_and(|(own, _)| own == name)
    }

    /// One that came with SYNC never does.
    pub fn acknowledges(&self) -> bool {
        self.is_psync
    }

    /// In Redis's words.
    pub fn state(&self) -> &'static str {
        match &self.stage {
            Stage::Waiting | Stage::Copying(Copy { dump: Some(_), .. }) => "wait_bgsave",
            Stage::Copying(_) => "send_bulk",
            Stage::AwaitingAck | Stage::Streaming => "online",
        }
    }

    pub fn dump(&self) -> Option<&Dump> {
        if let Stage::Copying(copy) = &self.stage { copy.dump.as_ref() } else { None }
    }

    pub fn spools(&self) -> impl Iterator<Item = &Arc<Spool>> {
        self.spilled.iter().chain(if let Stage::Copying(copy) = &self.stage { Some(&copy.spool) } else { None })
    }

    pub(super) fn deadline(&self, sessions: &Sessions, end: u64) -> Option<Millis> {
        let can_send = match &self.stage {
            Stage::Waiting | Stage::AwaitingAck => false,
            Stage::Copying(copy) => copy.spool.has_front() && (copy.mark.is_some() || copy.dump.is_none()),
            Stage::Streaming => self.spilled.as_ref().map_or(self.cursor < end, |spool| spool.has_front()),
        };
        let has_room = |session: &Session| session.takes_pushes() && session.unsent_bytes() < WINDOW_BYTES / 2;
        let has_work = self.slot.is_none_or(|slot| can_send && has_room(&sessions[slot]));
        has_work.then_some(0).or(self.dump().and_then(Dump::next_step))
    }

    fn needs_stream(&self) -> bool {
        !matches!(self.stage, Stage::Waiting) && !self.offer.wants_rdb_only
    }

    /// Gives the connection what it has room for.
    fn send(&mut self, slot: Slot, sessions: &mut Sessions, host: &mut dyn Host, backlog: &Backlog, window: usize) {
        let mut drain = |spool: &Arc<Spool>, sessions: &mut Sessions| {
            while sessions[slot].unsent_bytes() < WINDOW_BYTES
                && let Some(bytes) = spool.take(host)
            {
                sessions.push(slot, |output| output.raw(&bytes));
            }
            spool.len() == 0
        };
        if let Stage::Copying(Copy { dump, spool, mark }) = &self.stage
            && (mark.is_some() || dump.is_none())
            && drain(spool, sessions)
            && dump.is_none()
        {
            sessions.push(slot, |output| output.raw(mark.as_deref().unwrap_or("").as_bytes()));
            sessions[slot].state.set(State::CLOSE_AFTER_REPLY, self.offer.wants_rdb_only);
            tracing::info!("Synchronization with replica {} succeeded", self.name());
            self.stage = if mark.is_some() { Stage::AwaitingAck } else { Stage::Streaming };
            self.last_ack = sessions.now;
        }
        if !matches!(self.stage, Stage::Streaming) || self.offer.wants_rdb_only {
            return;
        }
        self.spilled.take_if(|spool| drain(spool, sessions));
        let room = window.saturating_sub(sessions[slot].unsent_bytes()) as u64;
        if self.spilled.is_none() && self.cursor < backlog.end() && room > 0 {
            sessions.push(slot, |output| self.cursor = copy(backlog, self.cursor, room, |piece| output.raw(piece)));
        }
        self.has_caught_up |= self.spilled.is_none() && self.cursor == backlog.end();
    }

    /// How much of its lag is due to go to disk.
    fn excess_bytes(&self, backlog: &Backlog, config: &Config) -> u64 {
        let lag = if self.needs_stream() { backlog.end() - self.cursor } else { 0 };
        // The keyspace most likely has the newest long string too, so moving that would free nothing.
        let shared = backlog.newest_shared().map_or(0, |span| span.end.saturating_sub(span.start.max(self.cursor)));
        lag.saturating_sub(config.repl_backlog_size as u64 + 2 * SPILL_BYTES + shared)
    }

    fn spill(&mut self, host: &mut dyn Host, backlog: &Backlog, config: &Config) {
        let is_queued = |spool: &Arc<Spool>| spool.queued_bytes() as u64 >= 2 * SPILL_BYTES;
        while self.excess_bytes(backlog, config) > 0 && !self.spilled.as_ref().is_some_and(is_queued) {
            let mut bytes = Vec::with_capacity(SPILL_BYTES as usize);
            self.cursor = copy(backlog, self.cursor, SPILL_BYTES, |piece| bytes.extend_from_slice(piece));
            self.spilled.get_or_insert_with(|| Spool::new(host, config.dir.clone(), Lane::Feed)).submit(host, bytes);
        }
    }

    fn step_copy(&mut self, keyspace: &mut Keyspace, sessions: &mut Sessions, host: &mut dyn Host, delay: u32) {
        let (Stage::Copying(copy), Some(slot)) = (&mut self.stage, self.slot) else { return };
        let Some(outcome) = copy.dump.as_mut().and_then(|dump| dump.step(keyspace, host, sessions.now, delay)) else {
            return;
        };
        copy.dump = None;
        match outcome {
            Ok(size) if copy.mark.is_none() => {
                sessions.push(slot, |output| output.raw(format!("${size}\r\n").as_bytes()))
            }
            Ok(_) => {}
            Err(cause) => self.close(sessions, &cause),
        }
    }

    fn check_limits(&mut self, end: u64, config: &Config, room: Room, now: Millis) -> Result<(), String> {
        let limit = config.client_output_buffer_limit[ClientClass::Replica as usize];
        let bound = |bytes: usize| if bytes == 0 { usize::MAX } else { bytes.max(config.repl_backlog_size) };
        let max_stranded = || if room.left(1) == 0 { 0 } else { bound(limit.hard_bytes) };
        self.spools().try_for_each(|spool| spool.check(max_stranded()))?;
        let unsent = if self.needs_stream() { (end - self.cursor) as usize } else { 0 };
        let lag = unsent + self.spilled.as_ref().map_or(0, |spool| spool.len());
        // An RDB whose size must be known first is a file that Redis would write too.
        let early = if let Stage::Copying(Copy { spool, mark: Some(_), .. }) = &self.stage { spool.len() } else { 0 };
        let is_over_soft_limit = self.has_caught_up && lag >= bound(limit.soft_bytes);
        self.over_soft_limit_since = is_over_soft_limit.then(|| self.over_soft_limit_since.unwrap_or(now));
        let is_too_long = |since| now - since > Millis::from(limit.soft_seconds) * 1000;
        if self.has_caught_up && (lag >= bound(limit.hard_bytes) || self.over_soft_limit_since.is_some_and(is_too_long))
        {
            Err("it passed client-output-buffer-limit".into())
        } else if lag + early > bound(config.repl_spill_limit).max(config.repl_backlog_size + 4 * SPILL_BYTES as usize)
        {
            Err("it passed repl-spill-limit".into())
        } else {
            Ok(())
        }
    }

    fn close(&mut self, sessions: &mut Sessions, cause: &str) {
        if let Some(slot) = self.slot.take() {
            tracing::warn!("Closing replica {}: {cause}", self.name());
            sessions.doom(slot);
        }
    }

    fn discard(self, keyspace: &mut Keyspace, host: &mut dyn Host) {
        self.spilled.into_iter().for_each(|spool| spool.discard(host));
        if let Stage::Copying(Copy { dump, spool, .. }) = self.stage {
            dump.into_iter().for_each(|dump| dump.cancel(keyspace, host));
            spool.discard(host);
        }
    }
}

/// Passes on up to `most` bytes of the backlog from `offset` on, and gives the offset after them.
fn copy(backlog: &Backlog, offset: u64, most: u64, mut take: impl FnMut(&[u8])) -> u64 {
    let mut count = 0;
    for piece in backlog.pieces(offset) {
        let piece = &piece[..piece.len().min((most - count) as usize)];
        take(piece);
        count += piece.len() as u64;
        if count == most {
            break;
        }
    }
    offset + count
}

impl Feeder<'_> {
    /// Moves the journal's new units to the backlog, and from there to the replicas.
    pub(super) fn feed_replicas(&mut self, host: &mut dyn Host) {
        if std::mem::take(&mut self.replication.wants_acks) && self.replication.is_master() {
            self.journal.replicas.insert_unit(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n");
        }
        self.start_copies(host);
        let (replication, config) = (&mut *self.replication, self.config);
        let Some(backlog) = &mut replication.backlog else { return };
        let mut fresh_bytes = 0;
        self.journal.replicas.drain_units(|piece| match piece {
            Piece::Bytes(bytes) => {
                backlog.append(bytes);
                fresh_bytes += bytes.len();
            }
            Piece::Shared(bytes) => backlog.append_shared(bytes),
        });
        let window = WINDOW_BYTES + fresh_bytes.min(MAX_TURN_BYTES);
        let mut kept = backlog.end().saturating_sub(config.repl_backlog_size as u64);
        for feed in &mut replication.feeds {
            feed.step_copy(self.keyspace, self.sessions, host, config.rdb_key_save_delay);
            let Some(slot) = feed.slot else { continue };
            let before = self.sessions[slot].unsent_bytes();
            feed.send(slot, self.sessions, host, backlog, window);
            self.stats.stream_output_bytes += (self.sessions[slot].unsent_bytes() - before) as u64;
            match feed.check_limits(backlog.end(), config, self.memory.room, self.sessions.now) {
                Ok(()) => feed.spill(host, backlog, config),
                Err(cause) => feed.close(self.sessions, &cause),
            }
            kept = if feed.needs_stream() { kept.min(feed.cursor) } else { kept };
        }
        backlog.trim(kept);
        for feed in replication.feeds.extract_if(.., |feed| feed.slot.is_none()) {
            feed.discard(self.keyspace, host);
        }
    }

    fn start_copies(&mut self, host: &mut dyn Host) {
        let is_waiting = |feed: &Feed| matches!(feed.stage, Stage::Waiting) && feed.slot.is_some();
        while let Some(index) = self.replication.feeds.iter().position(is_waiting)
            && self.replication.feeds.iter().filter_map(Feed::dump).count() < MAX_COPIES
        {
            let (offer, offset) = (self.replication.feeds[index].offer.clone(), self.journal.replicas.offset());
            let spool = Spool::new(host, self.config.dir.clone(), Lane::Feed);
            let plan = Plan {
                lane: Lane::Feed,
                destination: Destination::Spool { spool: spool.clone(), is_pulled: offer.reads_marked },
                format: self.config.rdb_format(),
                is_aof_base: false,
                has_keys: !offer.leaves_out_keys,
                has_functions: !offer.leaves_out_functions,
            };
            let (dump, mark) =
                (self.dumper().start_dump(host, plan), offer.reads_marked.then(|| random_replid(host).to_string()));
            self.journal.replicas.restart(self.replication.is_master());
            let keys = if offer.reads_key_count { format!(" {}", self.keyspace.key_count()) } else { String::new() };
            let feed = &mut self.replication.feeds[index];
            let answer =
                feed.is_psync.then(|| format!("+FULLRESYNC {} {offset}{keys}\r\n", self.replication.history.replid));
            let lines: String = answer.into_iter().chain(mark.iter().map(|mark| format!("$EOF:{mark}\r\n"))).collect();
            feed.slot.into_iter().for_each(|slot| self.sessions.push(slot, |output| output.raw(lines.as_bytes())));
            feed.copied_offset = offset;
            (feed.stage, feed.cursor) = (Stage::Copying(Copy { dump: Some(dump), spool, mark }), offset);
        }
    }

    /// Pings, times replicas out, and frees a backlog that nobody has needed for long.
    pub(super) fn tick_feeds(&mut self, host: &mut dyn Host) {
        let (now, replication, config) = (self.clock.steady_millis(), &mut *self.replication, self.config);
        let is_ping_due = now - replication.last_ping >= Millis::from(config.repl_ping_replica_period) * 1000;
        // During a pause someone may be waiting for the offsets to meet.
        if is_ping_due && replication.is_master() && !replication.feeds.is_empty() && !self.pause.is_on() {
            replication.last_ping = now;
            self.journal.replicas.insert_unit(b"*1\r\n$4\r\nping\r\n");
        }
        for feed in &mut replication.feeds {
            let Some(slot) = feed.slot else { continue };
            replication.last_feed = now;
            let heard = match &feed.stage {
                Stage::Waiting | Stage::Copying(Copy { dump: Some(_), mark: None, .. }) => {
                    if now - feed.last_keepalive >= KEEPALIVE_MILLIS {
                        feed.last_keepalive = now;
                        self.sessions.push(slot, |output| output.raw(b"\n"));
                    }
                    now
                }
                Stage::Copying(_) if self.sessions[slot].unsent_bytes() > 0 => self.sessions[slot].last_active,
                Stage::AwaitingAck | Stage::Streaming if feed.is_psync => {
                    feed.last_ack.max(self.sessions[slot].last_heard)
                }
                _ => now,
            };
            if now - heard > Millis::from(config.repl_timeout) * 1000 {
                feed.close(self.sessions, "it passed repl-timeout");
            }
        }
        let is_unused = config.repl_backlog_ttl > 0 && now - replication.last_feed > config.repl_backlog_ttl * 1000;
        if is_unused && replication.is_master() && !config.failover_managed {
            tracing::info!("Replication backlog freed after {} seconds without replicas", config.repl_backlog_ttl);
            replication.backlog = None;
            self.journal.replicas.rewind(self.journal.replicas.offset());
            self.journal.replicas.restart(false);
            self.replication.forget_lineage(self.keyspace, self.sessions, host);
        }
    }
}

impl Roles<'_> {
    pub(super) fn take_ack(&mut self, slot: Slot, offset: u64, synced: Option<u64>) {
        let (now, end) = (self.clock.steady_millis(), self.journal.replicas.offset());
        let Some(feed) = self.replication.feeds.iter_mut().find(|feed| feed.slot == Some(slot)) else { return };
        (feed.acked, feed.last_ack) = (feed.acked.max(offset.min(end)), now);
        feed.acked_synced = feed.acked_synced.max(synced.unwrap_or(0).min(end));
        if matches!(feed.stage, Stage::AwaitingAck) {
            feed.stage = Stage::Streaming;
        }
        if self.replication.write_refusal.is_some() {
            self.refresh_role();
        }
    }
}

impl Replication {
    /// They come back, and learn of whatever has changed.
    pub(crate) fn drop_feeds(&mut self, keyspace: &mut Keyspace, sessions: &mut Sessions, host: &mut dyn Host) {
        for feed in self.feeds.drain(..) {
            feed.slot.into_iter().for_each(|slot| sessions.doom(slot));
            feed.discard(keyspace, host);
        }
    }

    pub(super) fn good_replicas(&self, clock: &Clock, config: &Config) -> usize {
        let is_recent = |feed: &&Feed| (clock.steady_millis() - feed.last_ack) / 1000 <= config.min_replicas_max_lag;
        self.feeds.iter().filter(|feed| feed.is_online()).filter(is_recent).count()
    }

    #[inline]
    pub(crate) fn held_bytes(&self, config: &Config, sessions: &Sessions) -> HeldBytes {
        let backlog = self.backlog.as_ref().map_or(0, Backlog::allocated_bytes);
        let own = |feed: &Feed| {
            let window = feed.slot.map_or(0, |slot| sessions[slot].output.capacity());
            window + feed.spools().map(|spool| spool.memory_bytes()).sum::<usize>()
        };
        let kept = backlog.min(config.repl_backlog_size);
        HeldBytes { backlog: kept, for_replicas: backlog - kept + self.feeds.iter().map(own).sum::<usize>() }
    }

    /// The long arguments that the backlog holds by reference.
    #[inline]
    pub(crate) fn borrowed_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, Backlog::borrowed_bytes)
    }

    /// What slow replicas keep in memory only until the disk has taken it.
    #[inline]
    pub(crate) fn unspilled_bytes(&self, config: &Config) -> usize {
        let Some(backlog) = &self.backlog else { return 0 };
        let excess = self.feeds.iter().map(|feed| feed.excess_bytes(backlog, config)).max().unwrap_or(0);
        excess as usize + self.feeds.iter().flat_map(Feed::spools).map(|spool| spool.queued_bytes()).sum::<usize>()
    }
}

pub struct HeldBytes {
    /// Up to its size.
    pub backlog: usize,
    /// Beyond that.
    pub for_replicas: usize,
}
