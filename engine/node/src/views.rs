//! Narrow views of a node, each for one job that takes several of its parts. The compiler keeps the job to those.
//!
//! Work on one part is a method of that part. [`Node`]'s own methods are the ones that join several jobs.

use redoubt_keyspace::Keyspace;

use crate::{
    Node, Sessions,
    acl::Acl,
    admin::Stopping,
    blocking::Waiters,
    clock::Clock,
    cluster::Clustering,
    config::Config,
    journal::Journal,
    links::Links,
    member::Member,
    memory::Memory,
    pause::Pause,
    persistence::Persistence,
    proxied::Proxies,
    pubsub::PubSub,
    replication::Replication,
    report::{Monitors, Stats},
    scripting::Scripting,
    sentinel::Watcher,
    tracking::Tracking,
    transaction::Watches,
};

/// Declares a view, and gives each owner the method that lends it.
macro_rules! view {
    ($(#[$doc:meta])* $name:ident, lent as $lend:ident by $($owner:ty),+; changes $changed:tt reads $read:tt) => {
        view!(@declare $(#[$doc])* $name $changed $read);
        $(view!(@lend $owner, $lend, $name $changed $read);)+
    };
    (@declare $(#[$doc:meta])* $name:ident ($($changed:ident: $Changed:ty),*) ($($read:ident: $Read:ty),*)) => {
        $(#[$doc])*
        pub struct $name<'a> {
            $(pub $changed: &'a mut $Changed,)*
            $(pub $read: &'a $Read,)*
        }
    };
    (@lend $owner:ty, $lend:ident, $name:ident () ($($read:ident: $Read:ty),*)) => {
        impl $owner {
            pub(crate) fn $lend(&self) -> $name<'_> {
                $name { $($read: &self.$read,)* }
            }
        }
    };
    (@lend $owner:ty, $lend:ident, $name:ident ($($changed:ident: $Changed:ty),*) ($($read:ident: $Read:ty),*)) => {
        impl $owner {
            #[inline]
            pub(crate) fn $lend(&mut self) -> $name<'_> {
                $name { $($changed: &mut self.$changed,)* $($read: &self.$read,)* }
            }
        }
    };
}

view! {
    /// What a client can have set up, for when it leaves or is sent away.
    Clients, lent as clients by Node;
    changes (monitors: Monitors, proxies: Proxies, pubsub: PubSub, sessions: Sessions, tracking: Tracking,
        waiters: Waiters, watches: Watches)
    reads (clock: Clock)
}

view! {
    /// Carries the cluster's messages.
    Bus, lent as bus by Node;
    changes (cluster: Clustering, links: Links, sessions: Sessions)
    reads (config: Config)
}

view! {
    /// Decides whether keys may be served here.
    Router, lent as router by Node;
    changes ()
    reads (clock: Clock, cluster: Clustering, keyspace: Keyspace, member: Member, replication: Replication,
        sessions: Sessions)
}

view! {
    /// Sends slots to another node.
    Exporter, lent as exporter by Node;
    changes (clock: Clock, cluster: Clustering, journal: Journal, keyspace: Keyspace, links: Links,
        replication: Replication)
    reads (config: Config, member: Member, scripting: Scripting, stopping: Option<Stopping>)
}

view! {
    /// Whether it is firmly its shard's master.
    Standing, lent as standing by Node, Exporter<'_>;
    changes ()
    reads (cluster: Clustering, member: Member, replication: Replication, stopping: Option<Stopping>)
}

view! {
    /// Starts a snapshot, with all that its file says of the server.
    Dumper, lent as dumper by Node, Saver<'_>, Feeder<'_>;
    changes (keyspace: Keyspace, memory: Memory)
    reads (clock: Clock, config: Config, journal: Journal, replication: Replication, scripting: Scripting)
}

view! {
    /// Writes the RDB file.
    Saver, lent as saver by Node;
    changes (clock: Clock, keyspace: Keyspace, memory: Memory, persistence: Persistence)
    reads (config: Config, journal: Journal, replication: Replication, scripting: Scripting)
}

view! {
    /// Sends replicas the data and the stream.
    Feeder, lent as feeder by Node;
    changes (journal: Journal, keyspace: Keyspace, memory: Memory, replication: Replication, sessions: Sessions,
        stats: Stats)
    reads (clock: Clock, config: Config, pause: Pause, scripting: Scripting)
}

view! {
    /// Speaks to the other members of the shard.
    Shard, lent as shard by Node;
    changes (links: Links, member: Member)
    reads (clock: Clock, config: Config, replication: Replication)
}

view! {
    /// Keeps the member's record on disk.
    Registrar, lent as registrar by Node;
    changes (clock: Clock, member: Member)
    reads (config: Config)
}

view! {
    /// Runs the sentinel's state machine.
    Sentry, lent as sentry by Node;
    changes (clock: Clock, links: Links, sentinel: Option<Box<Watcher>>, sessions: Sessions)
    reads (acl: Acl, config: Config, pubsub: PubSub)
}
