//! The commands of replication.

use super::{acks, failover, psync, report};
use crate::{config::master_address, prelude::*};

pub fn rows() -> Vec<Row> {
    const FOLLOWS: &str = "Makes this server a replica of another, or with NO ONE a master.";
    const SHARDS: &str = "request_policy:all_shards response_policy:agg_min";
    let admin = |name, arity, handler| Row::new(name, arity, handler).flags(ADMIN | NOSCRIPT);
    let follow = |name| admin(name, 3, replicaof).flags(STALE | NO_ASYNC_LOADING);
    let sync = |name, arity| admin(name, arity, psync::sync).flags(NO_ASYNC_LOADING | NO_MULTI);
    let server = [
        follow("replicaof").doc("5.0.0", "host port", FOLLOWS),
        follow("slaveof").deprecated("5.0.0", "`REPLICAOF`").doc("1.0.0", "host port", FOLLOWS),
        sync("sync", 1).doc("1.0.0", "", "Sends a replica all the data, and then every write."),
        sync("psync", -3).doc("2.8.0", "replicationid offset", "Sends a replica what it lacks, and then every write."),
        admin("replconf", -1, psync::replconf).flags(LOADING | STALE | ALLOW_BUSY).doc(
            "3.0.0",
            "",
            "Carries a replica's options and acknowledgements.",
        ),
        admin("failover", -1, failover::failover).flags(STALE).doc(
            "6.2.0",
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Swaps places with a replica, losing no write.",
        ),
        Row::new("role", 1, report::role)
            .flags(NOSCRIPT | LOADING | STALE | FAST)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .doc("2.8.12", "", "Gives the server's role, and its master or its replicas."),
    ];
    let connection = [
        Row::new("wait", 3, acks::wait).tips(SHARDS).doc(
            "3.0.0",
            "numreplicas timeout",
            "Waits for replicas to have this client's writes, and counts those that do.",
        ),
        Row::new("waitaof", 4, acks::waitaof).flags(NOSCRIPT).tips(SHARDS).doc(
            "7.2.0",
            "numlocal numreplicas timeout",
            "Waits for this client's writes to be synced to AOFs, here and on replicas, and counts those.",
        ),
    ];
    family(Group::Server, server).into_iter().chain(family(Group::Connection, connection)).collect()
}

fn replicaof(node: &mut Node, call: &mut Call) -> Result {
    if node.config.cluster_enabled {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    node.member.refuse_if_managed("REPLICAOF")?;
    if node.replication.failover.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    if node.sessions[call.client].is(State::REPLICA) {
        return Err(Error::fixed("ERR Command is not valid when client is a replica."));
    }
    let master = master_address(call.args[1], call.args[2]).map_err(|cause| Error::new(format!("ERR {cause}")))?;
    let awaits_retry = node.replication.awaits_retry();
    match (std::mem::replace(&mut node.config.replicaof, master.clone()), master) {
        (None, None) => {}
        (Some(_), None) => {
            tracing::info!("MASTER MODE enabled, at the request of client {}", node.sessions[call.client].id);
            node.roles().become_master(call.host);
        }
        (Some((old, old_port)), Some((name, port)))
            if old.eq_ignore_ascii_case(&name) && old_port == port && !awaits_retry =>
        {
            call.reply.simple("OK Already connected to specified master");
            return Ok(());
        }
        (earlier, Some((name, port))) => {
            node.replication.has_synced &= earlier.is_some();
            node.roles().become_replica(call.host, name, port);
        }
    }
    call.ok()
}
