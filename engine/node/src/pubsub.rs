//! Publish and subscribe: channels, patterns and shard channels.

use std::collections::BTreeMap;

use redoubt_base::glob;

use redoubt_resp::{MIN_LONG_BYTES, SharedBytes};

use crate::memory::LARGE_REQUEST_BYTES;
use crate::{
    prelude::*,
    subscriptions::{Kind, Listeners},
    table::Channels,
};

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(PUBSUB | LOADING | STALE);
    let membership = |name, arity, handler| row(name, arity, handler).flags(NOSCRIPT);
    family(
        Group::PubSub,
        [
            membership("subscribe", -2, |node, call| subscribe(node, call, Kind::Channel)).doc(
                "2.0.0",
                "channel [channel ...]",
                "Listens to channels.",
            ),
            membership("psubscribe", -2, |node, call| subscribe(node, call, Kind::Pattern)).doc(
                "2.0.0",
                "pattern [pattern ...]",
                "Listens to all channels that match patterns.",
            ),
            membership("ssubscribe", -2, |node, call| subscribe(node, call, Kind::Shard))
                .keys(KeySpec::rest(1, NOT_KEY))
                .doc("7.0.0", "shardchannel [shardchannel ...]", "Listens to shard channels."),
            membership("unsubscribe", -1, |node, call| unsubscribe(node, call, Kind::Channel)).doc(
                "2.0.0",
                "[channel [channel ...]]",
                "Stops listening to these channels, or to all.",
            ),
            membership("punsubscribe", -1, |node, call| unsubscribe(node, call, Kind::Pattern)).doc(
                "2.0.0",
                "[pattern [pattern ...]]",
                "Stops listening to these patterns, or to all.",
            ),
            membership("sunsubscribe", -1, |node, call| unsubscribe(node, call, Kind::Shard))
                .keys(KeySpec::rest(1, NOT_KEY))
                .doc(
                    "7.0.0",
                    "[shardchannel [shardchannel ...]]",
                    "Stops listening to these shard channels, or to all.",
                ),
            row("publish", 3, |node, call| publish(node, call, Kind::Channel)).flags(FAST | MAY_REPLICATE).doc(
                "2.0.0",
                "channel message",
                "Sends a message to a channel's listeners, and counts them.",
            ),
            row("spublish", 3, |node, call| publish(node, call, Kind::Shard))
                .flags(FAST | MAY_REPLICATE)
                .key(1, NOT_KEY)
                .doc(
                    "7.0.0",
                    "shardchannel message",
                    "Sends a message to a shard channel's listeners, and counts them.",
                ),
            Row::container("pubsub").doc("2.8.0", "", "Describes what is being listened to."),
            row("pubsub|channels", -2, |node, call| list(node, call, Kind::Channel)).doc(
                "2.8.0",
                "[pattern]",
                "Lists the channels that have listeners.",
            ),
            row("pubsub|shardchannels", -2, |node, call| list(node, call, Kind::Shard)).doc(
                "7.0.0",
                "[pattern]",
                "Lists the shard channels that have listeners.",
            ),
            row("pubsub|numsub", -2, |node, call| count_listeners(node, call, Kind::Channel)).doc(
                "2.8.0",
                "[channel [channel ...]]",
                "Counts each channel's listeners.",
            ),
            row("pubsub|shardnumsub", -2, |node, call| count_listeners(node, call, Kind::Shard)).doc(
                "7.0.0",
                "[shardchannel [shardchannel ...]]",
                "Counts each shard channel's listeners.",
            ),
            row("pubsub|numpat", 2, numpat).doc("2.8.0", "", "Counts the patterns that have listeners."),
        ],
    )
}

pub fn channels_of(command: &str) -> Option<Channels> {
    let positions = match command {
        "publish" | "spublish" => 1..2,
        "subscribe" | "psubscribe" | "ssubscribe" => 1..usize::MAX,
        _ => return None,
    };
    Some(Channels { positions, are_patterns: command == "psubscribe" })
}

