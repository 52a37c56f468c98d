//! Turns a snapshot's batches into a file.

use std::io::{self, Write};

use redoubt_base::Millis;
use redoubt_keyspace::{Batch, Usage};

use crate::{Gauge, aof::base::CommandFile, rdb::write::RdbFile};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Rdb {
        compress: bool,
        checksum: bool,
    },
    /// The base of an AOF, without the RDB preamble.
    Commands,
}

/// What a file holds beside its keys. [`Format::Commands`] has a place for the libraries only.
#[derive(Default)]
pub struct Preface {
    /// The instant of the snapshot, from which idle times count back.
    pub created: Millis,
    pub aux: Vec<(&'static str, String)>,
    /// The source of each function library.
    pub libraries: Vec<Vec<u8>>,
    /// A database's number, how many keys it has, and how many of them expire.
    pub sizes: Vec<(usize, usize, usize)>,
    /// If given, each key's idle time or frequency is saved with it.
    pub usage: Option<Usage>,
}

/// It does its own buffering. It copies no more of a value than one part: a packed collection, or a node of a list or
/// a stream.
pub struct Encoder<W>(File<W>);

enum File<W> {
    Rdb(Box<RdbFile<W>>),
    Commands(Box<CommandFile<W>>),
}

impl<W: Write> Encoder<W> {
    pub fn new(out: W, format: Format, preface: Preface) -> Self {
        Self(match format {
            Format::Rdb { compress, checksum } => File::Rdb(RdbFile::new(out, compress, checksum, preface).into()),
            Format::Commands => File::Commands(CommandFile::new(out, &preface.libraries).into()),
        })
    }

    /// From now on, `gauge` has the size of its buffers.
    pub fn count_in(&mut self, gauge: &Gauge) {
        match &mut self.0 {
            File::Rdb(file) => file.count_in(gauge),
            File::Commands(file) => file.count_in(gauge),
        }
    }

    /// Records may come in any order of databases. `hurry` skips compression, which is most of the work.
    pub fn write(&mut self, batch: Batch, hurry: bool) -> io::Result<()> {
        match &mut self.0 {
            File::Rdb(file) => batch.drain(|record| file.record(record, hurry)),
            File::Commands(file) => batch.drain(|record| file.record(record)),
        }
    }

    pub fn finish(self) -> io::Result<W> {
        match self.0 {
            File::Rdb(file) => file.finish(),
            File::Commands(file) => file.finish(),
        }
    }
}
