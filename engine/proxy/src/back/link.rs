//! One connection to a server. It keeps each request until its reply has come, so that it can give the request back.

use std::{collections::VecDeque, ops::Range};

use redoubt_base::Millis;
use redoubt_node::shared::{Greeting, Transaction};
use redoubt_resp::{Inbox, Reply, Skimmer};

use crate::parcel::{Fate, Id, Label, Parcel, Profile, error};

/// The room for requests that a link keeps once all are answered, in bytes.
const KEPT_OUTPUT_BYTES: usize = 256 * 1024;

pub enum Waiter {
    Client(Label),
    Poll,
    Nobody,
}

#[derive(PartialEq)]
pub enum Stage {
    Dialling,
    Greeting(Greeting),
    /// MEMBER SERVE has been sent. Until it succeeds, requests would run as the proxy's own user.
    Announcing,
    Open,
}

pub enum End {
    /// The proxy has no more use for it.
    Dismissed,
    /// The server will run nothing more on it. With what replaces the first request, if that had begun to wait.
    Away(Option<Vec<u8>>),
    /// The server would not have it, for a reason that its clients should hear.
    Refused(String),
    Broken(String),
}

pub struct Link {
    pub id: Id,
    pub server: usize,
    /// A lookout has none: it follows the server, and carries the proxy's own questions.
    pub profile: Option<Profile>,
    pub is_shared: bool,
    /// One client has it to itself.
    pub is_lent: bool,
    pub stage: Stage,
    pub end: Option<End>,
    pub inbox: Inbox,
    /// When it was dialled, last heard from, or given a request while it had none.
    pub active: Millis,
    /// What it sends before it is open.
    pub preamble: Reply,
    output: Reply,
    /// How much of `output` has been answered, has been sent, and may have been.
    answered: usize,
    sent: usize,
    offered: usize,
    /// With the length of each request.
    waiters: VecDeque<(Waiter, usize)>,
    /// How far it has come through the next reply, and whether the start of that has been thrown away.
    skimmer: Skimmer,
    skimmed: usize,
    is_discarding: bool,
    /// It has been thrown away for want of memory, and not for its own length.
    pub lacked_room: bool,
    /// What the replies to the first waiter have said so far.
    skipped: usize,
    first_error: Option<Vec<u8>>,
    pub ask: Option<String>,
}

