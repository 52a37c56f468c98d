//! One node's part in a cluster, as a state machine: messages and time go in, and [`Action`]s come out. It knows no
//! key, client or connection.
//!
//! `docs/cluster-design.md` has the rules.

mod admin;
mod bus;
mod campaign;
mod card;
mod doubt;
mod file;
mod gossip;
mod map;
mod message;
mod roles;
mod roster;
mod route;
mod state;
mod view;
mod voting;

pub use admin::{Failover, SlotChange};
pub use bus::{Link, Peer, Traffic};
pub use campaign::Outcome;
pub use card::{Card, Epoch, Id, MAX_GIVEN_NUMBER, Role, is_word};
pub use map::Claims;
pub use roster::{Authority, Roster};
pub use route::{Access, Route};
pub use state::{Action, Cluster, Facts, Open, Saving, Settings};
pub use view::Shard;

/// The most nodes that one node knows.
pub const MAX_NODES: usize = 2048;
