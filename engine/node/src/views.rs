//! Views of a node, each for one job that takes several of its parts. The compiler keeps the job to those.
//!
//! Work on one part is a method of that part. A view can lend a narrower one, and none can run a command: only
//! [`Node`]'s own methods do that, and join the jobs into a turn.

use crate::Node;

/// The type of a part.
macro_rules! part {
    (acl) => { crate::acl::Acl };
    (clock) => { crate::clock::Clock };
    (cluster) => { crate::cluster::Clustering };
    (config) => { crate::config::Config };
    (journal) => { crate::journal::Journal };
    (keyspace) => { redoubt_keyspace::Keyspace };
    (latency) => { crate::report::Latency };
    (links) => { crate::links::Links };
    (log) => { redoubt_commands::Log };
    (member) => { crate::member::Member };
    (memory) => { crate::memory::Memory };
    (monitors) => { crate::report::Monitors };
    (pause) => { crate::pause::Pause };
    (persistence) => { crate::persistence::Persistence };
    (proxies) => { crate::proxied::Proxies };
    (pubsub) => { crate::pubsub::PubSub };
    (replication) => { crate::replication::Replication };
    (run_id) => { String };
    (scripting) => { crate::scripting::Scripting };
    (sentinel) => { Option<Box<crate::sentinel::Watcher>> };
    (sessions) => { crate::Sessions };
    (started) => { redoubt_base::Millis };
    (stats) => { crate::report::Stats };
    (stopped) => { bool };
    (stopping) => { Option<crate::admin::Stopping> };
    (tracking) => { crate::tracking::Tracking };
    (waiters) => { crate::blocking::Waiters };
    (watches) => { crate::transaction::Watches };
}

/// Declares a view, and gives each owner the method that lends it.
macro_rules! view {
    ($(#[$doc:meta])* $name:ident, lent as $lend:ident by $($owner:ty),+; changes $changed:tt reads $read:tt) => {
        view!(@declare $(#[$doc])* $name $changed $read);
        $(view!(@lend $owner, $lend, $name $changed $read);)+
    };
    (@declare $(#[$doc:meta])* $name:ident ($($changed:ident),*) ($($read:ident),*)) => {
        $(#[$doc])*
        pub struct $name<'a> {
            $(pub $changed: &'a mut part!($changed),)*
            $(pub $read: &'a part!($read),)*
        }
    };
    (@lend $owner:ty, $lend:ident, $name:ident () ($($read:ident),*)) => {
        impl $owner {
            pub(crate) fn $lend(&self) -> $name<'_> {
                $name { $($read: &self.$read,)* }
            }
        }
    };
    (@lend $owner:ty, $lend:ident, $name:ident ($($changed:ident),*) ($($read:ident),*)) => {
        impl $owner {
            #[inline]
            pub(crate) fn $lend(&mut self) -> $name<'_> {
                $name { $($changed: &mut self.$changed,)* $($read: &self.$read,)* }
            }
        }
    };
}

view! {
    /// How far clients' writes have come.
    Acks, lent as acks by Waits<'_>;
    changes ()
    reads (config, persistence, replication, sessions)
}

view! {
    /// Carries the cluster's messages.
    Bus, lent as bus by Node;
    changes (cluster, links, sessions)
    reads (config)
}

view! {
    /// Whether it is firmly its shard's master.
    Standing, lent as standing by Node, Exporter<'_>;
    changes ()
    reads (cluster, member, replication, stopping)
}

view! {
    /// Speaks to the other members of the shard.
    Shard, lent as shard by Node, Delegate<'_>;
    changes (links, member)
    reads (clock, config, replication)
}

view! {
    /// Keeps the member's record on disk.
    Registrar, lent as registrar by Node, Delegate<'_>;
    changes (clock, member, persistence)
    reads (config, journal, replication)
}

view! {
    /// Decides whether keys may be served here.
    Router, lent as router by Node;
    changes ()
    reads (clock, cluster, keyspace, member, replication, sessions)
}

view! {
    /// Starts a snapshot, with all that its file says of the server.
    Dumper, lent as dumper by Feeder<'_>, Saver<'_>, Scribe<'_>;
    changes (keyspace)
    reads (clock, config, journal, memory, replication, scripting)
}

view! {
    /// Runs the sentinel's state machine.
    Sentry, lent as sentry by Node;
    changes (clock, links, sentinel, sessions)
    reads (acl, config, pubsub)
}

view! {
    /// What a client can have set up, for when it leaves or is sent away.
    Clients, lent as clients by Node, Roles<'_>, Waits<'_>;
    changes (monitors, proxies, pubsub, sessions, tracking, waiters, watches)
    reads (clock)
}

view! {
    /// Writes the RDB file.
    Saver, lent as saver by Node;
    changes (clock, keyspace, persistence)
    reads (config, journal, memory, replication, scripting)
}

view! {
    /// Who must hear of changes to the keyspace.
    Audience, lent as audience by Node, Roles<'_>, Scribe<'_>;
    changes (journal, keyspace, log)
    reads (cluster, config, persistence, replication, tracking, waiters, watches)
}

view! {
    /// Sends slots to another node.
    Exporter, lent as exporter by Node;
    changes (clock, cluster, journal, keyspace, links, replication)
    reads (config, member, scripting, stopping)
}

view! {
    /// Sends replicas the data and the stream.
    Feeder, lent as feeder by Node;
    changes (journal, keyspace, replication, sessions, stats)
    reads (clock, config, memory, pause, scripting)
}

view! {
    /// Reports a member's state.
    Witness, lent as witness by Node, Delegate<'_>;
    changes ()
    reads (clock, config, journal, keyspace, member, persistence, replication, run_id, started, stopping)
}

view! {
    /// Passes changes to the keyspace on.
    Courier, lent as courier by Node;
    changes (cluster, journal, keyspace, persistence, replication, sessions, tracking, waiters, watches)
    reads (clock, config, pubsub)
}

view! {
    /// Ends clients' waits without running a command.
    Waits, lent as waits by Node, Delegate<'_>, Roles<'_>;
    changes (monitors, persistence, proxies, pubsub, replication, sessions, stats, tracking, waiters, watches)
    reads (clock, config, journal)
}

view! {
    /// Writes and rewrites the AOF.
    Scribe, lent as scribe by Node;
    changes (clock, journal, keyspace, latency, log, member, persistence, sessions)
    reads (cluster, config, memory, replication, scripting, stopped, tracking, waiters, watches)
}

view! {
    /// Makes the server a master or a replica, and works out what that allows.
    Roles, lent as roles by Node, Delegate<'_>;
    changes (config, journal, keyspace, links, log, member, monitors, pause, persistence, proxies, pubsub, replication,
        sessions, stats, tracking, waiters, watches)
    reads (clock, cluster)
}

view! {
    /// Takes a member's part in heartbeats, elections and switchovers.
    Delegate, lent as delegate by Node;
    changes (clock, cluster, config, journal, keyspace, links, log, member, monitors, pause, persistence, proxies,
        pubsub, replication, sessions, stats, tracking, waiters, watches)
    reads (run_id, scripting, started, stopping)
}