impl Link {
    pub fn new(id: Id, server: usize, profile: Option<Profile>, now: Millis) -> Self {
        Self {
            id,
            server,
            profile,
            is_shared: false,
            is_lent: false,
            stage: Stage::Dialling,
            end: None,
            inbox: Inbox::default(),
            active: now,
            preamble: Reply::default(),
            output: Reply::default(),
            answered: 0,
            sent: 0,
            offered: 0,
            waiters: VecDeque::new(),
            skimmer: Skimmer::default(),
            skimmed: 0,
            is_discarding: false,
            lacked_room: false,
            skipped: 0,
            first_error: None,
            ask: None,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiters.is_empty()
    }

    /// Whether what comes on it is for clients' requests.
    pub fn carries_replies(&self) -> bool {
        self.profile.is_some() && self.stage == Stage::Open
    }

    /// Frees its input. If a part of a reply has come, an error will take that reply's place.
    pub fn drop_arriving_reply(&mut self) {
        if self.skimmed > 0 {
            self.is_discarding = true;
            self.lacked_room = true;
            self.inbox.skip(std::mem::take(&mut self.skimmed));
        }
        self.inbox.shrink_to_fit();
    }

    /// Of those that are unanswered.
    pub fn request_bytes(&self) -> usize {
        self.output.len() - self.answered
    }

    /// Returns the request's length.
    #[inline]
    pub fn push(&mut self, waiter: Waiter, now: Millis, write: impl FnOnce(&mut Reply)) -> usize {
        if self.is_idle() {
            self.active = now;
        }
        let start = self.output.len();
        write(&mut self.output);
        self.waiters.push_back((waiter, self.output.len() - start));
        self.output.len() - start
    }

    #[inline]
    pub fn output(&mut self) -> &[u8] {
        match self.stage {
            _ if self.end.is_some() => &[],
            Stage::Open if self.preamble.is_empty() => {
                self.offered = self.output.len();
                &self.output.bytes()[self.sent..]
            }
            _ => self.preamble.bytes(),
        }
    }

    #[inline]
    pub fn sent(&mut self, count: usize) {
        match self.preamble.is_empty() {
            true => self.sent += count,
            false => _ = self.preamble.buffer().drain(..count),
        }
    }

    /// The length of the next reply in `inbox`, once it is whole, and whether that is all of it.
    #[inline]
    pub fn next_reply(&mut self, inbox: &mut Inbox, max_bytes: usize) -> Result<Option<(usize, bool)>, End> {
        let skimmed = self.skimmer.advance(&inbox.unparsed()[self.skimmed..]);
        let (passed, has_ended) = skimmed.map_err(|error| End::Broken(error.to_string()))?;
        self.skimmed += passed;
        self.is_discarding |= self.skimmed > max_bytes;
        if has_ended {
            return Ok(Some((std::mem::take(&mut self.skimmed), !std::mem::take(&mut self.is_discarding))));
        }
        if self.is_discarding {
            inbox.skip(std::mem::take(&mut self.skimmed));
        }
        Ok(None)
    }

    /// Passes a reply to the client that waits for it. Says whether it answers a poll instead.
    #[inline]
    pub fn settle(&mut self, reply: &[u8], tell: &mut impl FnMut(Fate)) -> Result<bool, End> {
        if let Some((Waiter::Client(label), _)) = self.waiters.front()
            && self.skipped < label.skips
        {
            self.skipped += 1;
            self.first_error = self.first_error.take().or_else(|| error(reply).map(Vec::from));
            return Ok(false);
        }
        let unasked = || End::Broken("it sent a reply that nothing asked for".into());
        let (waiter, wire) = self.pop().ok_or_else(unasked)?;
        let (ask, cause) = (self.ask.take(), self.first_error.take());
        let Waiter::Client(label) = waiter else { return Ok(matches!(waiter, Waiter::Poll)) };
        match cause {
            _ if ask.is_some() => tell(Fate::Returned(Parcel { label, wire: self.output.bytes()[wire].into(), ask })),
            // The client was told that the command was queued, so this is its only word of what was wrong.
            Some(cause) if reply.starts_with(b"-EXECABORT") => {
                tell(Fate::Answered(label, &[b"-", Transaction::aborted_by(&cause).text(), b"\r\n"].concat()));
            }
            _ => tell(Fate::Answered(label, reply)),
        }
        Ok(false)
    }

    #[inline]
    fn pop(&mut self) -> Option<(Waiter, Range<usize>)> {
        let (waiter, length) = self.waiters.pop_front()?;
        (self.answered, self.skipped) = (self.answered + length, 0);
        Some((waiter, self.answered - length..self.answered))
    }

    /// Frees what has been answered, and returns the bytes held that no client is charged for.
    #[inline]
    pub fn tidy(&mut self) -> usize {
        let done = self.output.discard(self.answered.min(self.sent), KEPT_OUTPUT_BYTES);
        (self.answered, self.sent, self.offered) = (self.answered - done, self.sent - done, self.offered - done);
        match self.inbox.is_idle() && !self.is_shared {
            true => self.inbox = Inbox::default(),
            false => self.inbox.shrink(),
        }
        self.inbox.allocated_bytes()
    }

    /// Tells what became of each request that is still unanswered.
    pub fn finish(mut self, end: &End, tell: &mut impl FnMut(Fate)) {
        let mut replacement = if let End::Away(rest) = end { rest.clone() } else { None };
        while let Some((waiter, wire)) = self.pop() {
            let (Waiter::Client(label), may_have_run) = (waiter, wire.start < self.offered) else { continue };
            let (has_waited, wire) =
                (replacement.is_some(), replacement.take().unwrap_or_else(|| self.output.bytes()[wire].into()));
            let parcel = Parcel { label, wire, ask: None };
            match end {
                _ if has_waited => tell(Fate::Interrupted(parcel)),
                End::Refused(why) if self.profile.is_some() => {
                    tell(Fate::Answered(label, format!("-{why}\r\n").as_bytes()))
                }
                End::Broken(_) | End::Dismissed if may_have_run => tell(Fate::Lost(parcel)),
                _ => tell(Fate::Returned(parcel)),
            }
        }
    }
}
