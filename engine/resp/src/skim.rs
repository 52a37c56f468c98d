//! Finding where replies end without reading them, for passing them on.

use redoubt_base::number::parse_i64;

use crate::FrameError;

/// It can stop at any byte and resume, and needs no memory for a reply's size or depth.
#[derive(Default)]
pub struct Skimmer {
    /// How many values of the current reply have yet to begin, and how many bytes of the current string to come.
    values: u64,
    bytes: usize,
}

impl Skimmer {
    /// Returns how much of `input` it has passed, and whether a reply ends there. Give it the rest next.
    #[inline]
    pub fn advance(&mut self, input: &[u8]) -> Result<(usize, bool), FrameError> {
        self.values = self.values.max(u64::from(self.bytes == 0));
        let mut at = 0;
        loop {
            let passed = self.bytes.min(input.len() - at);
            (at, self.bytes) = (at + passed, self.bytes - passed);
            if self.bytes > 0 || self.values == 0 {
                return Ok((at, self.bytes == 0));
            }
            let Some(line) = first_line(&input[at..]) else { return Ok((at, false)) };
            let [kind, text @ .., b'\r', b'\n'] = line else { return Err(FrameError::Malformed) };
            (at, self.values) = (at + line.len(), self.values - 1);
            match kind {
                b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => {}
                b'$' | b'=' => self.bytes = length(text)?.map_or(0, |length| length as usize + 2),
                _ => self.values = self.values.saturating_add(item_count(*kind, text)?),
            }
        }
    }
}

#[inline]
fn first_line(input: &[u8]) -> Option<&[u8]> {
    let end = match input {
        [_, _, _, b'\n', ..] if input[2] == b'\r' && input[1] != b'\n' => 3,
        [_, _, _, b'\r', b'\n', ..] if input[2] != b'\n' => 4,
        _ => memchr::memchr(b'\n', input)?,
    };
    Some(&input[..=end])
}

/// Nothing for a null.
#[inline]
fn length(text: &[u8]) -> Result<Option<u64>, FrameError> {
    match *text {
        [ones @ b'0'..=b'9'] => Ok(Some(u64::from(ones - b'0'))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9'] => Ok(Some(u64::from((tens - b'0') * 10 + (ones - b'0')))),
        [b'-', b'1'] => Ok(None),
        _ => parse_i64(text).filter(|n| (0..1 << 48).contains(n)).map(|n| Some(n as u64)).ok_or(FrameError::Malformed),
    }
}

fn item_count(kind: u8, text: &[u8]) -> Result<u64, FrameError> {
    let count = length(text)?.unwrap_or(0);
    match kind {
        b'*' | b'~' | b'>' | b'^' => Ok(count),
        b'%' => Ok(count * 2),
        b'|' => Ok(count * 2 + 1),
        _ => Err(FrameError::Malformed),
    }
}

/// The parts of a whole aggregate, each as it was sent; none for anything else.
pub fn items(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    let header = first_line(reply).filter(|line| b"*~>^%".contains(&line[0]));
    let mut rest = header.map_or(&[][..], |header| &reply[header.len()..]);
    std::iter::from_fn(move || match Skimmer::default().advance(rest) {
        Ok((length, true)) => rest.split_off(..length),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_each_end_however_the_bytes_arrive() {
        let long = format!("$300\r\n{}\r\n", "\n".repeat(300));
        let nested = "*3\r\n%1\r\n+k\r\n~2\r\n_\r\n$-1\r\n*0\r\n|1\r\n:1\r\n#t\r\n=5\r\ntxt:\n\r\n";
        let replies = ["+OK\r\n", "+\r\n", "_\r\n", ":1\r\n", "$0\r\n\r\n", "*-1\r\n", "_\r\n", "_\r\n", &long, nested];
        let wire = replies.concat().into_bytes();
        for step in [1, 2, 7, wire.len()] {
            let (mut skimmer, mut start, mut at, mut found) = (Skimmer::default(), 0, 0, Vec::new());
            for end in (step..wire.len()).step_by(step).chain([wire.len()]) {
                loop {
                    let (passed, is_whole) = skimmer.advance(&wire[at..end]).unwrap();
                    at += passed;
                    if !is_whole {
                        break;
                    }
                    found.push(str::from_utf8(&wire[std::mem::replace(&mut start, at)..at]).unwrap());
                }
            }
            assert_eq!(found, replies, "in steps of {step}");
        }
        assert_eq!(items(nested.as_bytes()).map(<[u8]>::len).collect::<Vec<_>>(), [20, 4, 23]);
    }

    #[test]
    fn refuses_what_is_not_resp() {
        for wire in ["?1\r\n", "\n", "+OK\n", "$x\r\n", "*-2\r\n", "%9223372036854775807\r\n"] {
            assert_eq!(Skimmer::default().advance(wire.as_bytes()), Err(FrameError::Malformed), "{wire:?}");
        }
    }
}
