//! What a command sees of the keyspace: one database at one instant. This file has the reads.

use redoubt_base::Millis;
use redoubt_values::{DataType, Kind, Text};

use crate::{
    Entry, Event, KeyHint, Keyspace, Window,
    db::{Db, Found},
};

/// The key holds a value of another type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

/// What a command does with a key whose deadline has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Remove,
    /// Reads do not see it, and only a write removes it: for when the data must not change by itself.
    Hide,
    /// It is a key like any other: for replaying a log, which has the removals.
    Ignore,
}

pub struct View<'a> {
    pub(crate) keyspace: &'a mut Keyspace,
    pub(crate) db: usize,
    pub(crate) now: Millis,
    pub expiry: Expiry,
    /// Whether reads count as use, for eviction.
    pub touches: bool,
    /// A key of the command, and what [`Keyspace::hint`] gave for it.
    pub hint: Option<(&'a [u8], KeyHint)>,
}

impl Keyspace {
    #[inline]
    pub fn view(&mut self, db: usize, now: Millis) -> View<'_> {
        View { keyspace: self, db, now, expiry: Expiry::Remove, touches: true, hint: None }
    }
}

impl<'a> View<'a> {
    /// Calls `visit` with each run of `step` arguments, having prefetched the key that starts it.
    #[inline]
    pub fn for_each_prefetched(
        &mut self,
        args: &'a [&'a [u8]],
        step: usize,
        mut visit: impl FnMut(&mut Self, &[&'a [u8]]),
    ) {
        const WINDOW: usize = 32;
        if args.len() == step {
            return visit(self, args);
        }
        for window in args.chunks(WINDOW * step) {
            let mut hints = [KeyHint(0); WINDOW];
            for (hint, run) in hints.iter_mut().zip(window.chunks(step)) {
                *hint = self.keyspace.hint(run[0]);
            }
            let mut lookups = Window::default();
            lookups.add(self.keyspace, self.db, hints[..window.len() / step].iter().copied());
            lookups.prefetch();
            for (hint, run) in hints.into_iter().zip(window.chunks(step)) {
                self.hint = Some((run[0], hint));
                visit(self, run);
            }
        }
    }

    /// The time, which stands still for the whole command.
    #[inline]
    pub fn now(&self) -> Millis {
        self.now
    }

    /// The number of this database.
    pub fn index(&self) -> usize {
        self.db
    }

    /// The whole keyspace, for its settings and the commands that span databases.
    pub fn keyspace(&mut self) -> &mut Keyspace {
        self.keyspace
    }

    /// The same view of another database, which must exist.
    #[inline]
    pub fn select(&mut self, db: usize) -> View<'_> {
        let Self { now, expiry, touches, hint, .. } = *self;
        View { keyspace: self.keyspace, db, now, expiry, touches, hint }
    }

    /// A source of randomness for commands that pick elements.
    pub fn fork_rng(&mut self) -> fastrand::Rng {
        self.keyspace.rng.fork()
    }

    /// How many keys there are, counting those that are due but not removed yet.
    pub fn count(&self) -> usize {
        self.data().index.len() - self.keyspace.hidden_count()
    }

    /// Looks a key up in order to read its value. It counts as a hit or a miss, and as use.
    #[inline(always)]
    pub fn read(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        let found = self.find_to_read(key, self.touches)?;
        Some(self.data().store.entry(found.handle))
    }

    /// Looks a key up in order to describe it. It counts as a hit or a miss, but not as use.
    pub fn peek(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        let found = self.find_to_read(key, false)?;
        Some(self.data().store.entry(found.handle))
    }

    /// As [`View::peek`], but a miss is not announced.
    pub fn peek_quietly(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        if self.glance(key).is_some() {
            return self.peek(key);
        }
        self.count_miss(self.data().find(key, self.hash(key)));
        None
    }

