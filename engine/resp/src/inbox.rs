//! A connection's received bytes, and the requests found in them. Arguments are never copied out.

use std::cell::Cell;

use crate::parser::{Limits, Parser, ProtocolError, Span};

/// The least and the most room offered to one read, in bytes. It grows with what has arrived, so a sender pays for
/// the memory that it takes.
const MIN_READ_BYTES: usize = 16 * 1024;
const MAX_READ_BYTES: usize = 1024 * 1024;
/// The room for a sender who has filled the least with arguments that are this long on average.
const LONG_READ_BYTES: usize = 4 * MIN_READ_BYTES;
const LONG_ARGUMENT_BYTES: usize = 64;

/// A parsed request, valid until [`Inbox::release`].
#[derive(Clone, Copy)]
pub struct Request {
    first: usize,
    end: usize,
}

#[derive(Default)]
pub struct Inbox {
    buffer: Vec<u8>,
    /// The live bytes are `buffer[start..filled]`.
    start: usize,
    filled: usize,
    parser: Parser,
    spans: Vec<Span>,
    /// How many spans belong to whole requests, and where the last of those ends.
    whole_spans: usize,
    whole_end: usize,
    /// Where the bytes start that [`Inbox::take_wire`] has not given, if it is in use.
    wire_start: Cell<Option<usize>>,
    /// In place of [`MIN_READ_BYTES`], if it is more.
    min_read_bytes: usize,
}

impl Inbox {
    /// Room for the next read. Follow with [`Inbox::commit`].
    pub fn space(&mut self) -> &mut [u8] {
        let live = self.filled - self.start;
        if self.start > 0 && self.start >= live {
            self.compact();
        }
        let wanted = live.clamp(MIN_READ_BYTES, MAX_READ_BYTES).max(self.min_read_bytes);
        if self.buffer.len() - self.filled < wanted / 2 {
            self.grow(self.filled + wanted);
        }
        &mut self.buffer[self.filled..]
    }

    /// Doubles, but not past the end of an argument that fills most of the buffer: a client is charged for the room.
    fn grow(&mut self, len: usize) {
        let end = self.parser.awaited_end(&self.buffer[..self.filled]).filter(|end| end / 2 >= self.parser.at);
        let most = end.map_or(usize::MAX, |end| end.saturating_add(MIN_READ_BYTES));
        let len = len.min(most).max(self.buffer.len());
        if len > self.buffer.capacity() {
            self.buffer.reserve_exact((self.buffer.capacity() * 2).min(most).max(len) - self.buffer.len());
        }
        self.buffer.resize(len, 0);
    }

    /// Takes in the first `count` bytes of [`Inbox::space`].
    pub fn commit(&mut self, count: usize) {
        self.filled += count;
    }

