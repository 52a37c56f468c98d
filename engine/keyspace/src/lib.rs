//! The databases, and what happens to keys whatever their type: expiry, eviction, snapshots and effects.
//! It knows no command, client or clock; the time is always a parameter.
//!
//! Commands work through a [`View`], whose every write preserves the old entry for running snapshots and records
//! an [`Effect`].

mod cell;
mod db;
mod disposal;
mod edit;
mod effects;
mod eviction;
mod index;
mod intake;
mod keyspace;
mod pages;
mod slab;
mod slots;
mod snapshot;
mod store;
mod upkeep;
mod usage;
mod view;
mod window;
mod write;

pub use disposal::{Garbage, LazyFree};
pub use edit::Edit;
pub use effects::{Class, Effect, Effects, Event};
pub use eviction::{Policy, Ranking};
pub use intake::{Intake, Repeated};
pub use keyspace::{DbSummary, KeyHint, Keyspace, Options, Stats};
pub use slots::SlotCursor;
pub use snapshot::{Batch, MAX_SNAPSHOTS, Record, Snapshot, TooManySnapshots};
pub use store::{Entry, Item};
pub use upkeep::Relocation;
pub use usage::Usage;
pub use view::{Expiry, View, WrongType};
pub use window::Window;
pub use write::Deadline;