    /// Looks a key up in order to decide on a write. It counts as nothing.
    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> Option<Entry<'_>> {
        let found = self.find_to_write(key).1?;
        Some(self.data().store.entry(found.handle))
    }

    /// [`View::inspect`] for one type.
    #[inline]
    pub fn inspect_as<T: DataType>(&mut self, key: &[u8]) -> Result<Option<T::Ref<'_>>, WrongType> {
        self.inspect(key).map(Entry::typed::<T>).transpose()
    }

    /// Looks a key up and changes nothing at all, even if it is due.
    pub fn glance(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.stored(key).filter(|entry| !self.has_expired(*entry))
    }

    /// The entry as it is stored, due or not.
    pub fn stored(&self, key: &[u8]) -> Option<Entry<'_>> {
        Some(self.data().store.entry(self.data().find(key, self.hash(key))?.handle))
    }

    /// [`View::read`] for one type.
    #[inline]
    pub fn get<T: DataType>(&mut self, key: &[u8]) -> Result<Option<T::Ref<'_>>, WrongType> {
        self.read(key).map(Entry::typed::<T>).transpose()
    }

    #[inline]
    pub fn get_string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, WrongType> {
        self.get::<Text>(key)
    }

    /// [`View::read`] for several keys whose values are needed at once. It stops at one that is of none of `kinds`.
    pub fn read_many(&mut self, keys: &[&[u8]], kinds: &[Kind]) -> Result<Vec<Option<Entry<'_>>>, WrongType> {
        let find = |key: &&[u8]| match self.find_to_read(key, self.touches) {
            Some(found) if !kinds.contains(&self.data().store.entry(found.handle).kind()) => Err(WrongType),
            found => Ok(found),
        };
        let found: Vec<_> = keys.iter().map(find).collect::<Result<_, _>>()?;
        let store = &self.data().store;
        Ok(found.into_iter().map(|found| Some(store.entry(found?.handle))).collect())
    }

    /// [`View::read_many`] for one type.
    pub fn get_many<T: DataType>(&mut self, keys: &[&[u8]]) -> Result<Vec<Option<T::Ref<'_>>>, WrongType> {
        self.read_many(keys, &[T::KIND])?.into_iter().map(|entry| entry.map(Entry::typed::<T>).transpose()).collect()
    }

    /// Every key that has not expired.
    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let store = &self.data().store;
        let handles = (0..store.slab.page_limit()).flat_map(|page| store.slab.cells(page, 0));
        handles
            .map(|(_, handle)| store.entry(handle))
            .filter(|entry| !self.has_expired(*entry) && !self.keyspace.is_hidden(*entry))
    }

    /// One step of SCAN: looks at about `count` keys, and returns the next cursor and the live ones that are wanted.
    pub fn scan(&mut self, mut cursor: u64, count: usize, is_wanted: impl Fn(&[u8]) -> bool) -> (u64, Vec<Entry<'_>>) {
        let mut handles = Vec::new();
        for _ in 0..count.saturating_mul(10) {
            cursor = self.data().index.scan(cursor, |handle| {
                self.data().store.slab.prefetch(handle);
                handles.push(handle);
            });
            if cursor == 0 || handles.len() >= count {
                break;
            }
        }
        handles.retain(|&handle| is_wanted(self.data().store.entry(handle).key()) && self.survives(handle));
        let store = &self.data().store;
        (cursor, handles.into_iter().map(|handle| store.entry(handle)).collect())
    }

    pub fn random_entry(&mut self) -> Option<Entry<'_>> {
        // Hidden keys stay in the table, so a search among only those must give up and settle for one.
        const MAX_HIDDEN_PICKS: usize = 100;
        for pick in 0.. {
            let Keyspace { dbs, rng, .. } = &mut *self.keyspace;
            let handle = dbs[self.db].index.any_table(rng).random(rng)?;
            if self.keyspace.is_hidden(self.data().store.entry(handle)) {
                if pick >= MAX_HIDDEN_PICKS {
                    return self.entries().next();
                }
                continue;
            }
            if self.survives(handle) || (self.expiry == Expiry::Hide && pick >= MAX_HIDDEN_PICKS) {
                return Some(self.data().store.entry(handle));
            }
        }
        None
    }

    #[inline]
    pub(crate) fn data(&self) -> &Db {
        &self.keyspace.dbs[self.db]
    }

    #[inline]
    pub(crate) fn data_mut(&mut self) -> &mut Db {
        &mut self.keyspace.dbs[self.db]
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u64 {
        match self.hint {
            Some((hinted, KeyHint(hash))) if std::ptr::eq(hinted, key) => hash,
            _ => self.keyspace.hasher.hash(key),
        }
    }

    #[inline(always)]
    fn has_expired(&self, entry: Entry) -> bool {
        entry.is_due(self.now) && self.expiry != Expiry::Ignore
    }

    /// Whether an entry is live. If not, and that is allowed, it is removed.
    fn survives(&mut self, handle: u64) -> bool {
        if self.keyspace.is_hidden(self.data().store.entry(handle)) {
            return false;
        }
        let expired = self.has_expired(self.data().store.entry(handle));
        if expired && self.expiry == Expiry::Remove {
            self.keyspace.remove_expired(self.db, self.data().find_handle(handle));
        }
        !expired
    }

    #[inline(always)]
    fn find_to_read(&mut self, key: &[u8], touches: bool) -> Option<Found> {
        let found = self.data().find(key, self.hash(key));
        let found = match found {
            Some(found) if !self.has_expired(self.data().store.entry(found.handle)) => found,
            expired => {
                self.count_miss(expired);
                self.keyspace.announce(self.db, key, Event::KEY_MISS);
                return None;
            }
        };
        self.keyspace.stats.hits += 1;
        if touches {
            self.touch(found);
        }
        Some(found)
    }

    fn count_miss(&mut self, expired: Option<Found>) {
        if let (Some(found), Expiry::Remove) = (expired, self.expiry) {
            self.keyspace.remove_expired(self.db, found);
        }
        self.keyspace.stats.misses += 1;
    }

    /// The key's hash, and its entry if it has a live one.
    #[inline(always)]
    pub(crate) fn find_to_write(&mut self, key: &[u8]) -> (u64, Option<Found>) {
        let hash = self.hash(key);
        match self.data().find(key, hash) {
            Some(found) if self.has_expired(self.data().store.entry(found.handle)) => {
                self.keyspace.remove_expired(self.db, found);
                (hash, None)
            }
            found => (hash, found),
        }
    }

    #[inline(always)]
    pub(crate) fn touch(&mut self, found: Found) {
        let Keyspace { dbs, options, rng, .. } = self.keyspace;
        let store = &mut dbs[self.db].store;
        store.update_header(found.handle, |header| {
            header.with_usage(options.usage.touched(header.usage(), self.now, rng))
        });
    }
}
