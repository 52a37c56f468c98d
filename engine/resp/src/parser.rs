//! Finds the arguments of requests in a buffer. It can stop at any byte and resume, and never allocates for a
//! declared length.

use redoubt_base::{number::parse_i64, words};

/// The longest inline request, and the longest line that declares a length, in bytes.
const MAX_LINE_BYTES: usize = 64 * 1024;
const MAX_ARGUMENTS: i64 = i32::MAX as i64;
const MAX_UNAUTHENTICATED_ARGUMENTS: usize = 10;
const MAX_UNAUTHENTICATED_BULK_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_bulk_bytes: usize,
    /// A client that has yet to log in may only send small requests.
    pub authenticated: bool,
}

/// After one of these the stream cannot be trusted, and the connection must close.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountLineTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("too big bulk count string")]
    LengthLineTooLong,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
}

/// Where an argument lies in the buffer.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub start: usize,
    pub end: usize,
}

#[derive(Default)]
pub(crate) struct Parser {
    /// The first byte that has not been understood.
    pub at: usize,
    /// How many arguments of the current request are still to come.
    missing: usize,
    /// The next argument's header is within the limits, and its bytes have yet to arrive.
    is_awaiting: bool,
    /// In place of `missing`, from when an argument is passed until its line ends.
    passed: Option<usize>,
}

impl Parser {
    pub fn is_between_requests(&self) -> bool {
        self.missing == 0 && self.passed.is_none()
    }

    /// The place of the argument that has only partly arrived.
    pub fn awaited(&self, buffer: &[u8]) -> Option<Span> {
        let header = (self.missing > 0).then(|| read_header(buffer, self.at, ProtocolError::LengthLineTooLong))?;
        let (length, start) = header.ok()??;
        let end = start.checked_add(usize::try_from(length?).ok()?)?;
        (end > buffer.len() && self.is_awaiting).then_some(Span { start, end })
    }

    /// Goes on after the awaited argument, whose bytes someone else takes. The buffer has its line end after `start`.
    pub fn pass_awaited(&mut self, start: usize) {
        self.at = start;
        self.is_awaiting = false;
        self.passed = Some(self.missing);
        self.missing = 0;
    }

    /// Takes the line end of an argument that was passed. Gives nothing until that has arrived, and then says whether
    /// the request is whole.
    #[cold]
    pub fn end_passed(&mut self, buffer: &[u8], spans: &mut Vec<Span>) -> Option<bool> {
        let missing = self.passed.take_if(|_| buffer.len() >= self.at + 2)?;
        spans.push(Span { start: self.at, end: self.at });
        self.at += 2;
        self.missing = missing - 1;
        Some(self.missing == 0)
    }

    #[inline]
    pub fn has_passed(&self) -> bool {
        self.passed.is_some()
    }

    /// Appends arguments to `spans`, and says whether they now end with a whole request. Empty requests are skipped.
    #[inline(always)]
    pub fn advance(&mut self, buffer: &mut [u8], limits: Limits, spans: &mut Vec<Span>) -> Result<bool, ProtocolError> {
        if self.missing == 0 && self.read_short_request(buffer, limits, spans) {
            return Ok(true);
        }
        self.advance_slowly(buffer, limits, spans)
    }

    /// The usual request has under ten arguments of under a hundred bytes, and has arrived whole. This goes as far as
    /// that holds, and says whether it came to the end.
    #[inline(always)]
    fn read_short_request(&mut self, buffer: &[u8], limits: Limits, spans: &mut Vec<Span>) -> bool {
        let Some(&[b'*', count @ b'1'..=b'9', b'\r', _]) = buffer[self.at..].first_chunk() else { return false };
        let (mut at, mut missing) = (self.at + 4, usize::from(count - b'0'));
        while missing > 0 && limits.max_bulk_bytes >= 100 {
            let Some((length, start)) = read_short_length(buffer, at) else { break };
            if start + length + 2 > buffer.len() {
                break;
            }
            spans.push(Span { start, end: start + length });
            (at, missing) = (start + length + 2, missing - 1);
        }
        (self.at, self.missing) = (at, missing);
        missing == 0
    }

