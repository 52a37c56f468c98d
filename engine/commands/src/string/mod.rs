//! Strings.

mod basic;
mod counter;
mod lcs;
mod set;

use redoubt_keyspace::Entry;
use redoubt_resp::Reply;
use redoubt_values::Text;

use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    family(Group::String, [basic::rows(), counter::rows(), lcs::rows(), set::rows()].into_iter().flatten())
}

/// Replies with a key's whole string, or with a null if there is no key.
#[inline(always)]
fn reply_with(reply: &mut Reply, entry: Option<Entry>) -> Result {
    match entry.and_then(Entry::shared_string) {
        Some(shared) => reply.shared_bulk(shared),
        None => reply.bulk_or_null(entry.map(Entry::typed::<Text>).transpose()?),
    }
    Ok(())
}
