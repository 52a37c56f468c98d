//! Sending clients to the node that has their keys: requests, transactions, scripts, and clients that wait.

use std::collections::BTreeSet;

use redoubt_base::slots::{HashSlot, slot_of};
use redoubt_cluster::{Access, Card, Route};
use redoubt_commands::table::Flags;
use redoubt_keyspace::KeyHint;

use crate::{cluster::Clustering, pause::Holds, prelude::*, pubsub::PubSub, replication::Replication, views::Router};

pub const CROSS_SLOT: Error = Error::fixed("CROSSSLOT Keys in request don't hash to the same slot");

pub fn is_redirection(error: &Error) -> bool {
    ["MOVED ", "ASK ", "TRYAGAIN ", "CROSSSLOT ", "CLUSTERDOWN "]
        .iter()
        .any(|code| error.text().starts_with(code.as_bytes()))
}

/// What a script's commands may touch.
pub struct ScriptKeys {
    slot: Option<HashSlot>,
    may_cross: bool,
}

impl ScriptKeys {
    /// `args` are those of the EVAL or the FCALL.
    pub fn new(command: &Command, args: &[&[u8]], may_cross: bool) -> Self {
        let first = (!may_cross).then(|| keys_of(command, args).first().map(|key| slot_of(key)));
        Self { slot: first.flatten(), may_cross }
    }
}

fn is_for_channels(command: &Command) -> bool {
    command.has(PUBSUB) && !command.spec.keys.is_empty()
}

/// Its keys, or its shard channels.
pub fn keys_of<'a>(command: &Command, args: &[&'a [u8]]) -> Vec<&'a [u8]> {
    if is_for_channels(command) {
        return args[1..if command.spec.arity > 0 { 2 } else { args.len() }].to_vec();
    }
    let mut keys = Vec::new();
    if command.spec.for_each_key(args, |at, _| keys.push(args[at])) { keys } else { Vec::new() }
}

/// Nothing if they are in several.
fn common_slot(first: &[u8], rest: &[&[u8]]) -> Option<HashSlot> {
    Some(slot_of(first)).filter(|slot| rest.iter().all(|key| slot_of(key) == *slot))
}

impl Node {
    /// `flags` are those of all that the request would run.
    #[inline(always)]
    pub(crate) fn route(
        &mut self,
        client: Slot,
        command: &Command,
        args: &[&[u8]],
        flags: Flags,
        hint: Option<KeyHint>,
    ) -> Result {
        match hint {
            Some(hint) if command.has_one_key && self.cluster.is_plain(&self.replication, hint.slot()) => Ok(()),
            _ if command.spec.keys.is_empty() && command.spec.name != "exec" => Ok(()),
            _ => self.route_fully(client, command, args, flags),
        }
    }

    #[inline(never)]
    fn route_fully(&mut self, client: Slot, command: &Command, args: &[&[u8]], flags: Flags) -> Result {
        self.brief_cluster();
        let (session, mut keys) = (&self.sessions[client], keys_of(command, args));
        for (queued, args) in
            session.transaction.iter().filter(|_| command.spec.name == "exec").flat_map(|all| &all.queued)
        {
            keys.extend(keys_of(queued, &args.iter().map(|arg| arg.as_slice()).collect::<Vec<_>>()));
        }
        let [first, rest @ ..] = keys.as_slice() else { return Ok(()) };
        let Some(slot) = common_slot(first, rest) else {
            let route = self.cluster.state.route(slot_of(first), Access::default(), || (1, 0));
            return Err(if route == Route::Unassigned { self.refusal(0, &route) } else { CROSS_SLOT });
        };
        // It is routed again when the new owner knows that it is.
        if self.cluster.is_plain(&self.replication, slot)
            || (self.pause.has(Holds::HANDOVER) && self.pause.holds(flags))
        {
            return Ok(());
        }
        match self.router().route_keys(session, command, flags, slot, &keys) {
            Route::Here => Ok(()),
            route => Err(self.refusal(slot, &route)),
        }
    }

