//! Loads an RDB into a keyspace in short steps.

use std::{collections::BTreeSet, io::BufRead};

use redoubt_base::Millis;
use redoubt_keyspace::{Intake, Keyspace, Repeated, Usage};
use redoubt_values::{Limits, stream::NodeLimits};

use super::{
    error::{Cause, LoadError, Result},
    read::{Allowance, Event, Notes, Records, RoomCheck, ValueReader},
};

/// A step ends once it has read or decompressed this many bytes. A single string is never split.
const STEP_BYTES: u64 = 1 << 20;
/// A database's declared size is believed once one in this many of its keys has come. So a false one can claim only
/// a bounded multiple of the memory that real keys take, and a true one has few keys to rehash.
const TRUST_RATIO: u64 = 64;
/// About the most that a database's table takes for each key.
const TABLE_BYTES_PER_KEY: usize = 16;

#[derive(Clone, Copy)]
pub struct LoadOptions {
    pub limits: Limits,
    pub stream_nodes: NodeLimits,
    pub now: Millis,
    pub drop_expired: bool,
    pub verify_checksum: bool,
    /// Whether a key replaces an earlier one of its name. Otherwise that is an error.
    pub allow_duplicates: bool,
    /// Whether a file of an unknown, later version is read as far as it can be.
    pub tries_later_versions: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Some keys were loaded, or a part of one.
    Keys,
    /// The source of a function library.
    Library(Vec<u8>),
    Aux(Vec<u8>, Vec<u8>),
    End,
}

pub type KeyFilter = Box<dyn Fn(&[u8]) -> bool + Send>;

/// What a database's table has yet to be sized for.
struct SizeHint {
    db: usize,
    keys: u64,
    loaded_before: u64,
}

/// It consumes exactly the RDB's bytes, so an AOF's commands may follow in the same input. After an error the keyspace
/// is sound, and holds a part of the file.
pub struct Loader<R> {
    records: Records<R>,
    options: LoadOptions,
    db: usize,
    hint: Option<SizeHint>,
    is_wanted: Option<KeyFilter>,
    loaded: u64,
    expired: u64,
}

impl<R: BufRead> Loader<R> {
    pub fn new(input: R, options: LoadOptions) -> Self {
        let values = ValueReader::new(options.limits, options.stream_nodes);
        let mut records = Records::new(input, values, options.verify_checksum);
        records.tries_later_versions = options.tries_later_versions;
        Self { records, options, db: 0, hint: None, is_wanted: None, loaded: 0, expired: 0 }
    }

    /// Reads at most `max_keys` keys.
    pub fn step(&mut self, keyspace: &mut Keyspace, max_keys: usize) -> std::result::Result<Step, LoadError> {
        self.records.input.allowance.ask(STEP_BYTES as usize).map_err(|cause| self.records.locate(cause))?;
        if let Some(hint) = self.due_hint() {
            keyspace.reserve(hint.db, hint.keys.saturating_sub(self.loaded - hint.loaded_before) as usize);
            self.hint = None;
        }
        let usage = keyspace.options.usage;
        let mut intake = keyspace.intake(self.db, self.options.now, self.options.allow_duplicates);
        let event = self.load_keys(&mut intake, usage, max_keys);
        intake.finish().map_err(|Repeated { key, origin }| LoadError {
            offset: origin,
            key: Some(key),
            cause: Cause::Damaged("the key appears twice"),
        })?;
        event.and_then(|event| self.follow(event, keyspace)).map_err(|cause| self.records.locate(cause))
    }

    /// Overrides [`LoadOptions::drop_expired`] for the keys still to come.
    pub fn keep_expired(&mut self) {
        self.options.drop_expired = false;
    }

    /// Has `check` allow each step, and each large allocation in it. A refusal fails the load.
    pub fn check_room_with(&mut self, check: RoomCheck) {
        self.records.input.allowance = Allowance::Check(check);
    }

    /// What the next step may allocate for tables that grow. It does not ask for that, since most steps grow none.
    pub fn table_growth_bytes(&self) -> usize {
        let hinted_keys = self.due_hint().map_or(0, |hint| hint.keys as usize);
        hinted_keys * TABLE_BYTES_PER_KEY + self.records.values.table_growth_bytes()
    }

    fn due_hint(&self) -> Option<&SizeHint> {
        self.hint.as_ref().filter(|hint| self.loaded - hint.loaded_before >= hint.keys / TRUST_RATIO)
    }

    /// Leaves out the other keys.
    pub fn keep_only(&mut self, is_wanted: KeyFilter) {
        self.is_wanted = Some(is_wanted);
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.records.input.offset()
    }

    pub fn loaded(&self) -> u64 {
        self.loaded
    }

    /// How many keys were left out because they had expired.
    pub fn expired(&self) -> u64 {
        self.expired
    }

    /// The modules whose own records, which belong to no key, have been passed over.
    pub fn skipped_modules(&self) -> &BTreeSet<String> {
        &self.records.skipped_modules
    }

    /// Returns the event that ended the run of keys.
    fn load_keys(&mut self, intake: &mut Intake, usage: Usage, max_keys: usize) -> Result<Event> {
        let (until, LoadOptions { now, drop_expired, .. }) = (self.records.input.work() + STEP_BYTES, self.options);
        for _ in 0..max_keys.max(1) {
            match self.records.next(until)? {
                Event::Value(None, _) => {}
                Event::Value(..) if self.is_wanted.as_ref().is_some_and(|is_wanted| !is_wanted(&self.records.key)) => {}
                Event::Value(_, Notes { deadline: Some(at), .. }) if drop_expired && at < now => self.expired += 1,
                Event::Value(Some(value), notes) => {
                    let Records { key, values, input, .. } = &mut self.records;
                    let usage = usage.restored(notes.idle_seconds, notes.frequency, now);
                    values.buffer = intake.add(key, value, notes.deadline, usage, input.offset());
                    self.loaded += 1;
                }
                other => return Ok(other),
            }
        }
        Ok(Event::Pause)
    }

    fn follow(&mut self, event: Event, keyspace: &mut Keyspace) -> Result<Step> {
        let databases = keyspace.databases();
        match event {
            Event::Value(..) | Event::Pause => {}
            Event::Select(number) if number < databases as u64 => self.db = number as usize,
            Event::Select(number) => return Err(Cause::NoSuchDatabase { number, databases }),
            Event::Size(_) if self.is_wanted.is_some() => {}
            // Sizing rehashes the keys that are there, so a hint for fewer than those is not worth it.
            Event::Size(keys) if keys <= keyspace.summary(self.db, 0).keys as u64 => {}
            Event::Size(keys) => self.hint = Some(SizeHint { db: self.db, keys, loaded_before: self.loaded }),
            Event::Library(source) => return Ok(Step::Library(source)),
            Event::Aux(name, value) => return Ok(Step::Aux(name, value)),
            Event::End => {
                self.hint = None;
                keyspace.release_reserved();
                return Ok(Step::End);
            }
        }
        Ok(Step::Keys)
    }
}
