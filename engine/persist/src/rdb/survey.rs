//! Checks an RDB without loading it. It holds one value at a time, so it cannot see that a key appears twice.

use std::{collections::BTreeSet, io::BufRead};

use super::{
    LoadError,
    read::{Event, Records, ValueReader},
};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Survey {
    pub version: u16,
    pub bytes: u64,
    pub keys: u64,
    pub expiring: u64,
    pub libraries: u64,
    pub highest_db: u64,
    /// False if the file was written without a checksum.
    pub is_verified: bool,
    /// The modules whose own records a load passes over.
    pub skipped_modules: BTreeSet<String>,
}

/// Consumes exactly the RDB's bytes.
pub fn survey(input: impl BufRead) -> Result<Survey, LoadError> {
    let mut records = Records::new(input, ValueReader::new(Default::default(), Default::default()), true);
    let mut found = Survey::default();
    loop {
        match records.next(u64::MAX).map_err(|cause| records.locate(cause))? {
            Event::Value(Some(_), notes) => {
                found.keys += 1;
                found.expiring += u64::from(notes.deadline.is_some());
            }
            Event::Select(db) => found.highest_db = found.highest_db.max(db),
            Event::Library(_) => found.libraries += 1,
            Event::End => {
                let Records { version, is_verified, skipped_modules, input, .. } = records;
                return Ok(Survey { version, is_verified, skipped_modules, bytes: input.offset(), ..found });
            }
            Event::Value(None, _) | Event::Pause | Event::Size(_) | Event::Aux(..) => {}
        }
    }
}
