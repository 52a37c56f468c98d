//! Running seeds, and keeping what the nodes logged and what befell them, to show when one fails.

use std::{
    cell::RefCell,
    env,
    fmt::Display,
    io,
    ops::Range,
    panic::{AssertUnwindSafe, catch_unwind},
};

use redoubt_base::Micros;

use crate::World;

const MAX_FAILURES: usize = 10;

#[derive(Default)]
struct Story {
    now: Micros,
    speaker: String,
    lines: Vec<String>,
}

thread_local!(static STORY: RefCell<Story> = RefCell::default());

/// Says when, and of whom, the next lines are.
pub fn set_scene(now: Micros, speaker: &str) {
    STORY.with_borrow_mut(|story| {
        story.now = now;
        speaker.clone_into(&mut story.speaker);
    });
}

pub fn tell(line: impl Display) {
    STORY.with_borrow_mut(|Story { now, speaker, lines }| {
        lines.push(format!("{:9.4} {speaker:4} {line}", *now as f64 / 1e6))
    });
}

struct Log;

impl io::Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        tell(String::from_utf8_lossy(line).trim());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Plays a scenario with the `usual` seeds, or those of the variable `SEEDS`, and gives what each run returned. The
/// story of a lone seed is printed.
pub fn explore<T>(usual: Range<u64>, scenario: impl Fn(&mut World) -> T) -> Vec<T> {
    let _ =
        tracing_subscriber::fmt().with_writer(|| Log).without_time().with_level(false).with_target(false).try_init();
    let seeds = env::var("SEEDS").map_or(usual, |given| {
        let bounds = given.split_once("..").and_then(|(start, end)| Some(start.parse().ok()?..end.parse().ok()?));
        bounds.expect("SEEDS is a range such as 100..200")
    });
    let (mut outcomes, mut failures) = (Vec::new(), Vec::new());
    for seed in seeds.clone() {
        let outcome = catch_unwind(AssertUnwindSafe(|| scenario(&mut World::new(seed))));
        let story = STORY.take();
        if seeds.clone().count() == 1 {
            println!("{}", story.lines.join("\n"));
        }
        match outcome {
            Ok(outcome) => outcomes.push(outcome),
            Err(cause) => {
                let text = cause.downcast_ref::<String>().map(String::as_str).or(cause.downcast_ref().copied());
                failures.push(format!("SEEDS={seed}..{}: {}", seed + 1, text.unwrap_or_default()));
            }
        }
        if failures.len() == MAX_FAILURES {
            break;
        }
    }
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    outcomes
}
