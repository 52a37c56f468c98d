//! Strings.

mod basic;
mod counter;
mod lcs;
mod set;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(Group::String, [basic::rows(), counter::rows(), lcs::rows(), set::rows()].into_iter().flatten())
}
