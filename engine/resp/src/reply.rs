//! The reply writer. Callers say what they mean (a map, a double, a null) and it picks the RESP2 or RESP3 form.

use std::ops::{Deref, DerefMut};

use redoubt_base::number::format_f64;

use crate::{Buffer, SharedBytes};

/// Each number below 100 as two digits and a line end. Most lengths are that short.
static TWO_DIGIT_LINES: [[u8; 4]; 100] = {
    let mut lines = [*b"00\r\n"; 100];
    let mut number = 0;
    while number < lines.len() {
        lines[number][0] += number as u8 / 10;
        lines[number][1] += number as u8 % 10;
        number += 1;
    }
    lines
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The place of a header whose count is not known yet. Close the innermost first.
#[must_use]
pub struct Deferred(usize);

/// It is its [`Buffer`] too, for whoever reads, sends or trims it.
pub struct Reply {
    contents: Buffer,
    pub protocol: Protocol,
    /// From this length on bulk strings are left out, so that a short request cannot ask for any amount of memory.
    /// Whoever sets it, or the buffer's room, must discard a reply that [`Reply::is_full`].
    pub max_len: usize,
}

impl Deref for Reply {
    type Target = Buffer;

    #[inline]
    fn deref(&self) -> &Buffer {
        &self.contents
    }
}

impl DerefMut for Reply {
    #[inline]
    fn deref_mut(&mut self) -> &mut Buffer {
        &mut self.contents
    }
}

impl Default for Reply {
    fn default() -> Self {
        Self::new(Protocol::default())
    }
}

impl Reply {
    pub fn new(protocol: Protocol) -> Self {
        Self { contents: Buffer::default(), protocol, max_len: usize::MAX }
    }

    pub fn segmented() -> Self {
        let mut contents = Buffer::default();
        contents.is_segmented = true;
        Self { contents, ..Self::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.max_len || self.shortage().is_some()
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
        if self.len() >= self.max_len {
            return;
        }
        let value = value.as_ref();
        self.header(b'$', value.len());
        self.raw(value);
        self.raw(b"\r\n");
    }

    /// A long bulk string, which it holds on to in place of a copy if it is segmented.
    pub fn shared_bulk(&mut self, value: &SharedBytes) {
        if self.len() < self.max_len {
            self.header(b'$', value.len());
            self.shared(value);
            self.raw(b"\r\n");
        }
    }

    /// A bulk string that becomes part of the reply in place of a copy, if it is long and the reply is segmented.
    pub fn owned_bulk(&mut self, value: Vec<u8>) {
        if self.len() < self.max_len {
            self.header(b'$', value.len());
            self.owned(value);
            self.raw(b"\r\n");
        }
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

    /// Marks the place of an aggregate's header. Closing it moves what was written since, or a segment of it, once.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.len())
    }

    pub fn close_array(&mut self, place: Deferred, len: usize) {
        self.close(place, b'*', len);
    }

    pub fn close_map(&mut self, place: Deferred, pairs: usize) {
        if self.is_resp3() { self.close(place, b'%', pairs) } else { self.close_array(place, pairs * 2) }
    }

    pub fn close_set(&mut self, place: Deferred, len: usize) {
        self.close(place, if self.is_resp3() { b'~' } else { b'*' }, len);
    }

    fn close(&mut self, Deferred(start): Deferred, kind: u8, len: usize) {
        let (line, line_len) = number_line(kind, len as i64);
        self.insert(start, &line[..line_len]);
    }

    #[inline]
    fn header(&mut self, kind: u8, len: usize) {
        self.number(kind, len as i64);
    }

    #[inline]
    fn number(&mut self, kind: u8, value: i64) {
        match value {
            0..10 => self.raw(&[kind, b'0' + value as u8, b'\r', b'\n']),
            10..100 => {
                let [a, b, c, d] = TWO_DIGIT_LINES[value as usize];
                self.raw(&[kind, a, b, c, d]);
            }
            _ => self.long_number(kind, value),
        }
    }

    fn long_number(&mut self, kind: u8, value: i64) {
        self.raw(&[kind]);
        self.raw(itoa::Buffer::new().format(value).as_bytes());
        self.raw(b"\r\n");
    }

    fn line(&mut self, kind: u8, text: &[u8]) {
        self.raw(&[kind]);
        for (index, piece) in text.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
            if index > 0 {
                self.raw(b" ");
            }
            self.raw(piece);
        }
        self.raw(b"\r\n");
    }
}

/// The line, and how much of the array it fills.
#[inline]
fn number_line(kind: u8, value: i64) -> ([u8; 24], usize) {
    let (mut line, mut digits) = ([kind; 24], itoa::Buffer::new());
    let digits = digits.format(value).as_bytes();
    line[1..][..digits.len()].copy_from_slice(digits);
    line[1 + digits.len()..][..2].copy_from_slice(b"\r\n");
    (line, digits.len() + 3)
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
        let (mut borrower, mut copier) = (Reply::segmented(), Reply::default());
        let (mut from, mut sent, mut most_borrowed) = (0, Vec::new(), 0);
        for round in 0..2000_usize {
            let (value, shape) = (SharedBytes::new(vec![round as u8; rng.usize(1..40)]), rng.u8(..4));
            for reply in [&mut borrower, &mut copier] {
                let (start, place) = (reply.len(), reply.defer());
                (0..shape).for_each(|_| reply.shared_bulk(&value));
                if round % 5 == 0 { reply.truncate(start) } else { reply.close_array(place, shape.into()) }
            }
            most_borrowed = most_borrowed.max(borrower.borrowed_bytes());
            let all: Vec<u8> = borrower.parts(from..borrower.len()).flatten().copied().collect();
            assert_eq!(all, copier.bytes()[sent.len()..]);
            let count = rng.usize(..=all.len());
            sent.extend_from_slice(&all[..count]);
            from += count;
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