    /// Takes in a copy of `bytes`.
    pub fn extend(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let space = self.space();
            let (now, later) = bytes.split_at(space.len().min(bytes.len()));
            space[..now.len()].copy_from_slice(now);
            self.commit(now.len());
            bytes = later;
        }
    }

    /// The next whole request, which has at least one argument. An error repeats if asked again.
    #[inline(always)]
    pub fn parse(&mut self, limits: Limits) -> Result<Option<Request>, ProtocolError> {
        let whole = self.parser.advance(&mut self.buffer[..self.filled], limits, &mut self.spans)?;
        let request = Request { first: self.whole_spans, end: self.spans.len() };
        if whole || request.first == request.end {
            (self.whole_spans, self.whole_end) = (request.end, self.parser.at);
        }
        Ok(whole.then_some(request))
    }

    #[inline]
    pub fn args(&self, request: Request) -> impl ExactSizeIterator<Item = &[u8]> {
        self.spans[request.first..request.end].iter().map(|span| &self.buffer[span.start..span.end])
    }

    #[inline]
    pub fn arg(&self, request: Request, index: usize) -> Option<&[u8]> {
        self.spans[request.first..request.end].get(index).map(|span| &self.buffer[span.start..span.end])
    }

    /// Forgets every whole request parsed so far.
    #[inline]
    pub fn release(&mut self) {
        if self.filled == self.buffer.len() {
            self.make_room_for_long_arguments();
        }
        self.spans.drain(..self.whole_spans);
        (self.whole_spans, self.start) = (0, self.wire_start.get().unwrap_or(self.whole_end));
    }

    /// Follows a read that filled the buffer. If it brought few arguments, more room spares reads and writes without
    /// making a turn much longer.
    #[cold]
    fn make_room_for_long_arguments(&mut self) {
        if self.whole_spans * LONG_ARGUMENT_BYTES < self.whole_end - self.start && self.filled < LONG_READ_BYTES {
            self.buffer.reserve_exact(LONG_READ_BYTES - self.filled);
            self.buffer.resize(LONG_READ_BYTES, 0);
        }
    }

    /// For a trusted sender of much.
    pub fn read_at_least(&mut self, bytes: usize) {
        self.min_read_bytes = bytes;
    }

    /// The bytes that have not been parsed, for a connection that carries something other than requests.
    pub fn unparsed(&self) -> &[u8] {
        &self.buffer[self.parser.at..self.filled]
    }

    /// Forgets the first `count` of those. No request may be held.
    pub fn skip(&mut self, count: usize) {
        self.parser.at += count;
        (self.start, self.whole_end) = (self.parser.at, self.parser.at);
    }

    /// From now on, every byte is kept until [`Inbox::take_wire`] has given it.
    pub fn keep_wire(&mut self) {
        self.wire_start.set(Some(self.start));
    }

    /// A request as it came, with any empty ones before it. Call it for each request in turn.
    #[inline]
    pub fn take_wire(&self, request: Request) -> &[u8] {
        // An inline request may end in a lone line feed.
        let end = (self.spans[request.end - 1].end + 2).min(self.whole_end);
        &self.buffer[self.wire_start.replace(Some(end)).unwrap_or(end).min(end)..end]
    }

    #[inline]
    pub fn has_unparsed(&self) -> bool {
        self.parser.at < self.filled
    }

    /// Whether nothing is held, not even part of a request.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.start == self.filled && self.parser.is_between_requests()
    }

    /// The bytes of pending requests.
    #[inline]
    pub fn received_bytes(&self) -> usize {
        self.filled - self.start
    }

    /// The same, with their index.
    pub fn pending_bytes(&self) -> usize {
        self.received_bytes() + size_of_val(self.spans.as_slice())
    }

    /// The bytes allocated, in use or not.
    pub fn allocated_bytes(&self) -> usize {
        self.buffer.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    /// Gives up the room that only requests already released needed.
    pub fn shrink(&mut self) {
        if self.buffer.capacity() > 4 * (self.filled - self.start).max(MIN_READ_BYTES).max(self.min_read_bytes) {
            self.compact();
            self.buffer.truncate(self.filled);
            self.buffer.shrink_to_fit();
            self.spans.shrink_to_fit();
        }
    }

    fn compact(&mut self) {
        let shift = std::mem::take(&mut self.start);
        self.buffer.copy_within(shift..self.filled, 0);
        self.filled -= shift;
        self.parser.at -= shift;
        self.whole_end -= shift;
        self.wire_start.update(|start| start.map(|start| start - shift));
        for span in &mut self.spans {
            *span = Span { start: span.start - shift, end: span.end - shift };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ProtocolError::*, Reply};

    const OPEN: Limits = Limits { max_bulk_bytes: 512 << 20, authenticated: true };

    fn parse_in_pieces<'a>(
        pieces: impl IntoIterator<Item = &'a [u8]>,
        limits: Limits,
    ) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
        let (mut inbox, mut requests) = (Inbox::default(), Vec::new());
        for piece in pieces {
            inbox.extend(piece);
            while let Some(request) = inbox.parse(limits)? {
                requests.push(inbox.args(request).map(<[u8]>::to_vec).collect());
            }
            inbox.release();
        }
        Ok(requests)
    }

    #[test]
    fn a_large_argument_takes_little_more_room_than_its_length() {
        const LENGTH: usize = 4_200_000;
        let (mut wire, mut inbox) = (Reply::default(), Inbox::default());
        wire.bulks([vec![b'x'; LENGTH]]);
        let whole = wire.bytes().chunks(10_000).filter(|piece| {
            inbox.extend(piece);
            inbox.parse(OPEN).unwrap().is_some()
        });
        assert_eq!(whole.count(), 1);
        assert!(inbox.allocated_bytes() < LENGTH + 2 * MIN_READ_BYTES);
    }

    #[test]
    fn only_a_read_that_is_full_of_long_arguments_earns_more_room() {
        let room_after = |value_bytes: usize, sent_bytes: usize| {
            let (mut wire, mut inbox) = (Reply::default(), Inbox::default());
            (0..1000).for_each(|_| wire.bulks([&b"set"[..], b"key", &vec![b'x'; value_bytes]]));
            inbox.extend(&wire.bytes()[..sent_bytes]);
            while inbox.parse(OPEN).unwrap().is_some() {}
            inbox.release();
            inbox.space().len()
        };
        assert!(room_after(1000, MIN_READ_BYTES) > 3 * MIN_READ_BYTES);
        assert!(room_after(1000, MIN_READ_BYTES - 1) <= MIN_READ_BYTES);
        assert!(room_after(16, MIN_READ_BYTES) <= MIN_READ_BYTES);
    }

    #[test]
    fn requests_are_the_same_however_the_bytes_arrive() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut wire, mut sent) = (Reply::default(), Vec::new());
        for _ in 0..300 {
            let mut word = |_| {
                let longest = 1 << rng.u32(..16);
                vec![rng.u8(..); rng.usize(..longest)]
            };
            let args: Vec<_> = (0..3).map(&mut word).collect();
            wire.bulks(&args);
            wire.raw(b"\r\n*0\r\n*-1\r\nset \"a\\x20b\" ''\n");
            sent.extend([args, vec![b"set".to_vec(), b"a b".to_vec(), vec![]]]);
        }
        for size in [1, 7, 4096, usize::MAX] {
            assert_eq!(parse_in_pieces(wire.bytes().chunks(size), OPEN).as_ref(), Ok(&sent), "pieces of {size}");
        }
    }

    #[test]
    fn malformed_requests_get_redis_errors() {
        let long = "1".repeat(70_000);
        for (input, authenticated, error) in [
            ("*x\r\n", true, InvalidCount),
            ("*3000000000\r\n", true, InvalidCount),
            ("*1\r\nfoo\r\n", true, ExpectedBulk(b'f')),
            ("*1\r\n\r\n", true, ExpectedBulk(b'\r')),
            ("*1\r\n$-1\r\n", true, InvalidLength),
            ("*1\r\n$01\r\n", true, InvalidLength),
            ("*1\r\n$2000000000\r\n", true, InvalidLength),
            ("get \"a\r\n", true, UnbalancedQuotes),
            (&long, true, InlineTooLong),
            (&format!("*{long}"), true, CountLineTooLong),
            (&format!("*1\r\n${long}"), true, LengthLineTooLong),
            ("*11\r\n", false, UnauthenticatedCount),
            ("*1\r\n$16385\r\n", false, UnauthenticatedLength),
        ] {
            assert_eq!(parse_in_pieces([input.as_bytes()], Limits { authenticated, ..OPEN }), Err(error));
        }
    }

    #[test]
    fn declared_lengths_allocate_nothing() {
        let mut inbox = Inbox::default();
        inbox.extend(b"*2000000000\r\n$500000000\r\nabc");
        assert!(inbox.parse(OPEN).unwrap().is_none());
        inbox.space();
        assert!(inbox.allocated_bytes() <= MIN_READ_BYTES);
    }

    #[test]
    fn a_lone_count_is_part_of_a_request() {
        let mut inbox = Inbox::default();
        inbox.extend(b"*1\r\n");
        assert!(inbox.parse(OPEN).unwrap().is_none());
        inbox.release();
        assert!(!inbox.is_idle());
    }

    #[test]
    fn random_bytes_are_parsed_or_refused_alike_in_any_pieces() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let input: Vec<u8> =
                (0..rng.usize(..24)).map(|_| *rng.choice(b"**$$\r\r\n\n0112-a \"'\\").unwrap()).collect();
            assert_eq!(parse_in_pieces(input.chunks(1), OPEN), parse_in_pieces([&input[..]], OPEN), "{input:?}");
        }
    }
}
