//! Client-side caching: remembering who may have cached which key, and telling them when it changes.
//! As in Redis, a key is the same key in every database.

use std::collections::{BTreeMap, BTreeSet};

use crate::prelude::*;

/// How many keys one turn may invalidate in order to keep within `tracking-table-max-keys`.
const MAX_SHED_KEYS: usize = 10_000;
/// What a prefix takes beside its two copies.
const PREFIX_OVERHEAD_BYTES: usize = 200;
/// What a remembered key takes beside its bytes, and what each of its readers adds.
const KEY_OVERHEAD_BYTES: usize = 176;
const READER_BYTES: usize = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Mode {
    /// Every key that the client reads.
    #[default]
    Reads,
    OptIn,
    OptOut,
    /// Every key under the client's prefixes, read or not.
    Broadcast,
}

/// One client's settings.
#[derive(Default)]
pub struct Tracker {
    pub mode: Mode,
    pub prefixes: BTreeSet<Vec<u8>>,
    /// What they take, here and in the table of all prefixes.
    pub prefix_bytes: usize,
    /// The id of the client that gets the messages instead.
    pub redirect: Option<u64>,
    pub redirect_broken: bool,
    /// It is not told of its own changes.
    pub no_loop: bool,
}

#[derive(Default)]
struct Prefix {
    listeners: BTreeSet<Slot>,
    /// The keys that changed in this turn, each with the client that alone changed it, if there is one.
    changed: BTreeMap<Vec<u8>, Option<Slot>>,
}

#[derive(Default)]
pub struct Tracking {
    /// The ids of the readers of each key. Those of clients that have left are dropped when the key changes.
    readers: BTreeMap<Box<[u8]>, BTreeSet<u64>>,
    /// The length of all those keys, and the number of all their readers.
    key_bytes: usize,
    reader_count: usize,
    prefixes: BTreeMap<Vec<u8>, Prefix>,
    has_broadcasts: bool,
    pub clients: usize,
}

impl Tracking {
    pub fn is_in_use(&self) -> bool {
        self.clients > 0 || !self.readers.is_empty()
    }

    /// How many keys, pairs of key and reader, and prefixes are tracked.
    pub fn counts(&self) -> [usize; 3] {
        [self.readers.len(), self.reader_count, self.prefixes.len()]
    }

    /// Of the remembered keys. Each client counts its own prefixes.
    #[inline]
    pub fn allocated_bytes(&self) -> usize {
        self.key_bytes + self.readers.len() * KEY_OVERHEAD_BYTES + self.reader_count * READER_BYTES
    }

    /// Prefixes that the client had stay.
    pub fn enable(&mut self, session: &mut Session, mut tracker: Tracker, prefixes: &[&[u8]]) {
        match session.tracker.take() {
            Some(earlier) => (tracker.prefixes, tracker.prefix_bytes) = (earlier.prefixes, earlier.prefix_bytes),
            None => self.clients += 1,
        }
        for prefix in prefixes.iter().filter(|prefix| tracker.prefixes.insert(prefix.to_vec())) {
            tracker.prefix_bytes += 2 * prefix.len() + PREFIX_OVERHEAD_BYTES;
            self.prefixes.entry(prefix.to_vec()).or_default().listeners.insert(session.slot);
        }
        session.tracker = Some(Box::new(tracker));
    }

    pub fn disable(&mut self, session: &mut Session) {
        let Some(tracker) = session.tracker.take() else { return };
        self.clients -= 1;
        session.state.remove(State::CACHING);
        for name in &tracker.prefixes {
            if self
                .prefixes
                .get_mut(name)
                .is_some_and(|prefix| prefix.listeners.remove(&session.slot) && prefix.listeners.is_empty())
            {
                self.prefixes.remove(name);
            }
        }
    }

    /// Notes the keys of a command that only reads.
    #[inline]
    pub fn remember(&mut self, session: &Session, command: &Command, args: &[&[u8]]) {
        let wanted = session.tracker.as_ref().is_some_and(|tracker| match tracker.mode {
            Mode::Reads => true,
            Mode::OptIn => session.is(State::CACHING),
            Mode::OptOut => !session.is(State::CACHING),
            Mode::Broadcast => false,
        });
        if wanted {
            command.spec.for_each_key(args, |at, _| {
                let readers = self.readers.entry(args[at].into()).or_default();
                self.key_bytes += if readers.is_empty() { args[at].len() } else { 0 };
                self.reader_count += usize::from(readers.insert(session.id));
            });
        }
    }