    #[inline(never)]
    fn advance_slowly(
        &mut self,
        buffer: &mut [u8],
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<bool, ProtocolError> {
        while self.missing == 0 {
            match buffer.get(self.at) {
                None => return Ok(false),
                Some(b'*') => {
                    let Some((count, next)) = read_header(buffer, self.at, ProtocolError::CountLineTooLong)? else {
                        return Ok(false);
                    };
                    let count = count.filter(|count| *count <= MAX_ARGUMENTS).ok_or(ProtocolError::InvalidCount)?;
                    let count = count.max(0) as usize;
                    if count > MAX_UNAUTHENTICATED_ARGUMENTS && !limits.authenticated {
                        return Err(ProtocolError::UnauthenticatedCount);
                    }
                    (self.missing, self.at) = (count, next);
                }
                Some(_) => match self.read_inline(buffer, spans)? {
                    Some(0) => {}
                    words => return Ok(words.is_some()),
                },
            }
        }
        while self.missing > 0 {
            let Some((length, start)) = read_header(buffer, self.at, ProtocolError::LengthLineTooLong)? else {
                return Ok(false);
            };
            if buffer[self.at] != b'$' {
                return Err(ProtocolError::ExpectedBulk(buffer[self.at]));
            }
            let length = length.and_then(|length| usize::try_from(length).ok());
            let length =
                length.filter(|length| *length <= limits.max_bulk_bytes).ok_or(ProtocolError::InvalidLength)?;
            if length > MAX_UNAUTHENTICATED_BULK_BYTES && !limits.authenticated {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            self.is_awaiting = buffer.len() - start < length + 2;
            if self.is_awaiting {
                return Ok(false);
            }
            spans.push(Span { start, end: start + length });
            self.at = start + length + 2;
            self.missing -= 1;
        }
        Ok(true)
    }

    /// Overwrites the line with its unquoted words, which are never longer, and counts them.
    #[cold]
    fn read_inline(&mut self, buffer: &mut [u8], spans: &mut Vec<Span>) -> Result<Option<usize>, ProtocolError> {
        let Some(length) = find_line_end(b'\n', &buffer[self.at..], ProtocolError::InlineTooLong)? else {
            return Ok(None);
        };
        let words = words::split(&buffer[self.at..][..length]).ok_or(ProtocolError::UnbalancedQuotes)?;
        let mut start = self.at;
        for word in &words {
            let end = start + word.len();
            buffer[start..end].copy_from_slice(word);
            spans.push(Span { start, end });
            start = end;
        }
        self.at += length + 1;
        Ok(Some(words.len()))
    }
}

/// The number on a line, if it is one, and where the next line starts.
type Header = (Option<i64>, usize);

/// Reads a line from `$0\r\n` to `$99\r\n`, and says where the next starts, which may be past what has arrived.
#[inline(always)]
fn read_short_length(buffer: &[u8], at: usize) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *buffer.get(at..at + 4)? {
        [b'$', ones @ b'0'..=b'9', b'\r', _] => Some((digit(ones), at + 4)),
        [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r'] => Some((digit(tens) * 10 + digit(ones), at + 5)),
        _ => None,
    }
}

/// Reads a line such as `$16\r\n`, once all of it has arrived.
#[inline(always)]
fn read_header(buffer: &[u8], at: usize, too_long: ProtocolError) -> Result<Option<Header>, ProtocolError> {
    match read_short_length(buffer, at) {
        Some((length, next)) if next <= buffer.len() => Ok(Some((Some(length as i64), next))),
        _ => read_long_header(buffer, at, too_long),
    }
}

fn read_long_header(buffer: &[u8], at: usize, too_long: ProtocolError) -> Result<Option<Header>, ProtocolError> {
    let rest = &buffer[at..];
    let length = find_line_end(b'\r', rest, too_long)?.filter(|length| length + 2 <= rest.len());
    Ok(length.map(|length| (rest.get(1..length).and_then(parse_i64), at + length + 2)))
}

fn find_line_end(end: u8, rest: &[u8], too_long: ProtocolError) -> Result<Option<usize>, ProtocolError> {
    match memchr::memchr(end, &rest[..rest.len().min(MAX_LINE_BYTES + 1)]) {
        None if rest.len() > MAX_LINE_BYTES => Err(too_long),
        found => Ok(found),
    }
}
