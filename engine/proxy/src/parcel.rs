//! What passes between the two sides: a request on its way, and what became of it.

use redoubt_base::slots::HashSlot;
use redoubt_resp::items;

/// What a server must take a link for, so that it can carry a client's requests.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Profile {
    pub db: usize,
    pub is_resp3: bool,
    pub user: Vec<u8>,
}

impl Default for Profile {
    fn default() -> Self {
        Self { db: 0, is_resp3: false, user: b"default".into() }
    }
}

/// An index that is reused, with a number that never is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Id {
    pub index: usize,
    pub serial: u64,
}

/// Where in its client's replies an answer belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seat {
    /// By the request's number.
    Window(u64),
    /// The proxy asked, in order to serve the client's current request.
    Inquiry,
    /// The proxy asked whether the client may still listen to all that it does.
    Audit,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// To the slot's master, on the link that clients share.
    Slot(HashSlot),
    /// The same, on a link that nobody else uses meanwhile.
    Alone(HashSlot),
    AnyMaster,
    /// To any master, as the proxy's own user. A replica may have other users.
    Lookout,
    /// If that link is gone and nothing ran, the answer is empty.
    Link(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub client: Id,
    pub seat: Seat,
    pub part: u32,
    pub route: Route,
    /// How many replies come before the one that counts, as in a transaction.
    pub skips: usize,
    /// Running it twice does no harm.
    pub is_repeatable: bool,
}

pub struct Parcel {
    pub label: Label,
    pub wire: Vec<u8>,
    /// The server that its keys have gone to, ahead of their slot.
    pub ask: Option<String>,
}

pub enum Fate<'a> {
    Answered(Label, &'a [u8]),
    /// It has not run, and never will there.
    Returned(Parcel),
    /// The same, after a server had let it wait. It is the rest of that wait.
    Interrupted(Parcel),
    /// Its link broke, and it may have run.
    Lost(Parcel),
}

/// The contents of a whole bulk or verbatim string; empty for any other reply.
pub fn text(reply: &[u8]) -> &[u8] {
    let start = reply.iter().position(|byte| *byte == b'\n').unwrap_or(0);
    let start = match reply.first() {
        Some(b'$') => start + 1,
        Some(b'=') => start + 1 + "txt:".len(),
        _ => return &[],
    };
    reply.get(start..reply.len().saturating_sub(2)).unwrap_or_default()
}

/// Those of an aggregate's parts.
pub fn texts(reply: &[u8]) -> impl Iterator<Item = &[u8]> {
    items(reply).map(text)
}

/// The text of an error reply.
pub fn error(reply: &[u8]) -> Option<&[u8]> {
    reply.strip_prefix(b"-")?.strip_suffix(b"\r\n")
}
