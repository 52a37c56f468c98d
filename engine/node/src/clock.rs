//! The node's idea of the time, which moves only when it is told to.

use redoubt_base::{Micros, Millis};

use crate::Host;

#[derive(Default)]
pub struct Clock {
    /// The last reading of the host's steady clock.
    nanos: u64,
    /// What to add to that, in microseconds, to get the wall clock.
    offset: Micros,
    /// The time that commands see. It stands still through a transaction or script.
    pub now: Millis,
    pub now_micros: Micros,
}

impl Clock {
    /// Reads both of the host's clocks.
    pub fn sync(&mut self, host: &dyn Host) {
        self.nanos = host.nanos();
        self.offset = host.wall_clock() - (self.nanos / 1000) as Micros;
        self.tick();
    }

    /// Reads the steady clock.
    #[inline]
    pub fn read(&mut self, host: &dyn Host) -> u64 {
        self.nanos = host.nanos().max(self.nanos);
        self.nanos
    }

    /// Brings [`Clock::now`] up to the last reading.
    #[inline]
    pub fn tick(&mut self) {
        self.now_micros = self.micros();
        self.now = self.now_micros / 1000;
    }

    #[inline]
    pub fn nanos(&self) -> u64 {
        self.nanos
    }

    /// The last reading in milliseconds, for waits that a change of the wall clock must not disturb.
    pub fn steady_millis(&self) -> Millis {
        (self.nanos / 1_000_000) as Millis
    }

    /// The first steady millisecond that is surely not before the wall clock's `deadline`.
    pub fn to_steady(&self, deadline: Millis) -> Millis {
        self.steady_millis().saturating_add(deadline.saturating_sub(self.now)).saturating_add(1)
    }

    /// What the wall clock said at a steady millisecond.
    pub fn wall_time(&self, steady: Millis) -> Millis {
        self.now - (self.steady_millis() - steady)
    }

    /// The wall clock at the last reading.
    #[inline]
    pub fn micros(&self) -> Micros {
        self.offset + (self.nanos / 1000) as Micros
    }
}