/// Whether the command subscribes or unsubscribes. Its answers are pushes, not replies.
pub fn changes_membership(command: &Command) -> bool {
    command.spec.flags.contains(PUBSUB | NOSCRIPT)
}

pub fn allowed_while_subscribed(command: &Command) -> bool {
    changes_membership(command) || matches!(command.spec.name, "ping" | "quit" | "reset")
}

pub fn not_while_subscribed(command: &Command) -> Error {
    let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
    Error::new(format!("ERR Can't execute '{}': only {allowed} are allowed in this context", command.spec.name))
}

/// A proxy listens on every server, so each passes it only the messages that start there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    All,
    ClientsOnly,
}

impl Reach {
    pub fn unless_relayed(is_relayed: bool) -> Self {
        if is_relayed { Self::ClientsOnly } else { Self::All }
    }
}

#[derive(Default)]
pub struct PubSub {
    listeners: Listeners<Slot>,
    /// Its keyspace notifications repeat a master's.
    pub is_on_replica: bool,
}

impl PubSub {
    /// How many names have listeners.
    pub fn count(&self, kind: Kind) -> usize {
        self.listeners.of(kind).len()
    }

    /// Returns how many deliveries it made.
    pub fn publish(&self, sessions: &mut Sessions, reach: Reach, kind: Kind, channel: &[u8], message: &[u8]) -> usize {
        let mut deliveries = 0;
        let mut send = |listeners: &BTreeMap<Slot, ()>, parts: &[&[u8]]| {
            let shared = shared_message(sessions, parts, listeners.len());
            for &slot in listeners.keys() {
                if reach == Reach::ClientsOnly && sessions[slot].is(State::LOOKOUT) {
                    continue;
                }
                deliveries += 1;
                sessions.push(slot, |output| {
                    output.push(parts.len());
                    match &shared {
                        Some(shared) => output.shared(shared),
                        None => parts.iter().for_each(|part| output.bulk(part)),
                    }
                });
            }
            shared.into_iter().for_each(redoubt_values::leave_to_readers);
        };
        if let Some(listeners) = self.listeners.of(kind).get(channel) {
            send(listeners, &[if kind == Kind::Shard { b"smessage" } else { b"message" }, channel, message]);
        }
        if kind == Kind::Channel {
            for (pattern, listeners) in
                self.listeners.of(Kind::Pattern).iter().filter(|(pattern, _)| glob::matches(pattern, channel))
            {
                send(listeners, &[b"pmessage", pattern, channel, message]);
            }
        }
        deliveries
    }

    /// Unsubscribes everyone from the shard channels that `has_left` picks, and tells them so.
    pub fn end_shard_channels(&mut self, sessions: &mut Sessions, has_left: impl Fn(&[u8]) -> bool) {
        let ended = self.listeners.of(Kind::Shard).iter().filter(|(name, _)| has_left(name));
        let ended = ended.flat_map(|(name, slots)| slots.keys().map(|slot| (name.clone(), *slot)));
        let ended: Vec<_> = ended.filter(|(_, slot)| !sessions[*slot].is(State::LOOKOUT)).collect();
        for &(ref name, slot) in &ended {
            let session = &mut sessions[slot];
            let mut news = Reply::new(session.output.protocol);
            self.leave(session, Kind::Shard, name);
            session.subscriptions.confirm(&mut news, "unsubscribe", Kind::Shard, Some(name));
            sessions.push(slot, |output| output.raw(news.bytes()));
        }
    }

    pub fn forget(&mut self, session: &mut Session) {
        for kind in Kind::ALL {
            while let Some(name) = session.subscriptions.of(kind).first().cloned() {
                self.leave(session, kind, &name);
            }
        }
    }

    pub fn join(&mut self, session: &mut Session, kind: Kind, name: &[u8]) {
        self.listeners.join(session.slot, &mut session.subscriptions, kind, name);
    }

