//! What is this sentinel's own, and shared by all that it watches.

use std::collections::VecDeque;

use redoubt_base::Millis;

use crate::{
    config::{Globals, Surroundings, Timing},
    link::{LinkId, Login},
    terms::Address,
};

#[derive(Debug, PartialEq, Eq)]
pub enum Output {
    Open(LinkId, Address, Login),
    /// It may come before the link is open.
    Call(LinkId, Vec<Vec<u8>>),
    Close(LinkId),
    /// To log, and to publish on the channel of that name.
    Event(&'static str, String),
}

pub struct Local {
    /// On a steady clock.
    pub now: Millis,
    pub id: String,
    /// The highest epoch met among classic sentinels, whichever master it was for.
    pub current_epoch: u64,
    pub globals: Globals,
    pub surroundings: Surroundings,
    pub timing: Timing,
    /// Since when it has not trusted its own sense of time.
    pub tilt_since: Option<Millis>,
    pub rng: fastrand::Rng,
    pub outputs: VecDeque<Output>,
    pub links_opened: u64,
    /// How many changes the state has had, and how many of them are on disk.
    pub changes: u64,
    pub saved_changes: u64,
}

impl Local {
    pub fn event(&mut self, channel: &'static str, text: String) {
        self.outputs.push_back(Output::Event(channel, text));
    }

    /// Asks for a save, and gives the mark for [`Local::has_saved`].
    pub fn changed(&mut self) -> u64 {
        self.changes += 1;
        self.changes
    }

    pub fn has_saved(&self, mark: u64) -> bool {
        self.saved_changes >= mark
    }

    pub fn raise_epoch(&mut self, epoch: u64) {
        if epoch > self.current_epoch {
            self.current_epoch = epoch;
            self.changed();
            self.event("+new-epoch", epoch.to_string());
        }
    }

    /// What managed sentinels and members know it by.
    pub fn name(&self) -> Address {
        self.globals.name(self.surroundings.port)
    }
}
