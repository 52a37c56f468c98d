//! The rows of CLUSTER, and of the commands by which a client says how it wants to be routed.

use redoubt_commands::table::Flags;

use super::{admin, bus, census, import, migrations, report, status};
use crate::{prelude::*, table::NodeHandler};

const DISABLED: Error = Error::fixed("ERR This instance has cluster support disabled");

const READS: Flags = STALE;
const LOADED: Flags = STALE.union(LOADING);
const CHANGES: Flags = ADMIN.union(STALE).union(NO_ASYNC_LOADING);
const INTERNAL: Flags = ADMIN.union(STALE).union(NOSCRIPT).union(NO_MULTI);
const ANYTIME: Flags = INTERNAL.union(LOADING).union(ALLOW_BUSY);
const VARYING: &str = "bumpepoch count-failure-reports getkeysinslot info links myshardid nodes replicas shards slaves slots \
    slot-stats getslotmigrations";

const SLOT_LIST: &str = "slot [slot ...]";
const RANGES: &str = "start-slot end-slot [start-slot end-slot ...]";

/// Each with its arity, flags, handler, first release, syntax and summary.
#[rustfmt::skip]
const SUBCOMMANDS: &[(&str, i32, Flags, NodeHandler, &str, &str, &str)] = &[
    ("cluster|addslots", -3, CHANGES, admin::change_slots, "3.0.0", SLOT_LIST, "Takes slots that have no owner."),
    ("cluster|addslotsrange", -4, CHANGES, admin::change_slots, "7.0.0", RANGES, "Takes ranges of slots that have no owner."),
    ("cluster|delslots", -3, CHANGES, admin::change_slots, "3.0.0", SLOT_LIST, "Leaves slots with no owner."),
    ("cluster|delslotsrange", -4, CHANGES, admin::change_slots, "7.0.0", RANGES, "Leaves ranges of slots with no owner."),
    ("cluster|flushslots", 2, CHANGES, admin::flushslots, "3.0.0", "", "Gives up all the slots of a node with no keys."),
    ("cluster|setslot", -4, CHANGES, admin::setslot, "3.0.0", "slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>",
        "Opens, closes or assigns a slot in a classic migration."),
    ("cluster|meet", -4, CHANGES, admin::meet, "3.0.0", "ip port [cluster-bus-port]", "Joins this node's cluster and another's."),
    ("cluster|forget", 3, CHANGES, admin::forget, "3.0.0", "node-id", "Makes all nodes forget one."),
    ("cluster|replicate", 3, CHANGES, admin::replicate, "3.0.0", "node-id", "Makes this node a replica of a master."),
    ("cluster|failover", -2, CHANGES, admin::failover, "3.0.0", "[FORCE | TAKEOVER]", "Makes this replica take its master's place."),
    ("cluster|reset", -2, ADMIN.union(STALE).union(NOSCRIPT), admin::reset, "3.0.0", "[HARD | SOFT]", "Makes this node forget its cluster."),
    ("cluster|bumpepoch", 2, CHANGES, admin::bumpepoch, "3.0.0", "", "Makes this node's epoch the highest."),
    ("cluster|set-config-epoch", 3, CHANGES, admin::set_config_epoch, "3.0.0", "config-epoch", "Gives a new node its epoch."),
    ("cluster|saveconfig", 2, CHANGES, admin::saveconfig, "3.0.0", "", "Writes the cluster's file."),
    ("cluster|keyslot", 3, READS, census::keyslot, "3.0.0", "key", "Gives a key's slot."),
    ("cluster|countkeysinslot", 3, READS, census::countkeysinslot, "3.0.0", "slot", "Counts this node's keys in a slot."),
    ("cluster|getkeysinslot", 4, READS, census::getkeysinslot, "3.0.0", "slot count", "Lists some of this node's keys in a slot."),
    ("cluster|slot-stats", 5, READS, census::slot_stats, "8.0.0", "SLOTSRANGE start-slot end-slot", "Gives the keys and bytes of this shard's slots."),
    ("cluster|info", 2, LOADED, status::info, "3.0.0", "", "Gives the cluster's state and counters."),
    ("cluster|links", 2, READS, status::links, "7.0.0", "", "Lists the links with other nodes."),
    ("cluster|myid", 2, LOADED, status::myid, "3.0.0", "", "Gives this node's id."),
    ("cluster|myshardid", 2, LOADED, status::myshardid, "7.2.0", "", "Gives its shard's id."),
    ("cluster|count-failure-reports", 3, ADMIN.union(STALE), status::count_failure_reports, "3.0.0", "node-id",
        "Counts the other voters that find a node silent."),
    ("cluster|nodes", 2, LOADED, report::nodes, "3.0.0", "", "Describes every node, a line each."),
    ("cluster|replicas", 3, ADMIN.union(STALE), report::replicas, "5.0.0", "node-id", "Describes a master's replicas."),
    ("cluster|slaves", 3, ADMIN.union(STALE), report::replicas, "3.0.0", "node-id", "Describes a master's replicas."),
    ("cluster|slots", 2, LOADED, report::slots, "3.0.0", "", "Gives each range of slots, and the nodes that serve it."),
    ("cluster|shards", 2, LOADED, report::shards, "7.0.0", "", "Gives each shard's slots and nodes."),
    ("cluster|migrateslots", -7, CHANGES.union(NOSCRIPT).union(NO_MULTI), migrations::migrateslots, "9.0.0",
        "SLOTSRANGE start-slot end-slot [start-slot end-slot ...] <NODE node-id | SHARD name>", "Starts moving slots to another shard, all at once."),
    ("cluster|getslotmigrations", 2, ADMIN.union(STALE), migrations::getslotmigrations, "9.0.0", "", "Describes the current and recent moves of slots."),
    ("cluster|cancelslotmigrations", 2, CHANGES.union(NOSCRIPT), migrations::cancelslotmigrations, "9.0.0", "", "Ends the moves that this node has started."),
    ("cluster|roster", -7, ANYTIME, admin::roster, "7.2.0",
        "generation <CLUSTER | OPERATOR> [ABSENT count [name [name ...]]] SHARD shard count name [name ...]",
        "Gives a managed cluster its shards and members. Not in Redis."),
    ("cluster|status", 2, ANYTIME, status::status, "7.2.0", "", "Gives what an operator needs to know. Not in Redis."),
    ("cluster|bus", -3, ANYTIME.union(SKIP_SLOWLOG), bus::bus, "7.2.0", "message [channel message]", "Carries the bus. Not in Redis."),
    ("cluster|import", -3, INTERNAL.union(SKIP_SLOWLOG), import::import, "7.2.0", "step [argument [argument ...]]",
        "Carries a move of slots. Not in Redis."),
];

