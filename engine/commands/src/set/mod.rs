//! Sets.

mod algebra;
mod members;

use redoubt_resp::Reply;
use redoubt_values::{Members, SetRef};

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(Group::Set, [members::rows(), algebra::rows()].into_iter().flatten())
}

fn write_set(reply: &mut Reply, set: SetRef) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}
