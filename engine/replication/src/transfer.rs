//! Reading a master's answer to PSYNC, and the RDB that may follow it.

use crate::{ReplId, history::number};

const MAX_LINE_BYTES: usize = 1024;
const MARK_BYTES: usize = 40;

#[derive(Debug, PartialEq, Eq)]
pub enum Received<'a> {
    /// The stream goes on from the replica's offset, perhaps under another id.
    Continue(Option<ReplId>),
    /// An RDB follows, which is the stream up to this offset.
    Full(ReplId, u64),
    Data(&'a [u8]),
    /// The RDB is whole. What follows is the stream.
    End,
}

#[derive(Default)]
pub struct Transfer(Stage);

#[derive(Default)]
enum Stage {
    #[default]
    Answer,
    Header,
    Counted {
        left: u64,
        total: u64,
    },
    Marked([u8; MARK_BYTES]),
}

impl Transfer {
    /// The RDB's size, if the master has given it.
    pub fn total_bytes(&self) -> Option<u64> {
        if let Stage::Counted { total, .. } = self.0 { Some(total) } else { None }
    }

    /// Takes the next thing off the front of `input`, if it is all there.
    pub fn read<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Received<'a>>, String> {
        loop {
            let count = match &mut self.0 {
                Stage::Answer | Stage::Header => {
                    let Some(line) = take_line(input)? else { return Ok(None) };
                    match self.read_line(line)? {
                        None => continue,
                        received => return Ok(received),
                    }
                }
                Stage::Counted { left: 0, .. } => return Ok(Some(Received::End)),
                Stage::Counted { left, .. } => {
                    let count = (*left).min(input.len() as u64);
                    *left -= count;
                    count as usize
                }
                Stage::Marked(mark) => match memchr::memmem::find(input, mark) {
                    Some(0) => return Ok(input.split_off(..MARK_BYTES).map(|_| Received::End)),
                    Some(at) => at,
                    None => input.len().saturating_sub(MARK_BYTES - 1),
                },
            };
            return Ok(input.split_off(..count).filter(|data| !data.is_empty()).map(Received::Data));
        }
    }

    fn read_line(&mut self, line: &[u8]) -> Result<Option<Received<'static>>, String> {
        let unexpected = || format!("the master sent '{}'", line.escape_ascii());
        let words: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        match (&self.0, words.as_slice()) {
            // A master that is preparing the RDB sends empty lines to show that it is alive.
            (_, [b""]) => {}
            (_, [[b'-', ..], ..]) => return Err(String::from_utf8_lossy(&line[1..]).into_owned()),
            (Stage::Answer, [b"+CONTINUE"]) => return Ok(Some(Received::Continue(None))),
            (Stage::Answer, [b"+CONTINUE", replid]) => {
                return Ok(Some(Received::Continue(Some(ReplId::parse(replid).ok_or_else(unexpected)?))));
            }
            (Stage::Answer, [b"+FULLRESYNC", replid, offset]) => {
                let (replid, offset) = ReplId::parse(replid).zip(number(offset)).ok_or_else(unexpected)?;
                self.0 = Stage::Header;
                return Ok(Some(Received::Full(replid, offset)));
            }
            (Stage::Header, [[b'$', b'E', b'O', b'F', b':', mark @ ..]]) => {
                self.0 = Stage::Marked(mark.try_into().map_err(|_| unexpected())?);
            }
            (Stage::Header, [[b'$', size @ ..]]) => {
                let total = number(size).ok_or_else(unexpected)?;
                self.0 = Stage::Counted { left: total, total };
            }
            _ => return Err(unexpected()),
        }
        Ok(None)
    }
}

fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, String> {
    match input.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') {
        Some(end) => Ok(input.split_off(..=end).map(<[u8]>::trim_ascii_end)),
        None if input.len() < MAX_LINE_BYTES => Ok(None),
        None => Err(format!("the master sent a line of over {MAX_LINE_BYTES} bytes")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The RDB and what is left, when the bytes arrive `step` at a time.
    fn receive(wire: &str, step: usize) -> Result<(String, String), String> {
        let (mut transfer, mut rdb, mut taken) = (Transfer::default(), Vec::new(), 0);
        for arrived in (step..wire.len()).step_by(step).chain([wire.len()]) {
            let mut input = &wire.as_bytes()[taken..arrived];
            while let Some(received) = transfer.read(&mut input)? {
                match received {
                    Received::Data(data) => rdb.extend(data),
                    Received::Full(_, offset) => assert_eq!(offset, 7),
                    Received::End | Received::Continue(_) => {
                        return Ok((String::from_utf8(rdb).unwrap(), wire[arrived - input.len()..].into()));
                    }
                }
            }
            taken = arrived - input.len();
        }
        Err("unfinished".into())
    }

    #[test]
    fn both_framings_give_the_same_rdb_however_the_bytes_arrive() {
        let (id, mark, rdb) = ("a".repeat(40), "m".repeat(39) + "x", "REDIS\r\n".repeat(20) + "mm");
        for framed in [format!("${}\r\n{rdb}", rdb.len()), format!("$EOF:{mark}\r\n{rdb}{mark}")] {
            for step in [1, 7, 41, 1000] {
                let wire = format!("\n+FULLRESYNC {id} 7\r\n\n\n{framed}*1\r\n");
                assert_eq!(receive(&wire, step), Ok((rdb.clone(), "*1\r\n".into())), "{step}");
            }
        }
        assert_eq!(receive(&format!("+CONTINUE {id}\r\n*1"), 3), Ok((String::new(), "*1".into())));
    }

    #[test]
    fn anything_else_is_an_error_that_quotes_it() {
        let full = format!("+FULLRESYNC {} 7\r\n", "a".repeat(40));
        for (wire, error) in [
            ("-NOAUTH no\r\n".into(), "NOAUTH no"),
            ("+FULLRESYNC a 1\r\n".into(), "the master sent '+FULLRESYNC a 1'"),
            (full.clone() + "$-1\r\n", "the master sent '$-1'"),
            (full + "$EOF:short\r\n", "the master sent '$EOF:short'"),
            ("x".repeat(2000), "the master sent a line of over 1024 bytes"),
        ] {
            assert_eq!(receive(&wire, 100), Err(error.into()));
        }
    }
}
