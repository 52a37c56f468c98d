//! Telling the kernel how readily to kill this process when memory runs out.

use std::{fs, io};

use redoubt_node::config::{Config, OomAdjustment};

const PATH: &str = "/proc/self/oom_score_adj";
const MAX_SCORE: i64 = 1000;

#[derive(Default)]
pub struct OomScore {
    /// The score from before the first change. Until then, the score is left to whoever started the server.
    original: Option<i64>,
}

impl OomScore {
    /// Lowering a score can take `CAP_SYS_RESOURCE`.
    pub fn apply(&mut self, config: &Config, is_replica: bool) -> io::Result<()> {
        let original = match self.original {
            Some(original) => original,
            None if config.oom_score_adj == OomAdjustment::No => return Ok(()),
            None => fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?,
        };
        let values = config.oom_score_adj_values;
        let value = if is_replica { values.replica } else { values.master };
        let score = match config.oom_score_adj {
            OomAdjustment::No => original,
            OomAdjustment::Relative => original + value,
            OomAdjustment::Absolute => value,
        };
        fs::write(PATH, score.clamp(-MAX_SCORE, MAX_SCORE).to_string())?;
        self.original = Some(original).filter(|_| config.oom_score_adj != OomAdjustment::No);
        Ok(())
    }
}
