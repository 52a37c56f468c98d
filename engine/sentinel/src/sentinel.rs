//! The whole machine, as its host drives it.

use std::collections::BTreeSet;

use redoubt_base::Millis;

use crate::{
    classic::Hello,
    config::{Config, Line, Surroundings, Timing, WatchConfig},
    link::{LinkEvent, LinkId},
    local::{Local, Output},
    terms::LONG_AGO,
    watch::{Watch, Way},
};

pub const MAX_WATCHES: usize = 4096;
/// The longest that it rests, in milliseconds.
const MAX_REST: Millis = 100;

pub struct Sentinel {
    pub(crate) local: Local,
    /// In the order of their ids.
    pub(crate) watches: Vec<Watch>,
    watches_made: u64,
    /// The lines that the config file implies, if the state has a file of its own.
    pub(crate) configured: Option<BTreeSet<Line>>,
}

impl Sentinel {
    /// `random_id` becomes its id unless it has one. There is state to save at once.
    pub fn new(config: Config, surroundings: Surroundings, random_id: String, seed: u64, now: Millis) -> Self {
        let local = Local {
            now,
            id: config.id.unwrap_or(random_id),
            current_epoch: config.current_epoch,
            globals: config.globals,
            surroundings,
            timing: Timing::default(),
            tilt_since: None,
            rng: fastrand::Rng::with_seed(seed),
            outputs: Default::default(),
            links_opened: 0,
            changes: 1,
            saved_changes: 0,
        };
        let mut sentinel = Self { local, watches: Vec::new(), watches_made: 0, configured: config.configured };
        config.watches.into_iter().for_each(|watch| sentinel.watch(watch));
        sentinel
    }

    pub(crate) fn watch(&mut self, config: WatchConfig) {
        self.watches_made += 1;
        self.watches.push(Watch::new(self.watches_made, config, &mut self.local));
    }

    /// Tells it the time, on a steady clock, for the calls that follow.
    pub fn set_time(&mut self, now: Millis) {
        let local = &mut self.local;
        let has_stalled = now - local.now > local.timing.tilt_trigger;
        local.now = now;
        // Managed masters need no such caution: a needless election there loses nothing.
        if has_stalled && self.watches.iter().any(|watch| matches!(watch.way, Way::Classic(_))) {
            local.tilt_since = Some(now);
            local.event("+tilt", "#tilt mode entered".into());
        } else if local.tilt_since.take_if(|since| now - *since >= local.timing.tilt_period).is_some() {
            local.event("-tilt", "#tilt mode exited".into());
        }
    }

    pub fn handle_link(&mut self, id: LinkId, event: LinkEvent) {
        if let Ok(index) = self.watches.binary_search_by_key(&id.watch, |watch| watch.group.id)
            && let Some(hello) = self.watches[index].handle(&mut self.local, id, event)
        {
            self.handle_hello(&hello);
        }
    }

    /// Takes a message of `__sentinel__:hello`. One that makes no sense is ignored.
    pub fn handle_hello(&mut self, message: &[u8]) {
        if let Some(hello) = Hello::parse(message, &self.local)
            && let Some(Watch { group, way: Way::Classic(classic), due }) =
                self.watches.iter_mut().find(|watch| watch.group.name.as_bytes() == hello.master_name)
        {
            classic.handle_hello(group, &mut self.local, hello);
            *due = LONG_AGO;
        }
    }

    /// Does what is due. Call it after handing over all that has come, so that nobody is blamed for an unread reply.
    pub fn run(&mut self) {
        for watch in &mut self.watches {
            if watch.due <= self.local.now {
                watch.run(&mut self.local);
            }
        }
    }

    pub fn next_deadline(&self) -> Millis {
        let latest = self.local.now + MAX_REST;
        self.watches.iter().map(|watch| watch.due.max(self.local.now)).fold(latest, Millis::min)
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.local.outputs.pop_front()
    }

    /// Whether [`Sentinel::state`] should be saved. What depends on it waits for [`Sentinel::saved`].
    pub fn has_unsaved_state(&self) -> bool {
        !self.local.has_saved(self.local.changes)
    }

    pub fn saved(&mut self) {
        self.local.saved_changes = self.local.changes;
        self.watches.iter_mut().for_each(|watch| watch.due = LONG_AGO);
    }

    /// The `host:port` that it announces.
    pub fn name(&self) -> String {
        self.local.name().to_string()
    }

    /// Whether it plays its full part for every master.
    pub fn is_ready(&self) -> bool {
        self.watches.iter().all(|watch| !matches!(&watch.way, Way::Managed(managed) if !managed.is_ready))
    }
}
