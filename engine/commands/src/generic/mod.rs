//! Commands on keys of any type, and on whole databases.

mod databases;
mod expire;
mod keys;
mod object;

pub use expire::{TimeForm, expire_at};
pub use object::encoding;

use crate::prelude::*;

pub fn rows() -> impl Iterator<Item = Row> {
    let on_keys = family(Group::Generic, [expire::rows(), keys::rows(), object::rows()].into_iter().flatten());
    on_keys.into_iter().chain(databases::rows())
}