    fn refusal(&self, slot: HashSlot, route: &Route) -> Error {
        let go = |code, to: &Card| {
            Error::new(format!("{code} {slot} {}:{}", self.config.endpoint(to).unwrap_or_default(), to.port))
        };
        match route {
            Route::Moved(to) => go("MOVED", to),
            Route::Ask(to) => go("ASK", to),
            Route::TryAgain => Error::fixed("TRYAGAIN Multiple keys request during rehashing of slot"),
            Route::Unassigned => Error::fixed("CLUSTERDOWN Hash slot not served"),
            Route::DownForWrites => Error::fixed("CLUSTERDOWN The cluster is down and only accepts read commands"),
            Route::Down | Route::Here => Error::fixed("CLUSTERDOWN The cluster is down"),
        }
    }

    /// Ends the waits for keys that will never be written here.
    pub(super) fn redirect_waiters(&mut self) {
        for client in if self.waiters.has_keys() { self.sessions.slots() } else { Vec::new() } {
            let session = &self.sessions[client];
            let Some((command, key)) = session.wait.as_ref().and_then(|wait| wait.first_key()) else { continue };
            match self.router().route_keys(session, command, command.spec.flags, slot_of(key), &[key]) {
                Route::Here | Route::Ask(_) | Route::TryAgain => {}
                route => {
                    let refusal = self.refusal(slot_of(key), &route);
                    self.waits().end_wait(client, Some(refusal));
                }
            }
        }
    }
}

impl Clustering {
    #[inline]
    fn is_plain(&self, replication: &Replication, slot: HashSlot) -> bool {
        self.state.is_plain(slot) && !replication.is_passive
    }

    pub(super) fn end_foreign_subscriptions(&mut self, pubsub: &mut PubSub, sessions: &mut Sessions) {
        let own = self.state.own_slots();
        pubsub.end_shard_channels(sessions, |channel| !own.contains(slot_of(channel)));
    }
}

impl Router<'_> {
    fn route_keys(
        &self,
        session: &Session,
        command: &Command,
        flags: Flags,
        slot: HashSlot,
        keys: &[&[u8]],
    ) -> Route<'_> {
        let access = Access {
            is_write: flags.contains(WRITE),
            is_asking: session.is(State::ASKING) || command.has(ASKING) || session.wait.is_some(),
            accepts_replica: session.is(State::READS_REPLICA),
            is_channel: is_for_channels(command),
            is_migrate: command.spec.name == "migrate",
        };
        let count_keys = || {
            let distinct: BTreeSet<_> = keys.iter().collect();
            let present = distinct.iter().filter(|key| self.keyspace.has_live(key, self.clock.now)).count();
            (present, distinct.len() - present)
        };
        let is_unconfirmed = self.replication.upstream.is_none() && self.member.write_refusal().is_some();
        match self.cluster.state.route(slot, access, count_keys) {
            Route::Here if is_unconfirmed => self.cluster.state.route_when_down(access).unwrap_or(Route::Here),
            route => route,
        }
    }

    pub(crate) fn route_in_script(
        &self,
        client: Slot,
        command: &Command,
        args: &[&[u8]],
        script: &mut ScriptKeys,
    ) -> Result {
        let keys = keys_of(command, args);
        let [first, rest @ ..] = keys.as_slice() else { return Ok(()) };
        let Some(slot) = common_slot(first, rest) else {
            let name = command.spec.name;
            return Err(Error::new(format!(
                "ERR Command '{name}' in script attempted to access keys that don't hash to the same slot"
            )));
        };
        let route = || self.route_keys(&self.sessions[client], command, command.spec.flags, slot, &keys);
        let attempt = match if self.cluster.is_plain(self.replication, slot) { Route::Here } else { route() } {
            Route::Here if script.may_cross || *script.slot.get_or_insert(slot) == slot => return Ok(()),
            Route::Here => "access keys that do not hash to the same slot",
            Route::Down => "access a key while the cluster is down",
            Route::DownForWrites => "execute a write command while the cluster is down and readonly",
            _ => "access a non local key in a cluster node",
        };
        Err(Error::new(format!("ERR Script attempted to {attempt}")))
    }
}
