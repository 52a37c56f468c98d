//! Lists.

mod ends;
mod inside;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(Group::List, [ends::rows(), inside::rows()].into_iter().flatten())
}
