//! The collections that have outgrown their packed form, and their snapshots.

use crate::Kind;

/// Each variant is boxed, to keep a [`crate::Value`] small.
#[derive(Clone)]
pub enum Large {}

/// The elements of a [`Large`] at one instant. It can be sent to another thread.
pub enum Frozen {}

impl Large {
    pub fn kind(&self) -> Kind {
        match *self {}
    }

    /// The name that OBJECT ENCODING gives.
    pub fn encoding(&self) -> &'static str {
        match *self {}
    }

    /// Copies a pointer for each chunk, and no element.
    pub fn freeze(&self) -> Frozen {
        match *self {}
    }

    /// The heap bytes that it owns. Takes at most a step for each chunk.
    pub fn allocated_bytes(&self) -> usize {
        match *self {}
    }

    /// How many elements it holds.
    pub fn count(&self) -> usize {
        match *self {}
    }
}

/// The name that OBJECT ENCODING gives to a packed collection.
pub fn packed_encoding(_kind: Kind, _bytes: &[u8]) -> &'static str {
    "listpack"
}
