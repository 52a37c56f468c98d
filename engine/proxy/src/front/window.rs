//! The replies that a client is owed, which leave in the order of its requests however they arrive.

use std::collections::VecDeque;

use redoubt_resp::Reply;

/// How many requests may be unanswered, and how many bytes their replies are meant to stay within.
const MAX_REQUESTS: usize = 1024;
const AIMED_BYTES: usize = 4 << 20;
/// What a new client's replies are taken for.
const FIRST_GUESS_BYTES: usize = AIMED_BYTES / 64;

/// The answers to the parts of one request.
#[derive(Default)]
pub struct Parts {
    pub answers: Vec<Vec<u8>>,
    pub missing: usize,
    pub bytes: usize,
}

impl Parts {
    /// Returns the new part's number.
    pub fn add(&mut self) -> u32 {
        self.answers.push(Vec::new());
        self.missing += 1;
        self.answers.len() as u32 - 1
    }

    pub fn fill(&mut self, part: u32, answer: &[u8]) {
        (self.answers[part as usize], self.missing, self.bytes) =
            (answer.into(), self.missing - 1, self.bytes + answer.len());
    }
}

/// Makes one reply of the answers.
pub type Join = Box<dyn FnOnce(&[Vec<u8>], &mut Reply)>;

pub enum Entry {
    Awaited,
    Split(Box<(Parts, Join)>),
    Ready(Vec<u8>),
}

pub struct Window {
    /// The number of the oldest request.
    first: u64,
    entries: VecDeque<Entry>,
    /// Of the replies that have come early.
    pub bytes: usize,
    /// It rises at once and falls slowly.
    usual_bytes: usize,
}

impl Default for Window {
    fn default() -> Self {
        Self { first: 1, entries: VecDeque::new(), bytes: 0, usual_bytes: FIRST_GUESS_BYTES }
    }
}

impl Window {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    #[inline]
    pub fn has_room(&self) -> bool {
        self.entries.len() < MAX_REQUESTS && self.entries.len() * self.usual_bytes < AIMED_BYTES
    }

    pub fn has_answered(&self, number: u64) -> bool {
        number < self.first
    }

    /// Returns the request's number, which is never zero.
    #[inline]
    pub fn open(&mut self, entry: Entry) -> u64 {
        if let Entry::Ready(reply) = &entry {
            self.bytes += reply.len();
        }
        self.entries.push_back(entry);
        self.first + self.entries.len() as u64 - 1
    }

    #[inline]
    pub fn fill(&mut self, number: u64, part: u32, answer: &[u8], output: &mut Reply) {
        let at = (number - self.first) as usize;
        let length = match &mut self.entries[at] {
            Entry::Split(split) => {
                split.0.fill(part, answer);
                self.bytes += answer.len();
                if split.0.missing > 0 {
                    return;
                }
                self.join(at, output)
            }
            _ if at == 0 => {
                output.raw(answer);
                self.entries.pop_front();
                self.first += 1;
                answer.len()
            }
            entry => {
                (*entry, self.bytes) = (Entry::Ready(answer.into()), self.bytes + answer.len());
                answer.len()
            }
        };
        self.usual_bytes = length.max(self.usual_bytes - self.usual_bytes / 16);
        while let Some(Entry::Ready(reply)) = self.entries.front() {
            output.raw(reply);
            (self.first, self.bytes) = (self.first + 1, self.bytes - reply.len());
            self.entries.pop_front();
        }
    }

    /// Returns the reply's length.
    fn join(&mut self, at: usize, output: &Reply) -> usize {
        let Entry::Split(split) = std::mem::replace(&mut self.entries[at], Entry::Awaited) else { return 0 };
        let ((parts, join), mut reply) = (*split, Reply::new(output.protocol));
        join(&parts.answers, &mut reply);
        let length = reply.len();
        self.bytes = self.bytes - parts.bytes + length;
        self.entries[at] = Entry::Ready(std::mem::take(reply.buffer()));
        length
    }
}
