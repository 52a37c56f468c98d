//! Reads an RDB record by record. It trusts nothing: memory grows only with the bytes that are really there.

mod collection;
mod compact;
mod input;
mod module;
mod stream;
mod value;

use std::{collections::BTreeSet, io::BufRead, task::Poll};

pub use input::{Allowance, Input, RoomCheck};
use redoubt_base::{Millis, number::parse_u64};
use redoubt_values::Value;
pub use value::ValueReader;

use super::{
    codes::{self, FIRST_SUMMED_VERSION, VALKEY_VERSION, opcode},
    error::{Cause, LoadError, Result},
};

/// How many modules are remembered by name.
const MAX_NAMED_MODULES: usize = 32;

/// What the records before a key say about it.
#[derive(Clone, Copy, Default)]
pub struct Notes {
    pub deadline: Option<Millis>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

pub enum Event {
    /// Of [`Records::key`]. It is none if it is an empty collection.
    Value(Option<Value>, Notes),
    /// The work ran out.
    Pause,
    Select(u64),
    /// How many keys the database is said to have.
    Size(u64),
    Library(Vec<u8>),
    Aux(Vec<u8>, Vec<u8>),
    End,
}

#[derive(Clone, Copy)]
enum Place {
    Start,
    BetweenKeys,
    /// In a value of this type.
    InValue(u8),
    End,
}

pub struct Records<R> {
    pub input: Input<R>,
    pub values: ValueReader,
    pub key: Vec<u8>,
    pub version: u16,
    /// Whether the file had a checksum that was compared.
    pub is_verified: bool,
    pub tries_later_versions: bool,
    pub skipped_modules: BTreeSet<String>,
    notes: Notes,
    place: Place,
}

impl<R: BufRead> Records<R> {
    pub fn new(source: R, values: ValueReader, verify_checksum: bool) -> Self {
        Self {
            input: Input::new(source, verify_checksum),
            values,
            key: Vec::new(),
            version: 0,
            is_verified: false,
            tries_later_versions: false,
            skipped_modules: BTreeSet::new(),
            notes: Notes::default(),
            place: Place::Start,
        }
    }

    /// Reads up to the next event, or until the input's work reaches `until`.
    #[inline]
    pub fn next(&mut self, until: u64) -> Result<Event> {
        while self.input.work() < until {
            match self.place {
                Place::Start => self.read_header()?,
                Place::BetweenKeys => match self.input.byte()? {
                    code @ ..opcode::EXTENSION => {
                        self.input.string(&mut self.key)?;
                        self.input.allowance.ask(self.key.len())?;
                        self.place = Place::InValue(code);
                    }
                    opcode::DEADLINE_MILLIS => self.notes.deadline = Some(self.input.millis()?),
                    opcode::IDLE => self.notes.idle_seconds = Some(self.input.length()?),
                    opcode::FREQUENCY => self.notes.frequency = Some(self.input.byte()?),
                    code => match self.read_rare(code)? {
                        Some(event) => return Ok(event),
                        None => continue,
                    },
                },
                Place::InValue(code) => {
                    if let Poll::Ready(value) = self.values.read(&mut self.input, code, until)? {
                        self.place = Place::BetweenKeys;
                        return Ok(Event::Value(value, std::mem::take(&mut self.notes)));
                    }
                }
                Place::End => return Ok(Event::End),
            }
        }
        Ok(Event::Pause)
    }

    /// Adds where the reading stands.
    pub fn locate(&self, cause: Cause) -> LoadError {
        let key = matches!(self.place, Place::InValue(_)).then(|| self.key.clone());
        LoadError { offset: self.input.offset(), key, cause }
    }

    #[cold]
    fn read_header(&mut self) -> Result {
        let header = self.input.array::<9>()?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let version = digits.and_then(parse_u64).ok_or(Cause::Damaged("it does not start as an RDB file does"))? as u16;
        if version == 0 || !(codes::is_readable(version) || self.tries_later_versions) {
            return Err(Cause::Unsupported(format!("RDB version {version}")));
        }
        (self.version, self.place) = (version, Place::BetweenKeys);
        Ok(())
    }

    #[cold]
    fn read_rare(&mut self, code: u8) -> Result<Option<Event>> {
        let input = &mut self.input;
        let unsupported = |what: &str| Err(Cause::Unsupported(what.into()));
        Ok(Some(match code {
            opcode::SELECT_DB => Event::Select(input.length()?),
            opcode::RESIZE_DB => Event::Size((input.length()?, input.length()?).0),
            opcode::LIBRARY => Event::Library(input.owned_string()?),
            opcode::AUX => Event::Aux(input.owned_string()?, input.owned_string()?),
            opcode::END => self.read_end().map(|()| Event::End)?,
            opcode::DEADLINE_SECONDS => {
                self.notes.deadline = Some(Millis::from(i32::from_le_bytes(input.array()?)) * 1000);
                return Ok(None);
            }
            opcode::SLOT_INFO => {
                let (_slot, _keys, _expiring) = (input.length()?, input.length()?, input.length()?);
                return Ok(None);
            }
            opcode::MODULE_AUX => {
                let name = module::skip_aux(input)?;
                if self.skipped_modules.len() < MAX_NAMED_MODULES {
                    self.skipped_modules.insert(name);
                }
                return Ok(None);
            }
            opcode::PRERELEASE_LIBRARY => return unsupported("functions from a release candidate of Redis 7.0"),
            _ if self.version >= VALKEY_VERSION => return unsupported("a slot migration in progress"),
            _ => return unsupported("a module's metadata for a key"),
        }))
    }

    /// A checksum of zero means that none was computed.
    fn read_end(&mut self) -> Result {
        let computed = self.input.take_checksum();
        let stored = if self.version >= FIRST_SUMMED_VERSION { u64::from_le_bytes(self.input.array()?) } else { 0 };
        self.input.settle();
        match computed.filter(|_| stored != 0) {
            Some(computed) if computed != stored => return Err(Cause::Checksum { stored, computed }),
            compared => self.is_verified = compared.is_some(),
        }
        self.place = Place::End;
        Ok(())
    }
}
