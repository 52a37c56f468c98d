//! Why an RDB or a payload cannot be read.

use std::{fmt, io};

use redoubt_base::{privacy::UserData, words};
use redoubt_values::stream::StreamDamage;

/// How much of a key a message shows, in bytes.
const SHOWN_KEY_BYTES: usize = 128;

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("it {0}")]
    NoRoom(redoubt_base::NoRoom),
    #[error("the data ends too soon")]
    Truncated,
    #[error("{0}")]
    Damaged(&'static str),
    #[error(transparent)]
    Stream(#[from] StreamDamage),
    #[error("the checksum is wrong: {stored:016x} is stored, and the data gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    /// It may be sound, but it holds something that Redoubt cannot.
    #[error("Redoubt cannot load {0}")]
    Unsupported(String),
    #[error("there is a database {number}, and `databases` is only {databases}")]
    NoSuchDatabase { number: u64, databases: usize },
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub type Result<T = ()> = std::result::Result<T, Cause>;

#[derive(Debug)]
pub struct LoadError {
    /// How far the reading had come.
    pub offset: u64,
    pub key: Option<Vec<u8>>,
    pub cause: Cause,
}

impl fmt::Display for LoadError {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "at offset {}", self.offset)?;
        if let Some(key) = &self.key {
            let cut = if key.len() > SHOWN_KEY_BYTES { "..." } else { "" };
            write!(out, ", in the key {}{cut}", UserData(words::quote(&key[..key.len().min(SHOWN_KEY_BYTES)])))?;
        }
        write!(out, ": {}", self.cause)
    }
}

impl std::error::Error for LoadError {}