    pub fn leave(&mut self, session: &mut Session, kind: Kind, name: &[u8]) {
        self.listeners.leave(&session.slot, &mut session.subscriptions, kind, name);
    }
}

/// The parts of a message in one allocation for all its listeners, if it is long or there is no room for their copies.
fn shared_message(sessions: &Sessions, parts: &[&[u8]], listeners: usize) -> Option<SharedBytes> {
    /// Below this, a reference takes about as much as a copy.
    const MIN_SHARED_BYTES: usize = 256;
    const FRAME_BYTES: usize = 16;
    let bytes: usize = parts.iter().map(|part| part.len() + FRAME_BYTES).sum();
    let is_worth_sharing = listeners > 1
        && bytes >= MIN_SHARED_BYTES
        && (bytes >= MIN_LONG_BYTES || !sessions.has_room(2 * bytes * listeners));
    if !is_worth_sharing || !sessions.has_room(bytes.saturating_sub(LARGE_REQUEST_BYTES)) {
        return None;
    }
    let mut message = Reply::default();
    message.buffer().reserve_exact(bytes);
    parts.iter().for_each(|part| message.bulk(part));
    Some(SharedBytes::new(std::mem::take(message.buffer())))
}

fn subscribe(node: &mut Node, call: &mut Call, kind: Kind) -> Result {
    if kind == Kind::Shard && !call.origin.may_block() {
        return Err(Error::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let session = &mut node.sessions[call.client];
    for &name in &call.args[1..] {
        node.pubsub.join(session, kind, name);
        session.subscriptions.confirm(call.reply, "subscribe", kind, Some(name));
    }
    Ok(())
}

fn unsubscribe(node: &mut Node, call: &mut Call, kind: Kind) -> Result {
    let session = &mut node.sessions[call.client];
    let names = session.subscriptions.named(kind, &call.args[1..]);
    if names.is_empty() {
        session.subscriptions.confirm(call.reply, "unsubscribe", kind, None);
    }
    for name in names {
        node.pubsub.leave(session, kind, &name);
        session.subscriptions.confirm(call.reply, "unsubscribe", kind, Some(&name));
    }
    Ok(())
}

fn publish(node: &mut Node, call: &mut Call, kind: Kind) -> Result {
    if node.sentinel.is_some() {
        return crate::sentinel::hello(node, call);
    }
    let is_relayed = node.sessions[call.client].is(State::MASTER);
    // The operator and the sentinels listen there, and drop a link that brings a very long message.
    if call.args[1] == crate::member::CHANNEL && !is_relayed && node.is_restricted(call.client) {
        return Err(node.reserved("publishing on the members' channel", None));
    }
    let reach = Reach::unless_relayed(is_relayed);
    call.reply.count(node.pubsub.publish(&mut node.sessions, reach, kind, call.args[1], call.args[2]));
    if node.config.cluster_enabled {
        node.bus().publish_on_bus(kind, call.args[1], call.args[2]);
    } else {
        node.journal.forward(node.sessions[call.client].db, &call.command.verb, &call.args[1..]);
    }
    Ok(())
}

fn list(node: &mut Node, call: &mut Call, kind: Kind) -> Result {
    let pattern = match call.args[2..] {
        [] => None,
        [pattern] => Some(pattern),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let names = node.pubsub.listeners.of(kind).keys();
    call.reply
        .bulks(names.filter(|name| pattern.is_none_or(|pattern| glob::matches(pattern, name))).collect::<Vec<_>>());
    Ok(())
}

fn count_listeners(node: &mut Node, call: &mut Call, kind: Kind) -> Result {
    call.reply.array((call.args.len() - 2) * 2);
    for &name in &call.args[2..] {
        call.reply.bulk(name);
        call.reply.count(node.pubsub.listeners.of(kind).get(name).map_or(0, BTreeMap::len));
    }
    Ok(())
}

fn numpat(node: &mut Node, call: &mut Call) -> Result {
    call.reply.count(node.pubsub.count(Kind::Pattern));
    Ok(())
}
