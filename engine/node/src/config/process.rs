//! The kinds of value that the settings of the process have.

use redoubt_base::number::parse_i64;

use super::codec::{Codec, OneOf, Parsed, split};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Supervision {
    #[default]
    No,
    Upstart,
    Systemd,
    Auto,
}

pub const SUPERVISIONS: OneOf<Supervision> = OneOf(&[
    ("upstart", Supervision::Upstart),
    ("systemd", Supervision::Systemd),
    ("auto", Supervision::Auto),
    ("no", Supervision::No),
]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum OomAdjustment {
    #[default]
    No,
    Relative,
    Absolute,
}

pub const OOM_ADJUSTMENTS: OneOf<OomAdjustment> = OneOf(&[
    ("no", OomAdjustment::No),
    ("yes", OomAdjustment::Relative),
    ("relative", OomAdjustment::Relative),
    ("absolute", OomAdjustment::Absolute),
]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct OomScores {
    pub master: i64,
    pub replica: i64,
    /// Kept only to be shown again: this server has no child processes.
    child: i64,
}

pub struct OomScoreValues;

impl Codec<OomScores> for OomScoreValues {
    const IS_LIST: bool = true;
    const FORM: Option<&str> = Some("three numbers, as in 0 200 800");

    fn parse(&self, text: &[u8], _: &OomScores) -> Parsed<OomScores> {
        let score = |word: &[u8]| {
            let score = parse_i64(word).filter(|score| (-2000..=2000).contains(score));
            score.ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")
        };
        match split(text)?.as_slice() {
            [master, replica, child] => {
                Ok(OomScores { master: score(master)?, replica: score(replica)?, child: score(child)? })
            }
            _ => Err("wrong number of arguments".into()),
        }
    }

    fn show(&self, value: &OomScores) -> Vec<u8> {
        format!("{} {} {}", value.master, value.replica, value.child).into()
    }
}
