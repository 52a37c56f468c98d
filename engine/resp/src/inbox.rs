//! A connection's received bytes, and the requests found in them. Arguments are never copied out.

use std::cell::Cell;

use redoubt_base::{NoRoom, Room};

use crate::{
    Buffer, SharedBytes,
    long_args::{Arriving, LongArgs, MIN_LONG_BYTES},
    parser::{Limits, Parser, ProtocolError, Span},
};

/// The least and the most room offered to one read, in bytes. It grows with what has arrived, so a sender pays for
/// the memory that it takes.
const MIN_READ_BYTES: usize = 16 * 1024;
const MAX_READ_BYTES: usize = 1024 * 1024;
/// The room for a sender who has filled the least with arguments that are this long on average.
const LONG_READ_BYTES: usize = 4 * MIN_READ_BYTES;
const LONG_ARGUMENT_BYTES: usize = 64;
/// An argument gets an allocation of its own once this fraction of it has arrived, so a length alone takes no memory.
const LONG_ARRIVED_DIVISOR: usize = 64;
/// From this size on the buffer grows by an eighth, since the allocator then moves pages and copies none.
const MAX_DOUBLED_BYTES: usize = 4 << 20;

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
    /// The buffer is to grow to [`LONG_READ_BYTES`] before the next read.
    has_earned_long_reads: bool,
    /// In the buffer, each of these is as if it were empty.
    long_args: LongArgs,
    arriving: Option<Arriving>,
    /// The request that is arriving is being dropped, and this many more bytes of an argument are to go unseen.
    skipping: Option<usize>,
}

impl Inbox {
    /// Room for the next read. Follow with [`Inbox::commit`].
    pub fn space(&mut self) -> &mut [u8] {
        if let Some(len) = self.wanted_len() {
            self.grow(len);
        }
        self.free_space()
    }

    /// Makes room for the next read, if the memory for it can be had. Follow with [`Inbox::free_space`].
    ///
    /// Unlike [`Inbox::space`], it receives each long argument into an allocation of its own.
    #[inline]
    pub fn prepare_space(&mut self, room: Room) -> Result<(), NoRoom> {
        if self.filled > self.start && self.skipping.is_none() {
            self.separate_long_argument(room)?;
        }
        if let Some(len) = self.wanted_len() {
            if len > LONG_READ_BYTES {
                // The index of a read's arguments can take three times what they do.
                room.check(self.capacity_for(len) - self.buffer.capacity() + 3 * (len - self.filled))?;
            }
            self.grow(len);
        }
        Ok(())
    }

    #[inline]
    pub fn free_space(&mut self) -> &mut [u8] {
        match &mut self.arriving {
            Some(arriving) => arriving.space(),
            None => &mut self.buffer[self.filled..],
        }
    }

    /// The length that the buffer must grow to before the next read, if it must.
    #[inline]
    fn wanted_len(&mut self) -> Option<usize> {
        let live = self.filled - self.start;
        if self.start > 0 && self.start >= live {
            self.compact();
        }
        if std::mem::take(&mut self.has_earned_long_reads) && self.buffer.len() < LONG_READ_BYTES {
            return Some(LONG_READ_BYTES);
        }
        let wanted = live.clamp(MIN_READ_BYTES, MAX_READ_BYTES).max(self.min_read_bytes);
        (self.buffer.len() - self.filled < wanted / 2 && self.arriving.is_none()).then_some(self.filled + wanted)
    }

    /// It does not go past the end of an argument that fills most of the buffer: a client is charged for the room.
    fn most_len(&self) -> usize {
        let awaited = self.parser.awaited(&self.buffer[..self.filled]).filter(|span| span.end / 2 >= self.parser.at);
        awaited.map_or(usize::MAX, |span| span.end.saturating_add(MIN_READ_BYTES).max(LONG_READ_BYTES))
    }

