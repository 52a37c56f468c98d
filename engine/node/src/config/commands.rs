//! The CONFIG command.

use std::os::unix::ffi::OsStrExt;

use redoubt_base::glob;

use super::{Access, Config, known::Known, rewrite::rewrite};
use crate::prelude::*;

/// CONFIG GET gives these only by name. Tools that copy every listed setting would trip over them.
const UNLISTED: &[&str] =
    &["http-port", "internal-users", "key-load-delay", "rdb-key-save-delay", "superusers", "unixsocketgroup"];

pub fn rows() -> Vec<Row> {
    const EVERYWHERE: &str = "request_policy:all_nodes response_policy:all_succeeded";
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(ADMIN | NOSCRIPT | LOADING | STALE);
    family(
        Group::Server,
        [
            Row::container("config").doc("2.0.0", "", "Reads and changes settings."),
            row("config|get", -3, get).doc(
                "2.0.0",
                "parameter [parameter ...]",
                "Returns the settings whose names match patterns.",
            ),
            row("config|set", -4, set).tips(EVERYWHERE).doc(
                "2.0.0",
                "parameter value [parameter value ...]",
                "Changes settings, all or none.",
            ),
            row("config|rewrite", 2, rewrite).tips(EVERYWHERE).doc(
                "2.8.0",
                "",
                "Brings the config file up to date with the settings.",
            ),
            row("config|resetstat", 2, resetstat).tips(EVERYWHERE).doc(
                "2.0.0",
                "",
                "Sets the counters of INFO to zero.",
            ),
        ],
    )
}

fn get(node: &mut Node, call: &mut Call) -> Result {
    let patterns = &call.args[2..];
    let (place, mut count) = (call.reply.defer(), 0);
    for (name, known) in Known::all().flat_map(|known| known.names().map(move |name| (name, known))) {
        let is_listed = !UNLISTED.contains(&name) && !matches!(known, Known::Other(other) if other.is_hidden);
        let selects =
            |pattern: &[u8]| pattern.is(name) || is_listed && glob::matches_ignoring_case(pattern, name.as_bytes());
        if let Some(pattern) = patterns.iter().find(|pattern| selects(pattern)) {
            match node.check_may_read(call.client, known) {
                Err(refusal) if pattern.is(name) => return Err(refusal),
                Err(_) => continue,
                Ok(()) => {}
            }
            call.reply.bulk(if pattern.is(name) { pattern } else { name.as_bytes() });
            call.reply.bulk(value_in_force(node, known));
            count += 1;
        }
    }
    call.reply.close_map(place, count);
    Ok(())
}

/// Some values follow from the mode or the role. They stay out of the config, where CONFIG REWRITE would find them.
fn value_in_force(node: &Node, known: Known) -> Vec<u8> {
    let master = || node.replication.upstream.as_ref().map(|master| format!("{} {}", master.host, master.port));
    match known.name() {
        "databases" => node.keyspace.databases().to_string().into(),
        "replicaof" => master().unwrap_or_default().into(),
        "pidfile" => node.config.pid_file().map(|path| path.as_os_str().as_bytes().to_vec()).unwrap_or_default(),
        name => node
            .config
            .memory_limit(name)
            .map_or_else(|| known.get(&node.config), |limit| limit.bytes.to_string().into()),
    }
}

fn failure(name: &[u8], cause: &str) -> Error {
    Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &format!("') - {cause}"))
}

