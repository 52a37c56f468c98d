//! Replication and promotion as state machines. It knows no key, command or connection; the time is a parameter.
//!
//! `docs/failover-design.md` has the rules that [`Lease`] and [`Election`] keep.

mod backlog;
mod election;
mod history;
mod lease;
mod record;
mod status;
mod transfer;
mod verdict;

pub use backlog::Backlog;
pub use election::{Call, Election, Failure};
pub use history::{Epoch, History, Position, ReplId};
pub use lease::{Grant, Lease};
pub use record::Record;
pub use status::{LinkState, Role, Status};
pub use transfer::{Received, Transfer};
pub use verdict::Ballot;

/// The longest name of a member or a grantor, in bytes, and the most of either that a shard has.
pub const MAX_NAME_BYTES: usize = 262;
pub const MAX_MEMBERS: usize = 256;

/// The host and the port in a member's name.
pub fn split_name(name: &str) -> Option<(&str, u16)> {
    let (host, port) = name.rsplit_once(':')?;
    let is_sound = !host.is_empty() && name.len() <= MAX_NAME_BYTES && name.bytes().all(|byte| byte.is_ascii_graphic());
    Some((host, port.parse().ok()?)).filter(|_| is_sound)
}