    fn capacity_for(&self, len: usize) -> usize {
        let (capacity, most) = (self.buffer.capacity(), self.most_len());
        let step = if capacity < MAX_DOUBLED_BYTES { capacity } else { capacity / 8 };
        if len.min(most) <= capacity { capacity } else { (capacity + step).max(len).min(most) }
    }

    fn grow(&mut self, len: usize) {
        let len = len.min(self.most_len()).max(self.buffer.len());
        self.buffer.reserve_exact(self.capacity_for(len) - self.buffer.len());
        self.buffer.resize(len, 0);
    }

    #[cold]
    fn separate_long_argument(&mut self, room: Room) -> Result<(), NoRoom> {
        let Some(Span { start, end }) = self.parser.awaited(&self.buffer[..self.filled]) else { return Ok(()) };
        let len = end - start;
        if len >= MIN_LONG_BYTES && self.filled - start >= len / LONG_ARRIVED_DIVISOR {
            room.check(len)?;
            self.arriving = Some(Arriving::new(len, &self.buffer[start..self.filled]));
            self.filled = start;
            self.parser.pass_awaited(start);
        }
        Ok(())
    }

    /// Takes in the first `count` bytes of the space.
    #[inline]
    pub fn commit(&mut self, count: usize) {
        let Some(arriving) = &mut self.arriving else { return self.filled += count };
        arriving.commit(count);
        if let Some(whole) = self.arriving.take_if(|arriving| arriving.filled() == arriving.len()) {
            self.long_args.push(self.spans.len(), whole.finish());
        }
    }

    /// Drops the request that has partly arrived, and the rest of it as it comes. No whole request may be held.
    pub fn start_skipping(&mut self) {
        let missing = self.arriving.take().map_or(0, |arriving| arriving.len() - arriving.filled());
        self.skipping = Some(missing);
        self.long_args = LongArgs::default();
    }

    #[inline]
    pub fn is_skipping(&self) -> bool {
        self.skipping.is_some()
    }

    /// Says whether the end of that request has come.
    pub fn skip_request(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        while let Some(unseen) = self.skipping {
            let count = unseen.min(self.filled - self.parser.at);
            self.parser.at += count;
            self.skipping = Some(unseen - count);
            if count == unseen && self.parse(limits)?.is_some() {
                self.skipping = None;
            }
            let awaited = self.parser.awaited(&self.buffer[..self.filled]);
            if let Some(Span { start, end }) = awaited {
                self.parser.pass_awaited(start);
                self.skipping = Some(end - start);
            }
            self.spans = Vec::new();
            self.whole_spans = 0;
            self.skip(0);
            if awaited.is_none() {
                break;
            }
        }
        self.shrink();
        Ok(self.skipping.is_none())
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
        let whole = match self.parser.has_passed() {
            true => self.parse_after_long_argument(limits)?,
            false => self.parser.advance(&mut self.buffer[..self.filled], limits, &mut self.spans)?,
        };
        let request = Request { first: self.whole_spans, end: self.spans.len() };
        if whole || (request.first == request.end && !self.parser.has_passed()) {
            (self.whole_spans, self.whole_end) = (request.end, self.parser.at);
        }
        Ok(whole.then_some(request))
    }

    #[cold]
    fn parse_after_long_argument(&mut self, limits: Limits) -> Result<bool, ProtocolError> {
        match self.parser.end_passed(&self.buffer[..self.filled], &mut self.spans) {
            Some(false) => self.parser.advance(&mut self.buffer[..self.filled], limits, &mut self.spans),
            Some(true) => Ok(true),
            None => Ok(false),
        }
    }

    #[inline]
    pub fn args(&self, request: Request) -> impl ExactSizeIterator<Item = &[u8]> {
        let spans = self.spans[request.first..request.end].iter().enumerate();
        spans.map(move |(index, span)| self.argument(request.first + index, span))
    }

