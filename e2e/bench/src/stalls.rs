//! The times at which a core ran nothing at all, as when the host of a virtual machine holds it back.
//!
//! A thread on each core sleeps again and again. A busy server does not keep it from waking, but such a stall does.

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::cores;

const NAP: Duration = Duration::from_millis(2);
/// Longer than the kernel makes a thread wait for its turn.
const SHORTEST_STALL: Duration = Duration::from_millis(5);

pub type Span = Range<Instant>;

/// In the order of their starts.
pub struct Stalls(Vec<Span>);

impl Stalls {
    pub fn during(work: impl FnOnce()) -> Self {
        let is_over = &AtomicBool::new(false);
        let watch = |core| {
            cores::pin_to(core).expect("the core was allowed at the start");
            let mut stalls = Vec::new();
            while !is_over.load(Relaxed) {
                let due = Instant::now() + NAP;
                thread::sleep(NAP);
                stalls.extend(Some(due..Instant::now()).filter(|late| late.end - late.start > SHORTEST_STALL));
            }
            stalls
        };
        thread::scope(|scope| {
            let watchers = cores::chosen().map(|core| scope.spawn(move || watch(core)));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            is_over.store(true, Relaxed);
            outcome.unwrap_or_else(|cause| std::panic::resume_unwind(cause));
            let mut stalls: Vec<_> = watchers.into_iter().flat_map(|watcher| watcher.join().unwrap()).collect();
            stalls.sort_by_key(|stall| stall.start);
            Self(stalls)
        })
    }

    /// How much of `span` lies outside every stall.
    pub fn rest_of(&self, span: &Span) -> Duration {
        let (mut rest, mut from) = (Duration::ZERO, span.start);
        for stall in self.0.iter().take_while(|stall| stall.start < span.end) {
            rest += stall.start.saturating_duration_since(from);
            from = from.max(stall.end);
        }
        rest + span.end.saturating_duration_since(from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stalls_that_overlap_are_taken_off_once() {
        let origin = Instant::now();
        let span = |start, end| origin + Duration::from_millis(start)..origin + Duration::from_millis(end);
        let stalls = Stalls(vec![span(0, 12), span(20, 30), span(25, 35), span(48, 60), span(70, 80)]);
        let rests = [span(10, 50), span(21, 34), span(61, 69)].map(|wait| stalls.rest_of(&wait).as_millis());
        assert_eq!(rests, [21, 0, 8]);
    }
}