    #[inline]
    pub fn key_changed(&mut self, sessions: &mut Sessions, key: &[u8], actor: Option<Slot>) {
        for (_, prefix) in self.prefixes.iter_mut().filter(|(name, _)| key.starts_with(name)) {
            let changer = prefix.changed.entry(key.to_vec()).or_insert(actor);
            *changer = actor.filter(|_| *changer == actor);
            self.has_broadcasts = true;
        }
        if let Some(readers) = self.readers.remove(key) {
            self.tell_readers(sessions, key, readers, actor);
        }
    }

    pub fn everything_changed(&mut self, sessions: &mut Sessions) {
        self.readers.clear();
        self.key_bytes = 0;
        self.reader_count = 0;
        if self.clients > 0 {
            sessions.slots().into_iter().for_each(|slot| invalidate(sessions, slot, None));
        }
    }

    /// Sends the turn's broadcasts, and sheds keys beyond `max_keys` (zero for no limit).
    #[inline]
    pub fn end_turn(&mut self, sessions: &mut Sessions, max_keys: usize) {
        if std::mem::take(&mut self.has_broadcasts) {
            self.prefixes.values_mut().for_each(|prefix| broadcast(sessions, prefix));
        }
        let excess = if max_keys == 0 { 0 } else { self.readers.len().saturating_sub(max_keys) };
        self.shed_keys(sessions, excess.min(MAX_SHED_KEYS));
    }

    /// Invalidates some keys in order to forget them, and returns the bytes that they took.
    pub fn shed(&mut self, sessions: &mut Sessions) -> usize {
        let before = self.allocated_bytes();
        self.shed_keys(sessions, MAX_SHED_KEYS / 10);
        before - self.allocated_bytes()
    }

    #[inline]
    fn shed_keys(&mut self, sessions: &mut Sessions, count: usize) {
        for _ in 0..count {
            let Some((key, readers)) = self.readers.pop_first() else { return };
            self.tell_readers(sessions, &key, readers, None);
        }
    }

    /// For a key that has just been forgotten.
    fn tell_readers(&mut self, sessions: &mut Sessions, key: &[u8], readers: BTreeSet<u64>, actor: Option<Slot>) {
        self.key_bytes -= key.len();
        self.reader_count -= readers.len();
        for id in readers {
            if let Some(slot) = sessions.by_id(id)
                && sessions[slot].tracker.as_ref().is_some_and(|tracker| tracker.mode != Mode::Broadcast)
                && !ignores(&sessions[slot], actor)
            {
                invalidate(sessions, slot, Some(&[key]));
            }
        }
    }
}

fn ignores(session: &Session, changer: Option<Slot>) -> bool {
    changer == Some(session.slot) && session.tracker.as_ref().is_some_and(|tracker| tracker.no_loop)
}

fn broadcast(sessions: &mut Sessions, prefix: &mut Prefix) {
    let changed = std::mem::take(&mut prefix.changed);
    for &slot in &prefix.listeners {
        let news = changed.iter().filter(|(_, changer)| !ignores(&sessions[slot], **changer));
        let keys: Vec<&[u8]> = news.map(|(key, _)| key.as_slice()).collect();
        if !keys.is_empty() {
            invalidate(sessions, slot, Some(&keys));
        }
    }
}

/// Tells a client, if it is tracking, that these keys have changed, or all keys.
fn invalidate(sessions: &mut Sessions, slot: Slot, keys: Option<&[&[u8]]>) {
    let Some(redirect) = sessions[slot].tracker.as_ref().map(|tracker| tracker.redirect) else { return };
    let target = match redirect.map(|id| sessions.by_id(id).ok_or(id)) {
        None => slot,
        Some(Ok(target)) => target,
        Some(Err(lost)) => return report_broken_redirect(sessions, slot, lost),
    };
    let heading: &[&str] = if sessions[target].output.is_resp3() {
        &["invalidate"]
    } else if redirect.is_some() && !sessions[target].subscriptions.is_empty() {
        &["message", "__redis__:invalidate"]
    } else {
        return;
    };
    sessions.push(target, |output| {
        output.push(heading.len() + 1);
        heading.iter().for_each(|word| output.bulk(word));
        match keys {
            Some(keys) => output.bulks(keys),
            None => output.null(),
        }
    });
}

fn report_broken_redirect(sessions: &mut Sessions, slot: Slot, lost: u64) {
    sessions[slot].tracker.iter_mut().for_each(|tracker| tracker.redirect_broken = true);
    if sessions[slot].output.is_resp3() {
        sessions.push(slot, |output| {
            output.push(2);
            output.bulk("tracking-redir-broken");
            output.int(lost as i64);
        });
    }
}
