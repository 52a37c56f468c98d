//! The commands that read and write keys, one module a family with its table rows beside its handlers.
//!
//! A handler is a plain function of a [`Context`]. It knows no client, socket or clock, so clients, transactions,
//! scripts and replay all call the same one.

pub mod args;
mod bitmap;
mod bloom;
mod collection;
mod context;
mod digest;
mod error;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod log;
pub mod room;
pub mod scan;
mod set;
mod settings;
mod sort;
mod sorted_set;
mod stream;
mod string;
pub mod table;

pub use context::{Block, Context};
pub use digest::Digest;
pub use error::{Error, Result};
pub use generic::encoding;
pub use log::Log;
pub use settings::Settings;

/// When it fails, whatever it wrote to the reply is taken back and the error sent instead.
pub type Handler = fn(&mut Context) -> Result;

pub type Row = table::Row<Handler>;

/// Every command of this crate.
pub fn rows() -> Vec<Row> {
    let mut rows = Vec::new();
    rows.extend(generic::rows());
    rows.extend(string::rows());
    rows.extend(list::rows());
    rows.extend(hash::rows());
    rows.extend(set::rows());
    rows.extend(sorted_set::rows());
    rows.extend(geo::rows());
    rows.extend(sort::rows());
    rows.extend(stream::rows());
    rows.extend(bitmap::rows());
    rows.extend(hyperloglog::rows());
    rows.extend(bloom::rows());
    rows
}

/// What every family needs.
mod prelude {
    pub use redoubt_keyspace::{Class, Event};

    pub use crate::{Context, Error, Result, Row, args::Arg, room, table::names::*};
}
