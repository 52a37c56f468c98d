//! The results, as a Markdown table of medians.

use std::fmt::{self, Display};

#[derive(Clone, Copy, PartialEq)]
pub enum Better {
    Higher,
    Lower,
}

pub struct Measurement {
    /// With its unit.
    pub name: String,
    pub better: Better,
    pub value: f64,
}

struct Line {
    name: String,
    better: Better,
    /// By server, then by round. Ours comes first.
    values: Vec<Vec<f64>>,
}

pub struct Report {
    servers: Vec<String>,
    lines: Vec<Line>,
}

impl Report {
    pub fn new(servers: Vec<String>) -> Self {
        Self { servers, lines: Vec::new() }
    }

    pub fn add(&mut self, server: usize, Measurement { name, better, value }: Measurement) {
        let index = self.lines.iter().position(|line| line.name == name).unwrap_or_else(|| {
            self.lines.push(Line { name, better, values: vec![Vec::new(); self.servers.len()] });
            self.lines.len() - 1
        });
        self.lines[index].values[server].push(value);
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

impl Line {
    /// Ours over the best peer's: the median of the rounds' ratios, for the peer against which that is least flattering.
    fn ratio(&self) -> Option<f64> {
        let against = |peer: &Vec<f64>| median(self.values[0].iter().zip(peer).map(|(ours, theirs)| ours / theirs));
        let peers = self.values[1..].iter().filter(|rounds| !rounds.is_empty());
        peers.map(against).reduce(if self.better == Better::Higher { f64::min } else { f64::max })
    }
}

impl Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "| Measure | {} | To the best peer |", self.servers.join(" | "))?;
        writeln!(out, "|---|{}", "--:|".repeat(self.servers.len() + 1))?;
        for line in &self.lines {
            write!(out, "| {} |", line.name)?;
            for rounds in &line.values {
                match (!rounds.is_empty()).then(|| median(rounds.iter().copied())) {
                    Some(value) => {
                        write!(out, " {value:.*} |", usize::from(value < 100.0) + usize::from(value < 10.0))?
                    }
                    None => write!(out, " - |")?,
                }
            }
            writeln!(
                out,
                " {} |",
                line.ratio().filter(|ratio| ratio.is_finite()).map_or("-".into(), |ratio| format!("{ratio:.2}x"))
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ratio_is_to_the_best_peer_whichever_way_is_better() {
        let values = vec![vec![6.0, 60.0, 6.0], vec![2.0, 20.0, 1.0], vec![3.0, 30.0, 30.0]];
        for (better, ratio) in [(Better::Higher, 2.0), (Better::Lower, 3.0)] {
            assert_eq!(Line { name: String::new(), better, values: values.clone() }.ratio(), Some(ratio));
        }
    }
}
