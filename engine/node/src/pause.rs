//! Holding back writes, or all commands: for CLIENT PAUSE, while memory is short, and while the role is changing.

use redoubt_base::Millis;
use redoubt_commands::table::Flags;

use crate::prelude::*;

bitflags::bitflags! {
    /// The server's own reasons to hold writes, each ended by whoever began it.
    #[derive(Clone, Copy, Default)]
    pub struct Holds: u8 {
        const SWITCH = 1;
        const LEASE = 1 << 1;
        const SHUTDOWN = 1 << 2;
        const BACKUP = 1 << 3;
        /// For CLUSTER FAILOVER, for MIGRATE, and for the end of a move of slots.
        const YIELD = 1 << 4;
        const MIGRATE = 1 << 5;
        const EXPORT = 1 << 6;
        /// Slots are changing hands, and reads wait too.
        const HANDOVER = 1 << 7;
    }
}

#[derive(Default)]
pub struct Pause {
    /// When it ends, on the steady clock, and whether it holds reads too.
    current: Option<(Millis, bool)>,
    own: Holds,
    /// When a backup's hold ends by itself.
    backup_until: Option<Millis>,
    /// Writes wait for memory.
    is_throttling: bool,
    /// The ids of the clients that are held, in the order that they came.
    postponed: Vec<u64>,
}

impl Pause {
    /// A pause on top of another is as long and as strict as either.
    pub fn begin(&mut self, until: Millis, holds_reads: bool) {
        let (earlier_until, held_reads) = self.current.unwrap_or((until, false));
        self.current = Some((until.max(earlier_until), holds_reads || held_reads));
    }

    pub fn end(&mut self, sessions: &mut Sessions) {
        self.current = None;
        self.wake_postponed(sessions);
    }

    #[inline]
    pub fn throttle(&mut self, sessions: &mut Sessions, is_on: bool) {
        if std::mem::replace(&mut self.is_throttling, is_on) && !is_on {
            self.wake_postponed(sessions);
        }
    }

    #[inline]
    pub fn is_throttling(&self) -> bool {
        self.is_throttling
    }

    pub fn hold(&mut self, sessions: &mut Sessions, reason: Holds, is_on: bool) {
        if self.own.contains(reason) && !is_on {
            self.wake_postponed(sessions);
        }
        self.own.set(reason, is_on);
    }

    /// It is apart from CLIENT PAUSE, so that ending one leaves the other.
    pub fn hold_for_backup(&mut self, sessions: &mut Sessions, until: Option<Millis>) {
        self.backup_until = until;
        self.hold(sessions, Holds::BACKUP, until.is_some());
    }

    fn wake_postponed(&mut self, sessions: &mut Sessions) {
        for id in self.postponed.drain(..) {
            if let Some(slot) = sessions.by_id(id) {
                sessions[slot].state.remove(State::POSTPONED);
                sessions.wake(slot);
            }
        }
    }

    pub fn expire(&mut self, sessions: &mut Sessions, now: Millis) {
        if self.current.is_some_and(|(until, _)| now >= until) {
            self.end(sessions);
        }
        if self.backup_until.is_some_and(|until| now >= until) {
            self.hold_for_backup(sessions, None);
        }
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.current.map(|(until, _)| until).into_iter().chain(self.backup_until).min()
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.current.is_some() || !self.own.is_empty()
    }

    pub fn has(&self, reason: Holds) -> bool {
        self.own.contains(reason)
    }

    #[inline]
    pub fn holds(&self, flags: Flags) -> bool {
        let is_held = self.is_throttling || !self.own.is_empty();
        if !is_held && self.current.is_none() {
            return false;
        }
        let writes = flags.intersects(WRITE | MAY_REPLICATE) || (self.has(Holds::HANDOVER) && flags.contains(READONLY));
        self.current.map_or(is_held && writes, |(_, holds_reads)| holds_reads || writes)
    }

    /// Whether a master's stream must wait.
    #[inline]
    pub fn holds_stream(&self) -> bool {
        self.current.is_some() || self.is_throttling
    }

    pub fn postpone(&mut self, session: &mut Session) {
        session.state.insert(State::POSTPONED);
        session.state.set(State::THROTTLED, !self.is_on());
        self.postponed.push(session.id);
    }
}