fn set(node: &mut Node, call: &mut Call) -> Result {
    let (pairs, []) = call.args[2..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let is_secret = |name| Known::find(name).is_some_and(|known| known.access() == Access::Secret);
    call.secrets.extend((3..call.args.len()).step_by(2).filter(|at| is_secret(call.args[at - 1])).map(|at| at..at + 1));

    let mut changes: Vec<(Known, &[u8], &[u8])> = Vec::new();
    for &[name, value] in pairs {
        let known = Known::find(name)
            .ok_or_else(|| Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'"))?;
        node.check_may_change(call.client, known)?;
        match known.access() {
            Access::AtStart => return Err(failure(name, "can't set immutable config")),
            Access::Protected if !node.config.enable_protected_configs.admits(&node.sessions[call.client].peer) => {
                return Err(failure(name, "can't set protected config"));
            }
            _ if changes.iter().any(|(earlier, ..)| earlier.name() == known.name()) => {
                return Err(failure(name, "duplicate parameter"));
            }
            _ => changes.push((known, name, value)),
        }
    }
    let earlier: Vec<_> = changes.iter().map(|(known, ..)| (*known, known.get(&node.config))).collect();
    let is_internal = node.sessions[call.client].is(State::INTERNAL);
    change(node, call, &changes, changes.iter().any(|(known, ..)| known.name().starts_with("tls-")))?;
    for (known, value) in earlier {
        if is_internal { node.overrides.forget(known) } else { node.overrides.note(known, value) }
    }
    call.ok()
}

/// Makes all the changes or none. Each has the setting, the name that it was given by, and the value.
pub fn change(node: &mut Node, call: &mut Call, changes: &[(Known, &[u8], &[u8])], edits_tls: bool) -> Result {
    let mut config: Config = node.config.clone();
    config.tls_edits += u64::from(edits_tls);
    for (known, name, value) in changes {
        known.set(&mut config, value).map_err(|cause| failure(name, &cause))?;
    }
    if config.dir != node.config.dir && node.config.appendonly {
        return Err(failure(b"dir", "it cannot change while appendonly is on"));
    }
    if config.awaiting_data && !node.config.awaiting_data {
        return Err(failure(b"awaiting-data", "only a server that starts with it can be filled"));
    }
    config.check_agreement().map_err(|(name, cause)| failure(name.as_bytes(), cause))?;
    let name_of = |config: &Config| (config.replica_announce_ip.clone(), config.announced_port());
    if (config.failover_managed || node.config.failover_managed) && name_of(&config) != name_of(&node.config) {
        return Err(failure(
            changes[0].1,
            "a member's name cannot change while failover-managed is on or is being changed",
        ));
    }
    if config.failover_managed != node.config.failover_managed && (call.origin != Origin::Client || changes.len() > 1) {
        return Err(failure(b"failover-managed", "it must be set alone, and outside a transaction"));
    }
    if config.failover_managed != node.config.failover_managed && config.cluster_enabled {
        return Err(failure(b"failover-managed", "it cannot change in cluster mode"));
    }
    call.host.reconfigure(&node.config, &mut config).map_err(|(name, cause)| failure(name.as_bytes(), &cause))?;

    let earlier = std::mem::replace(&mut node.config, config);
    if earlier.failover_managed != node.config.failover_managed
        && let Err(cause) = node.follow_failover_managed(call.host)
    {
        node.config = earlier;
        return Err(failure(b"failover-managed", &cause.to_string()));
    }
    // Inside a transaction or a load it has to wait for the end of the turn.
    if call.origin == Origin::Client
        && !node.is_occupied()
        && earlier.appendonly != node.config.appendonly
        && let Err(cause) = node.scribe().follow_appendonly(call.host)
    {
        let attempted = std::mem::replace(&mut node.config, earlier);
        let _ = call.host.reconfigure(&attempted, &mut node.config);
        return Err(failure(b"appendonly", &format!("Unable to turn on AOF: {cause}")));
    }
    node.apply_config();
    node.cluster.configure(&node.config);
    node.sessions.account_all();
    for (known, ..) in changes {
        if known.name() == "requirepass" {
            node.acl.require_password(&node.config.requirepass);
        } else if known.is_without_effect() {
            tracing::warn!("CONFIG SET {} has no effect in Redoubt", known.name());
        }
    }
    Ok(())
}

fn resetstat(node: &mut Node, call: &mut Call) -> Result {
    node.stats = Default::default();
    node.sessions.traffic = Default::default();
    node.keyspace.stats = Default::default();
    node.memory.frees.submitted_values = node.memory.frees.pending_values();
    node.memory.over_limit_millis = 0;
    (node.persistence.saves.count, node.persistence.aof.rewrites) = (0, 0);
    call.ok()
}