pub fn rows() -> Vec<Row> {
    let subcommands = SUBCOMMANDS.iter().map(|&(name, arity, flags, _, since, syntax, summary)| {
        let varies = VARYING.split_whitespace().any(|short| name.strip_prefix("cluster|") == Some(short));
        let row = Row::new(name, arity, dispatch).flags(flags).doc(since, syntax, summary);
        let row = row.tips(if varies { "nondeterministic_output" } else { "" });
        match name {
            "cluster|slaves" => row.deprecated("5.0.0", "`CLUSTER REPLICAS`"),
            "cluster|slots" => row.deprecated("7.0.0", "`CLUSTER SHARDS`"),
            _ => row,
        }
    });
    let mode = |name, handler, summary| {
        Row::new(name, 1, handler).flags(FAST).acl(Categories::CONNECTION).doc("3.0.0", "", summary)
    };
    let others = [
        Row::container("cluster").doc("3.0.0", "", "Describes and changes the cluster."),
        mode(
            "asking",
            |node, call| set_mode(node, call, State::ASKING, true),
            "Lets the next command use a slot that is being imported.",
        ),
        mode(
            "readonly",
            |node, call| set_mode(node, call, State::READS_REPLICA, true),
            "Lets this client read from a replica.",
        )
        .flags(LOADED),
        mode("readwrite", |node, call| set_mode(node, call, State::READS_REPLICA, false), "Undoes READONLY.")
            .flags(LOADED),
    ];
    family(Group::Cluster, subcommands.chain(others))
}

fn set_mode(node: &mut Node, call: &mut Call, mode: State, is_on: bool) -> Result {
    if !node.config.cluster_enabled {
        return Err(DISABLED);
    }
    node.sessions[call.client].state.set(mode, is_on);
    call.ok()
}

/// What a subcommand changes is on disk before it is answered.
fn dispatch(node: &mut Node, call: &mut Call) -> Result {
    let found = SUBCOMMANDS.iter().find(|(name, ..)| *name == call.command.spec.name);
    let Some((.., handler, _, _, _)) = found.filter(|_| node.config.cluster_enabled) else {
        // A server that copies a cluster's master has no use for that master's notes.
        return if node.sessions[call.client].is(State::MASTER) { call.ok() } else { Err(DISABLED) };
    };
    node.brief_cluster();
    handler(node, call)?;
    let is_urgent = node.cluster.state.saving == redoubt_cluster::Saving::Now;
    if call.origin == Origin::Transaction {
        return if is_urgent { node.cluster.save(&mut node.clock, &node.config, call.host) } else { Ok(()) };
    }
    let is_waiting = node.sessions[call.client].wait.is_some();
    node.obey_cluster(call.host).or_else(|error| if is_urgent && !is_waiting { Err(error) } else { Ok(()) })
}
