//! Dropping a request that there is no room for as it arrives, so that the connection can go on after it.

use super::Inbox;
use crate::{
    long_args::LongArgs,
    parser::{Limits, ProtocolError, Span},
};

impl Inbox {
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
}
