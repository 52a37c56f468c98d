//! Everything that a handler may touch. The fields are separate so that it can hold a value while it writes a reply.

use std::ops::Range;

use redoubt_base::{Millis, Room};
use redoubt_keyspace::View;
use redoubt_resp::Reply;
use redoubt_values::Kind;

use crate::{Log, Settings};

pub struct Context<'a> {
    pub db: View<'a>,
    /// The command's name, then its arguments, in a number that its arity allows.
    pub args: &'a [&'a [u8]],
    pub reply: &'a mut Reply,
    pub log: &'a mut Log,
    pub settings: &'a Settings,
    pub room: Room,
    /// Whether the caller may read every key, as it must for a command that derives key names from data.
    pub may_read_any_key: bool,
    /// Whether a script is the caller, and so must get answers that do not depend on a set's hidden order.
    pub in_script: bool,
    /// False in a transaction or script, where a blocking command answers at once.
    pub may_block: bool,
    /// Set in place of a reply, and only if `may_block`, to wait for keys.
    pub block: Option<Block>,
}

/// A request to run the command again when one of its keys may serve it. If the deadline comes first, the caller
/// gets a null array. Later runs that block again keep the first deadline.
#[derive(Debug, PartialEq, Eq)]
pub struct Block {
    /// The positions of the keys among the arguments.
    pub keys: Range<usize>,
    /// A key wakes the caller when it changes and then holds this type.
    pub kind: Kind,
    /// It also does when it is deleted or changes type.
    pub wake_when_gone: bool,
    pub deadline: Option<Millis>,
    /// Arguments to replace, by position, for the later runs.
    pub replacements: Vec<(usize, Vec<u8>)>,
}

impl Block {
    pub fn on(keys: Range<usize>, kind: Kind, deadline: Option<Millis>) -> Self {
        Self { keys, kind, wake_when_gone: false, deadline, replacements: Vec::new() }
    }
}
