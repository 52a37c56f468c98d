//! Holding back writes, or all commands: for CLIENT PAUSE, and while a snapshot lags.

use redoubt_base::Millis;
use redoubt_commands::table::Flags;

use crate::prelude::*;

#[derive(Default)]
pub struct Pause {
    /// When it ends, on the steady clock, and whether it holds reads too.
    current: Option<(Millis, bool)>,
    /// Writes wait for a snapshot to catch up.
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

    fn wake_postponed(&mut self, sessions: &mut Sessions) {
        for id in self.postponed.drain(..) {
            if let Some(slot) = sessions.by_id(id) {
                sessions[slot].state.remove(State::POSTPONED | State::THROTTLED);
                sessions.wake(slot);
            }
        }
    }

    pub fn expire(&mut self, sessions: &mut Sessions, now: Millis) {
        if self.next_deadline().is_some_and(|until| now >= until) {
            self.end(sessions);
        }
    }

    pub fn next_deadline(&self) -> Option<Millis> {
        self.current.map(|(until, _)| until)
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.current.is_some()
    }

    #[inline]
    pub fn holds(&self, flags: Flags) -> bool {
        let writes = flags.intersects(WRITE | MAY_REPLICATE);
        self.current.map_or(self.is_throttling && writes, |(_, holds_reads)| holds_reads || writes)
    }

    pub fn postpone(&mut self, session: &mut Session) {
        session.state.insert(State::POSTPONED);
        session.state.set(State::THROTTLED, !self.is_on());
        self.postponed.push(session.id);
    }
}
