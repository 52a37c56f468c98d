//! One server, as a state machine: bytes and time go in, and bytes and deadlines come out.
//!
//! [`Node`] owns the parts and wires them together. It opens no socket or file and reads no clock; what it needs of
//! the machine it asks of a [`Host`].

mod acl;
mod admin;
mod admission;
mod blocking;
mod bootstrap;
mod call;
mod client;
mod clock;
mod cluster;
pub mod config;
mod cron;
mod deliver;
mod disk;
mod host;
mod journal;
mod key_map;
mod links;
mod member;
mod memory;
mod migrate;
mod node;
mod notify;
mod pause;
mod payload;
mod persistence;
mod proxied;
mod pubsub;
mod replication;
mod report;
mod scripting;
mod sentinel;
mod serve;
mod session;
mod spool;
mod subscriptions;
mod table;
mod tracking;
mod transaction;
mod turn;
mod views;

pub use admin::Signal;
pub use disk::{Disk, DiskFile};
pub use host::{Heap, Host, Job, Lane, Lookup, Process, lock};
pub use node::Node;
pub use report::reference;
pub use session::{Peer, Sessions, Slot};

/// What a proxy shares with a server: the commands, the words of pub/sub, and how links find a server and log in.
pub mod shared {
    pub use redoubt_replication::split_name;

    pub use crate::{
        acl::{NO_AUTH, WRONG_PASSWORD},
        client::{Hello, label},
        cluster::{CROSS_SLOT, keys_of},
        links::{Addresses, Greeting, Login, Target, proof},
        member::identity::{locations, nonce},
        memory::LARGE_REQUEST_BYTES,
        node::{CONNECTIONS_WITHOUT_ROOM, NO_ROOM_FOR_CLIENT, PROTECTED_MODE},
        pubsub::{allowed_while_subscribed, not_while_subscribed},
        report::metrics::Page,
        scripting::debugger::{DebuggerGuard, answer_script_debug, asks_for_debugger},
        subscriptions::{Kind, Listeners, Subscriptions},
        table::{Command, Names, all as all_commands},
        transaction::Transaction,
    };
}

/// What every module with commands needs.
mod prelude {
    pub use redoubt_commands::{Error, Result, args::Arg, table::names::*};
    pub use redoubt_resp::Reply;

    pub use crate::{
        Host, Node,
        call::{Call, Origin},
        session::{Session, Sessions, Slot, State},
        table::{Command, Row},
    };
}
