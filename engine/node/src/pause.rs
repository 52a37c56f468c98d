//! CLIENT PAUSE: holding back writes, or all commands, for a time.

use redoubt_base::Millis;
use redoubt_commands::table::Flags;
use redoubt_keyspace::Expiry;

use crate::prelude::*;

#[derive(Default)]
pub struct Pause {
    /// When it ends, on the steady clock, and whether it holds reads too.
    current: Option<(Millis, bool)>,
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
        for id in self.postponed.drain(..) {
            if let Some(slot) = sessions.by_id(id) {
                sessions[slot].state.remove(State::POSTPONED);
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

    /// The data must not change during a pause, not even by expiry.
    #[inline]
    pub fn expiry(&self) -> Expiry {
        if self.is_on() { Expiry::Hide } else { Expiry::Remove }
    }

    #[inline]
    pub fn holds(&self, flags: Flags) -> bool {
        self.current.is_some_and(|(_, holds_reads)| holds_reads || flags.intersects(WRITE | MAY_REPLICATE))
    }

    pub fn postpone(&mut self, session: &mut Session) {
        session.state.insert(State::POSTPONED);
        self.postponed.push(session.id);
    }
}