    #[inline]
    pub fn arg(&self, request: Request, index: usize) -> Option<&[u8]> {
        self.spans[request.first..request.end].get(index).map(|span| self.argument(request.first + index, span))
    }

    /// The first argument of the request that is arriving, once that much of it has.
    pub fn arriving_name(&self) -> Option<&[u8]> {
        self.spans.get(self.whole_spans).map(|span| self.argument(self.whole_spans, span))
    }

    #[inline(always)]
    fn argument(&self, number: usize, span: &Span) -> &[u8] {
        if span.start < span.end { &self.buffer[span.start..span.end] } else { self.long_args.at(number) }
    }

    /// The arguments of a request that have allocations of their own.
    pub fn long_args(&self, request: Request) -> Vec<SharedBytes> {
        self.long_args.among(request.first..request.end).map(|(_, bytes)| bytes.clone()).collect()
    }

    /// Lets go of those, and of the ones before them. The request must not be read again.
    pub fn release_long_args(&mut self, request: Request) {
        self.long_args.drop_before(request.end);
    }

    /// About the length of a request without those.
    #[inline]
    pub fn short_bytes(&self, request: Request) -> usize {
        self.spans[request.end - 1].end - self.spans[request.first].start
    }

    #[inline]
    pub fn has_long_args(&self, request: Request) -> bool {
        self.long_args.bytes() > 0 && self.long_args.among(request.first..request.end).next().is_some()
    }

    /// Forgets every whole request parsed so far.
    #[inline]
    pub fn release(&mut self) {
        if self.filled == self.buffer.len() {
            self.make_room_for_long_arguments();
        }
        if self.long_args.bytes() > 0 {
            self.long_args.shift(self.whole_spans);
        }
        self.spans.drain(..self.whole_spans);
        (self.whole_spans, self.start) = (0, self.wire_start.get().unwrap_or(self.whole_end));
    }

