//! Long strings that a reply holds by reference, so that they go from the keyspace to the socket without a copy.

use std::{collections::VecDeque, ops::Range, sync::Arc};

pub type SharedBytes = Arc<Vec<u8>>;

struct Loan {
    /// It goes before the reply's own byte at this position. The end of its line always follows it.
    at: usize,
    bytes: SharedBytes,
    sent: usize,
}

/// In the order of their positions.
#[derive(Default)]
pub struct Loans {
    queue: VecDeque<Loan>,
    unsent_bytes: usize,
}

impl Loans {
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    pub fn push(&mut self, at: usize, bytes: SharedBytes) {
        self.unsent_bytes += bytes.len();
        self.queue.push_back(Loan { at, bytes, sent: 0 });
    }

    pub fn truncate(&mut self, len: usize) {
        while let Some(loan) = self.queue.pop_back_if(|loan| loan.at >= len) {
            self.unsent_bytes -= loan.bytes.len() - loan.sent;
        }
    }

    /// The reply's own bytes after `start` have moved by this much.
    pub fn shift(&mut self, start: usize, by: isize) {
        let moved = self.queue.iter_mut().rev().take_while(|loan| loan.at >= start);
        moved.for_each(|loan| loan.at = loan.at.wrapping_add_signed(by));
    }

    /// A span of `own` that starts with what has not been sent, and the loans in it. No part is empty.
    pub fn interleave<'a>(&'a self, own: &'a [u8], span: Range<usize>) -> impl Iterator<Item = &'a [u8]> {
        let (mut loans, mut from) = (self.queue.iter().take_while(move |loan| loan.at < span.end), span.start);
        let pairs = std::iter::from_fn(move || {
            let loan = loans.next();
            let before = &own[std::mem::replace(&mut from, loan.map_or(span.end, |loan| loan.at))..from];
            (loan.is_some() || !before.is_empty()).then(|| [before, loan.map_or(&[], |loan| &loan.bytes[loan.sent..])])
        });
        pairs.flatten().filter(|part| !part.is_empty())
    }

    /// Takes `count` bytes off what [`Self::interleave`] gives from `from` on, and returns where the rest starts.
    pub fn advance(&mut self, mut from: usize, mut count: usize) -> usize {
        while let Some(loan) = self.queue.front_mut().filter(|loan| from + count > loan.at) {
            let own = loan.at - std::mem::replace(&mut from, loan.at);
            let taken = (count - own).min(loan.bytes.len() - loan.sent);
            (count, loan.sent, self.unsent_bytes) = (count - own - taken, loan.sent + taken, self.unsent_bytes - taken);
            self.queue.pop_front_if(|loan| loan.sent == loan.bytes.len());
        }
        from + count
    }
}
