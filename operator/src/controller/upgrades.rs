//! Gives instances their turn, one at a time, to take what a new operator brings.
//!
//! Nothing is stored. No turn begins until every instance has been looked at, so one that an earlier operator left
//! halfway is found first.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::instances::Instances;

type Wake = Box<dyn Fn() + Send>;

#[derive(Clone)]
pub struct Upgrades {
    instances: Instances,
    queue: Arc<Mutex<Queue>>,
}

/// Instances are known by UID.
#[derive(Default)]
struct Queue {
    holder: Option<String>,
    looked_at: HashSet<String>,
    is_open: bool,
    waiting: BTreeMap<String, Wake>,
}

impl Upgrades {
    pub fn new(instances: Instances) -> Self {
        Self { instances, queue: Arc::default() }
    }

    /// Whether the turn is this instance's. If not, `wake` is called when it may be.
    pub fn ask(&self, uid: &str, has_begun: bool, wake: impl Fn() + Send + 'static) -> bool {
        self.lock().ask(uid, has_begun, Box::new(wake))
    }

    pub fn finish(&self, uid: &str) {
        self.lock().finish(uid);
    }

    /// Follows every pass, even one that failed.
    pub fn note_pass(&self, uid: String) {
        let mut queue = self.lock();
        if !queue.is_open {
            queue.looked_at.insert(uid);
        }
        if (!queue.is_open || !queue.waiting.is_empty()) && self.instances.are_listed() {
            queue.advance(&self.instances.uids());
        }
    }

    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Queue {
    fn ask(&mut self, uid: &str, has_begun: bool, wake: Wake) -> bool {
        if self.holder.is_none() && (self.is_open || has_begun) {
            self.holder = Some(uid.into());
        }
        let holds = self.holder.as_deref() == Some(uid);
        match holds {
            true => self.waiting.remove(uid),
            false => self.waiting.insert(uid.into(), wake),
        };
        holds
    }

    fn finish(&mut self, uid: &str) {
        self.holder.take_if(|holder| holder == uid);
        self.waiting.remove(uid);
    }

    fn advance(&mut self, alive: &HashSet<String>) {
        self.is_open |= alive.is_subset(&self.looked_at);
        self.holder.take_if(|holder| !alive.contains(holder));
        self.waiting.retain(|uid, _| alive.contains(uid));
        if let Some((_, wake)) = (self.is_open && self.holder.is_none()).then(|| self.waiting.pop_first()).flatten() {
            wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn an_upgrade_that_was_begun_goes_first_and_a_deleted_instance_holds_nobody_up() {
        let (sender, woken) = mpsc::channel();
        let ask = |queue: &mut Queue, uid: &'static str, has_begun| {
            let sender = sender.clone();
            queue.looked_at.insert(uid.into());
            queue.ask(uid, has_begun, Box::new(move || sender.send(uid).unwrap()))
        };
        let advance = |queue: &mut Queue, alive: &str| {
            queue.advance(&alive.chars().map(String::from).collect());
            woken.try_iter().collect::<String>()
        };
        let queue = &mut Queue::default();
        assert_eq!((ask(queue, "a", false), advance(queue, "abc")), (false, "".into()));
        assert_eq!([ask(queue, "b", true), ask(queue, "c", false)], [true, false]);
        assert_eq!(advance(queue, "abc"), "");
        queue.finish("b");
        assert_eq!((advance(queue, "abc"), ask(queue, "a", false), ask(queue, "c", false)), ("a".into(), true, false));
        assert_eq!((advance(queue, "bc"), ask(queue, "c", false)), ("c".into(), true));
    }
}