    /// Follows a read that filled the buffer. If it brought few arguments, more room spares reads and writes without
    /// making a turn much longer.
    #[cold]
    fn make_room_for_long_arguments(&mut self) {
        if self.whole_spans * LONG_ARGUMENT_BYTES < self.whole_end - self.start && self.filled < LONG_READ_BYTES {
            self.has_earned_long_reads = true;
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

    /// Appends a request as it came, with any empty ones before it. Call it for each request in turn.
    #[inline]
    pub fn take_wire(&self, request: Request, out: &mut Buffer) {
        // An inline request may end in a lone line feed.
        let end = (self.spans[request.end - 1].end + 2).min(self.whole_end);
        let mut start = self.wire_start.replace(Some(end)).unwrap_or(end).min(end);
        if self.long_args.bytes() > 0 {
            for (span, bytes) in self.long_args.among(request.first..request.end) {
                let at = self.spans[*span].start;
                out.raw(&self.buffer[start..at]);
                out.shared(bytes);
                start = at;
            }
        }
        out.raw(&self.buffer[start..end]);
    }

    #[inline]
    pub fn has_unparsed(&self) -> bool {
        self.parser.at < self.filled
    }

    /// Whether nothing is held, not even part of a request.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.start == self.filled && self.parser.is_between_requests() && self.skipping.is_none()
    }

    /// The bytes of pending requests.
    #[inline]
    pub fn received_bytes(&self) -> usize {
        self.filled - self.start + self.long_args.bytes() + self.arriving.as_ref().map_or(0, Arriving::filled)
    }

    /// The same, with their index.
    pub fn pending_bytes(&self) -> usize {
        self.received_bytes() + size_of_val(self.spans.as_slice())
    }

    /// The bytes allocated, in use or not.
    pub fn allocated_bytes(&self) -> usize {
        let long = self.long_args.bytes() + self.arriving.as_ref().map_or(0, Arriving::len);
        self.buffer.capacity() + self.spans.capacity() * size_of::<Span>() + long
    }

    /// Gives up the room that only requests already released needed.
    pub fn shrink(&mut self) {
        if self.buffer.capacity() > 4 * (self.filled - self.start).max(MIN_READ_BYTES).max(self.min_read_bytes) {
            self.shrink_to_fit();
        }
    }

    pub fn shrink_to_fit(&mut self) {
        if self.start > 0 {
            self.compact();
        }
        self.buffer.truncate(self.filled);
        self.buffer.shrink_to_fit();
        self.spans.shrink_to_fit();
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

    /// Gives `inbox` the next piece of `wire` as a server would, and says whether there was room for it.
    fn receive(inbox: &mut Inbox, wire: &mut &[u8], most: usize, room: Room) -> bool {
        let has_room = inbox.prepare_space(room).is_ok();
        if has_room {
            let space = inbox.free_space();
            let piece = wire.split_off(..space.len().min(wire.len()).min(most)).unwrap();
            space[..piece.len()].copy_from_slice(piece);
            inbox.commit(piece.len());
        }
        has_room
    }

    fn requests_with_long_arguments(rng: &mut fastrand::Rng) -> (Reply, Vec<Vec<Vec<u8>>>) {
        let mut word = || vec![rng.u8(..); [0, 5, 70_000, 300_000, 3_000_000][rng.usize(..5)]];
        let sent: Vec<Vec<_>> = (0..20).map(|number| (0..=number % 3).map(|_| word()).collect()).collect();
        let mut wire = Reply::default();
        sent.iter().for_each(|args| wire.bulks(args));
        (wire, sent)
    }

    #[test]
    fn long_arguments_are_kept_apart_and_the_wire_is_whole() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (wire, sent) = requests_with_long_arguments(&mut rng);
        let (mut inbox, mut rest, mut requests, mut relayed) =
            (Inbox::default(), wire.bytes(), Vec::new(), Reply::segmented());
        inbox.keep_wire();
        while !rest.is_empty() {
            assert!(receive(&mut inbox, &mut rest, [1, 3, 9000, 100_000][rng.usize(..4)], Room::UNLIMITED));
            while let Some(request) = inbox.parse(OPEN).unwrap() {
                requests.push(inbox.args(request).map(<[u8]>::to_vec).collect::<Vec<_>>());
                inbox.take_wire(request, &mut relayed);
            }
            inbox.release();
            assert!(inbox.buffer.capacity() < 1 << 20);
        }
        assert!(requests == sent && inbox.is_idle());
        assert!(relayed.parts(0..relayed.len()).collect::<Vec<_>>().concat() == wire.bytes());
        assert!(relayed.borrowed_bytes() > wire.len() / 10 * 9);
    }

    #[test]
    fn a_request_without_room_is_skipped_and_the_next_is_read() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (wire, sent) = requests_with_long_arguments(&mut rng);
        let (mut inbox, mut rest, mut requests) = (Inbox::default(), wire.bytes(), Vec::new());
        while !rest.is_empty() {
            let room = Room(|_| (Room::MARGIN_BYTES + 1_000_000) as isize);
            if !receive(&mut inbox, &mut rest, [1, 3, 9000, 100_000][rng.usize(..4)], room) {
                inbox.start_skipping();
            }
            if inbox.is_skipping() && inbox.skip_request(OPEN).unwrap() {
                requests.push(None);
            }
            while !inbox.is_skipping()
                && let Some(request) = inbox.parse(OPEN).unwrap()
            {
                requests.push(Some(inbox.args(request).map(<[u8]>::to_vec).collect::<Vec<_>>()));
            }
            inbox.release();
        }
        let fits = |args: &Vec<Vec<u8>>| args.iter().all(|arg| arg.len() < 1_000_000);
        assert!(requests == sent.into_iter().map(|args| Some(args).filter(fits)).collect::<Vec<_>>());
        assert!(requests.contains(&None) && inbox.is_idle());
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
