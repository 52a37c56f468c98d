//! What a member must remember across a restart, as the text of `member.state`.

use std::{
    collections::BTreeSet,
    fmt::{self, Display},
};

use crate::{Epoch, history::number, split_name};

const HEADER: &str = "redoubt-member 1";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    /// The last epoch that it led or followed, and that epoch's master.
    pub epoch: Epoch,
    pub master: Option<String>,
    /// It takes part in no earlier term.
    pub promised: u64,
    /// It has been an ordinary server since `epoch` began, so its data is that epoch's whatever is stored with it.
    pub is_alone: bool,
    /// The members that it has sent writes of this epoch which its own disk may lack.
    pub fed: BTreeSet<String>,
}

impl Record {
    pub fn parse(text: &[u8]) -> Result<Self, String> {
        let mut lines = str::from_utf8(text).map_err(|_| "it is not text")?.lines();
        if lines.next() != Some(HEADER) {
            return Err(format!("it does not start with '{HEADER}'"));
        }
        let mut field = |name: &str| {
            let value = lines.next().and_then(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value.ok_or_else(|| format!("it lacks its '{name}' line"))
        };
        let (epoch, master, promised, alone) = (field("epoch")?, field("master")?, field("promised")?, field("alone")?);
        let fed = field("fed").unwrap_or_default().split_whitespace().map(String::from).collect();
        let read = || {
            Some(Self {
                epoch: epoch.parse().ok()?,
                master: if master == "-" { None } else { Some(split_name(master).map(|_| master.into())?) },
                promised: number(promised.as_bytes())?,
                is_alone: alone.parse().ok()?,
                fed,
            })
        };
        read().ok_or_else(|| "one of its values is damaged".into())
    }
}

impl Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { epoch, master, promised, is_alone, fed } = self;
        let master = master.as_deref().unwrap_or("-");
        writeln!(out, "{HEADER}\nepoch {epoch}\nmaster {master}\npromised {promised}\nalone {is_alone}")?;
        if fed.is_empty() { Ok(()) } else { writeln!(out, "fed {}", Vec::from_iter(fed.clone()).join(" ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_reads_and_writes_as_released() {
        const TEXT: &str = "redoubt-member 1\nepoch 4.1\nmaster pod-0.pods:6379\npromised 5\nalone false\n";
        let record = Record::parse(TEXT.as_bytes()).unwrap();
        let master = Some("pod-0.pods:6379".into());
        assert_eq!(record, Record { epoch: Epoch { term: 4, turn: 1 }, master, promised: 5, ..Record::default() });
        assert_eq!(record.to_string(), TEXT);
        assert_eq!(Record::parse(Record::default().to_string().as_bytes()), Ok(Record::default()));
        (0..TEXT.len() - 1).for_each(|cut| assert!(Record::parse(&TEXT.as_bytes()[..cut]).is_err(), "{cut}"));
    }

    #[test]
    fn the_members_that_were_fed_are_a_line_that_may_be_absent() {
        let record = Record { fed: ["a:1", "b:2"].map(String::from).into(), ..Record::default() };
        assert_eq!(record.to_string(), format!("{}fed a:1 b:2\n", Record::default()));
        assert_eq!(Record::parse(record.to_string().as_bytes()), Ok(record));
    }
}
