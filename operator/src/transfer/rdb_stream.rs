//! Asking a master for its data as a replica does, and reading the RDB that it sends.

use super::wire::{Error, PATIENCE, Wire, not_resp, within};

const MARK_BYTES: usize = 40;

pub enum Answer {
    Full {
        replid: String,
        offset: u64,
        keys: Option<u64>,
    },
    /// With the stream's id, if that has changed.
    Continue(Option<String>),
}

/// The next line but for signs of life.
async fn next_line(wire: &mut Wire) -> Result<String, Error> {
    loop {
        let line = within(PATIENCE, wire.line()).await?;
        match line.strip_prefix('-') {
            Some(error) => return Err(Error::Refused(error.into())),
            None if line.is_empty() => {}
            None => return Ok(line),
        }
    }
}

/// Asks for the stream after `position`, or with none for all the data.
pub async fn psync(wire: &mut Wire, position: Option<(&str, u64)>) -> Result<Answer, Error> {
    let (replid, next) = position.map_or(("?", "-1".into()), |(id, offset)| (id, offset.saturating_add(1).to_string()));
    wire.send(&["PSYNC", replid, &next]).await?;
    let line = next_line(wire).await?;
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["+FULLRESYNC", replid, offset, ref rest @ ..] => {
            let keys = rest.first().and_then(|keys| keys.parse().ok());
            Ok(Answer::Full { replid: replid.into(), offset: offset.parse().map_err(|_| not_resp())?, keys })
        }
        ["+CONTINUE", ref rest @ ..] if position.is_some() => Ok(Answer::Continue(rest.first().map(|id| (*id).into()))),
        _ => Err(not_resp()),
    }
}

pub enum RdbStream {
    /// With how many bytes are left.
    Sized(u64),
    /// It ends with the mark, so the last bytes are held back until more follow. A master sends nothing after the mark
    /// until it is acknowledged.
    Marked { mark: Vec<u8>, held: Vec<u8> },
}

impl RdbStream {
    /// Reads the header that follows a full sync's answer.
    pub async fn begin(wire: &mut Wire) -> Result<Self, Error> {
        let line = next_line(wire).await?;
        match (line.strip_prefix("$EOF:"), line.strip_prefix('$').and_then(|size| size.parse().ok())) {
            (Some(mark), _) if mark.len() == MARK_BYTES => Ok(Self::Marked { mark: mark.into(), held: Vec::new() }),
            (_, Some(size)) => Ok(Self::Sized(size)),
            _ => Err(not_resp()),
        }
    }

    /// The next bytes, until there are no more.
    pub async fn next(&mut self, wire: &mut Wire) -> Result<Option<Vec<u8>>, Error> {
        match self {
            Self::Sized(0) => Ok(None),
            Self::Sized(left) => {
                let bytes = within(PATIENCE, wire.bytes(*left)).await?;
                *left -= bytes.len() as u64;
                Ok(Some(bytes))
            }
            Self::Marked { mark, held } if held == mark => Ok(None),
            Self::Marked { held, .. } => {
                held.extend(within(PATIENCE, wire.bytes(u64::MAX)).await?);
                let last = held.split_off(held.len().saturating_sub(MARK_BYTES));
                Ok(Some(std::mem::replace(held, last)))
            }
        }
    }
}
