//! The reply writer. Callers say what they mean (a map, a double, a null) and it picks the RESP2 or RESP3 form.

use std::ops::Range;

use redoubt_base::number::format_f64;

use crate::loans::{Loans, SharedBytes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The place of a header whose count is not known yet. Close the innermost first.
#[must_use]
pub struct Deferred(usize);

pub struct Reply {
    bytes: Vec<u8>,
    pub protocol: Protocol,
    /// From this length on bulk strings are left out, so that a short request cannot ask for any amount of memory.
    /// Whoever sets it must discard a reply that [`Reply::is_full`].
    pub max_len: usize,
    /// Whoever sets this must send the reply by [`Reply::parts`], since [`Reply::bytes`] lacks what it has borrowed.
    pub may_borrow: bool,
    loans: Option<Box<Loans>>,
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { bytes: Vec::new(), protocol, max_len: usize::MAX, may_borrow: false, loans: None }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() + self.borrowed_bytes() >= self.max_len
    }

    /// The bytes still to send that are not its own.
    #[inline]
    pub fn borrowed_bytes(&self) -> usize {
        self.loans.as_ref().map_or(0, |loans| loans.unsent_bytes())
    }

    /// What to send for a span of its own bytes that starts with the first unsent one, if it has borrowed any.
    #[inline]
    pub fn parts(&self, span: Range<usize>) -> Option<impl Iterator<Item = &[u8]>> {
        self.loans.as_ref().map(|loans| loans.interleave(&self.bytes, span))
    }

    /// Notes that `count` bytes were sent from the position `from` on, and returns the position that is next.
    #[inline]
    pub fn advance(&mut self, from: usize, count: usize) -> usize {
        let Some(loans) = &mut self.loans else { return from + count };
        let next = loans.advance(from, count);
        self.loans.take_if(|loans| loans.is_empty());
        next
    }

    /// Drops the first `done` bytes once they are half of all, so that moving the rest stays cheap, and then gives up
    /// spare room beyond `kept_bytes`. Returns how many it dropped.
    #[inline]
    pub fn discard(&mut self, done: usize, kept_bytes: usize) -> usize {
        if done * 2 < self.len() {
            return 0;
        }
        self.bytes.drain(..done);
        if let Some(loans) = &mut self.loans {
            loans.shift(0, -(done as isize));
        }
        if self.capacity() > kept_bytes.max(self.len() * 4) {
            self.bytes.shrink_to_fit();
        }
        done
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// The buffer itself, for whoever sends, trims or reuses it.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Takes back what was written after the first `len` bytes.
    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
        if let Some(loans) = &mut self.loans {
            loans.truncate(len);
        }
    }

    /// Bytes that are already in the protocol's form.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A status line. Line breaks in `text` become spaces.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// An error, whose `text` starts with its code, such as `ERR`. Line breaks in it become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn int(&mut self, value: i64) {
        self.number(b':', value);
    }

    /// A length, count or index, as an integer.
    #[inline]
    pub fn count(&mut self, value: usize) {
        self.int(value as i64);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.int(value.into());
    }

    /// RESP3's boolean; 1 or 0 in RESP2.
    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() { self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }) } else { self.flag(value) }
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        if self.is_full() {
            return;
        }
        let value = value.as_ref();
        // One growth for all three parts, or the last two bytes would double a large buffer.
        self.bytes.reserve(value.len() + 32);
        self.header(b'$', value.len());
        self.raw(value);
        self.raw(b"\r\n");
    }

    /// A long bulk string, which it holds on to in place of a copy if it may.
    pub fn shared_bulk(&mut self, value: &SharedBytes) {
        if !self.may_borrow || self.is_full() {
            return self.bulk(&value[..]);
        }
        self.header(b'$', value.len());
        self.loans.get_or_insert_default().push(self.bytes.len(), value.clone());
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    /// An array of bulk strings, which is also the form of a request.
    pub fn bulks(&mut self, values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    pub fn double(&mut self, value: f64) {
        self.double_text(&format_f64(value));
    }

    /// A double that the caller has formatted.
    pub fn double_text(&mut self, text: &[u8]) {
        if self.is_resp3() { self.line(b',', text) } else { self.bulk(text) }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    /// Text to show as it is, with a format such as `txt`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4);
        for part in [format, &b":"[..], text, b"\r\n"] {
            self.raw(part);
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// Writes a key of a map, ready for its value.
    pub fn field(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    pub fn set(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    /// A message that no request asked for.
    pub fn push(&mut self, len: usize) {
        self.header(if self.is_resp3() { b'>' } else { b'*' }, len);
    }

    /// A word to a proxy, in place of a reply or between two. It has a type of its own, so no script can forge one.
    pub fn notice(&mut self, word: &str, details: &[impl AsRef<[u8]>]) {
        self.header(b'^', 1 + details.len());
        self.bulk(word);
        details.iter().for_each(|detail| self.bulk(detail));
    }

    /// RESP3 only.
    pub fn attribute(&mut self, pairs: usize) {
        self.header(b'|', pairs);
    }

    /// Marks the place of an aggregate's header. Closing it moves what was written since, once.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.len())
    }

    pub fn close_array(&mut self, place: Deferred, len: usize) {
        self.close(place, |reply| reply.array(len));
    }

    pub fn close_map(&mut self, place: Deferred, pairs: usize) {
        self.close(place, |reply| reply.map(pairs));
    }

    pub fn close_set(&mut self, place: Deferred, len: usize) {
        self.close(place, |reply| reply.set(len));
    }

    fn close(&mut self, Deferred(start): Deferred, write_header: impl FnOnce(&mut Self)) {
        let end = self.len();
        write_header(self);
        let header_len = self.len() - end;
        self.bytes[start..].rotate_right(header_len);
        if let Some(loans) = &mut self.loans {
            loans.shift(start, header_len as isize);
        }
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        self.number(kind, len as i64);
    }

    #[inline]
    fn number(&mut self, kind: u8, value: i64) {
        match value {
            0..10 => self.raw(&[kind, b'0' + value as u8, b'\r', b'\n']),
            10..100 => self.raw(&[kind, b'0' + value as u8 / 10, b'0' + value as u8 % 10, b'\r', b'\n']),
            _ => self.long_number(kind, value),
        }
    }

    fn long_number(&mut self, kind: u8, value: i64) {
        self.bytes.push(kind);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(write: impl Fn(&mut Reply), resp2: &str, resp3: &str) {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            let mut reply = Reply::new(protocol);
            write(&mut reply);
            assert_eq!(String::from_utf8_lossy(reply.bytes()), expected.replace('|', "\r\n"));
        }
    }

    #[test]
    fn each_protocol_gets_its_own_form() {
        check(|reply| reply.null(), "$-1|", "_|");
        check(|reply| reply.null_array(), "*-1|", "_|");
        check(|reply| reply.map(60), "*120|", "%60|");
        check(|reply| reply.set(9), "*9|", "~9|");
        check(|reply| reply.double(1.5), "$3|1.5|", ",1.5|");
        check(|reply| reply.boolean(true), ":1|", "#t|");
        check(|reply| reply.verbatim(b"txt", "hi"), "$2|hi|", "=6|txt:hi|");
        check(|reply| reply.int(-12), ":-12|", ":-12|");
    }

    #[test]
    fn text_cannot_break_out_of_a_line() {
        check(|reply| reply.error("ERR a\r\n+OK"), "-ERR a  +OK|", "-ERR a  +OK|");
    }

    #[test]
    fn a_reply_that_borrows_sends_what_one_that_copies_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut borrower, mut copier) = (Reply { may_borrow: true, ..Reply::default() }, Reply::default());
        let (mut from, mut sent, mut most_borrowed) = (0, Vec::new(), 0);
        for round in 0..2000_usize {
            let (value, shape) = (SharedBytes::new(vec![round as u8; rng.usize(1..40)]), rng.u8(..4));
            for reply in [&mut borrower, &mut copier] {
                let (start, place) = (reply.len(), reply.defer());
                (0..shape).for_each(|_| reply.shared_bulk(&value));
                if round % 5 == 0 { reply.truncate(start) } else { reply.close_array(place, shape.into()) }
            }
            most_borrowed = most_borrowed.max(borrower.borrowed_bytes());
            let all: Vec<u8> = match borrower.parts(from..borrower.len()) {
                Some(parts) => parts.flatten().copied().collect(),
                None => borrower.bytes()[from..].to_vec(),
            };
            assert_eq!(all, copier.bytes()[sent.len()..]);
            assert_eq!(all.len(), borrower.len() - from + borrower.borrowed_bytes());
            let count = rng.usize(..=all.len());
            sent.extend_from_slice(&all[..count]);
            from = borrower.advance(from, count);
            from -= borrower.discard(from, 0);
        }
        assert!(most_borrowed > 100);
    }

    #[test]
    fn deferred_headers_nest() {
        let write = |reply: &mut Reply| {
            let outer = reply.defer();
            reply.int(1);
            let inner = reply.defer();
            reply.int(2);
            reply.close_set(inner, 1);
            reply.close_map(outer, 1);
        };
        check(write, "*2|:1|*1|:2|", "%1|:1|~1|:2|");
    }
}
