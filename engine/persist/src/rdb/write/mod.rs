//! Writes an RDB: its header, each key with what is known of it, and its end.

mod output;
mod stream;
mod value;

use std::io::{self, Write};

pub use output::Output;
use redoubt_base::Millis;
use redoubt_keyspace::{Record, Usage};
use redoubt_values::FrozenRef;
pub use value::ValueWriter;

use super::codes::{WRITTEN_VERSION, opcode};
use crate::{Gauge, Preface};

pub struct RdbFile<W> {
    out: Output<W>,
    values: ValueWriter,
    compress: bool,
    db: Option<usize>,
    /// Of the databases that have had no record yet.
    sizes: Vec<(usize, usize, usize)>,
    created: Millis,
    usage: Option<Usage>,
}

impl<W: Write> RdbFile<W> {
    pub fn new(out: W, compress: bool, checksum: bool, preface: Preface) -> Self {
        let Preface { created, aux, libraries, sizes, usage } = preface;
        let mut out = Output::new(out, compress, checksum);
        out.sink.put(format!("REDIS{WRITTEN_VERSION:04}").as_bytes());
        for (name, value) in aux {
            out.sink.byte(opcode::AUX);
            out.string(name.as_bytes());
            out.string(value.as_bytes());
        }
        libraries.iter().for_each(|source| out.library(source));
        Self { out, values: ValueWriter::default(), compress, db: None, sizes, created, usage }
    }

    pub fn count_in(&mut self, gauge: &Gauge) {
        self.out.count_in(gauge);
    }

    #[inline]
    pub fn record(&mut self, record: Record<FrozenRef>, hurry: bool) -> io::Result<()> {
        if self.db != Some(record.db) {
            self.select(record.db);
        }
        let out = &mut self.out;
        out.compress = self.compress && !hurry;
        if let Some(deadline) = record.deadline {
            out.sink.byte(opcode::DEADLINE_MILLIS);
            out.sink.put(&deadline.to_le_bytes());
        }
        match self.usage {
            None => {}
            Some(Usage::Recency) => {
                out.sink.byte(opcode::IDLE);
                out.length(Usage::idle_millis(record.usage, self.created) as u64 / 1000);
            }
            Some(counted) => out.sink.put(&[opcode::FREQUENCY, counted.frequency(record.usage, self.created)]),
        }
        self.values.write(out, Some(record.key), record.value);
        out.sink.check()
    }

    fn select(&mut self, db: usize) {
        self.db = Some(db);
        self.out.sink.byte(opcode::SELECT_DB);
        self.out.count(db);
        if let Some(index) = self.sizes.iter().position(|(number, ..)| *number == db) {
            let (_, keys, expiring) = self.sizes.remove(index);
            self.out.sink.byte(opcode::RESIZE_DB);
            self.out.count(keys);
            self.out.count(expiring);
        }
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.out.sink.byte(opcode::END);
        self.out.sink.put_checksum();
        self.out.sink.finish()
    }
}
