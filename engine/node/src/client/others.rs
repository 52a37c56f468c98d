//! The CLIENT subcommands that list, close, wake and pause clients.

use redoubt_base::Millis;

use super::{caching::redirection, row};
use crate::{prelude::*, session::ClientClass, subscriptions::Kind, tracking::Mode};

pub fn rows() -> Vec<Row> {
    let admin = |name, arity, handler| row(name, arity, handler).flags(ADMIN);
    vec![
        row("client|info", 2, info).tips("nondeterministic_output").doc("6.2.0", "", "Describes this connection."),
        admin("client|list", -2, list).tips("nondeterministic_output")
            .doc("2.4.0", "[TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [ID client-id [client-id ...]]", "Describes connections, one a line."),
        admin("client|kill", -3, kill).doc(
            "2.4.0",
            "[address] [ID client-id] [TYPE <NORMAL | MASTER | REPLICA | PUBSUB>] [USER username] [ADDR address] [LADDR address] [SKIPME <YES | NO>]",
            "Closes the connections that match.",
        ),
        admin("client|unblock", -3, unblock).doc("5.0.0", "client-id [TIMEOUT | ERROR]", "Ends a client's wait in a blocking command."),
        admin("client|pause", -3, pause).doc("3.0.0", "timeout [WRITE | ALL]", "Holds back writes, or all commands, for some milliseconds."),
        admin("client|unpause", 2, unpause).doc("6.2.0", "", "Ends a pause."),
    ]
}

/// A client's line in CLIENT LIST, without its line end. `now` is on the steady clock.
pub fn describe(session: &Session, now: Millis) -> String {
    let Session { id, peer, name, db, library_name, library_version, .. } = session;
    let tracker = session.tracker.as_deref();
    let letters = [
        (session.is(State::MONITOR), 'O'),
        (session.is(State::REPLICA), 'S'),
        (session.is(State::MASTER), 'M'),
        (!session.subscriptions.is_empty(), 'P'),
        (session.transaction.is_some(), 'x'),
        (session.is(State::WAITING | State::POSTPONED), 'b'),
        (tracker.is_some(), 't'),
        (tracker.is_some_and(|tracker| tracker.redirect_broken), 'R'),
        (tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast), 'B'),
        (session.is(State::WATCH_TRIPPED), 'd'),
        (session.is(State::CLOSE_AFTER_REPLY), 'c'),
        (peer.is_unix, 'U'),
        (session.is(State::READS_REPLICA), 'r'),
        (session.is(State::NO_EVICT), 'e'),
        (session.is(State::NO_TOUCH), 'T'),
    ];
    let flags: String = letters.into_iter().filter_map(|(is_set, letter)| is_set.then_some(letter)).collect();
    let [sub, psub, ssub] = Kind::ALL.map(|kind| session.subscriptions.of(kind).len());
    let input_room = session.input.as_ref().map_or(0, |input| input.inbox.allocated_bytes());
    let unsent = session.unsent_bytes();
    format!(
        "id={id} addr={} laddr={} fd={} name={name} age={} idle={} flags={} db={db} sub={sub} psub={psub} ssub={ssub} \
         multi={} qbuf={} qbuf-free={} argv-mem={} multi-mem={} rbs={} rbp={} obl=0 oll={} omem={unsent} tot-mem={} \
         events={} cmd={} user={} redir={} resp={} lib-name={library_name} lib-ver={library_version}",
        peer.address,
        peer.local_address,
        peer.descriptor,
        (now - session.created) / 1000,
        (now - session.last_active) / 1000,
        if flags.is_empty() { "N" } else { &flags },
        session.transaction.as_ref().map_or(-1, |transaction| transaction.queued.len() as i64),
        session.input_bytes(),
        input_room.saturating_sub(session.input_bytes()),
        session.wait.as_ref().map_or(0, |wait| wait.bytes()),
        session.transaction_bytes(),
        session.output.capacity(),
        session.output_peak,
        usize::from(unsent > 0),
        session.memory_bytes(),
        if unsent > 0 { "rw" } else { "r" },
        session.last_command.map_or("NULL", |command| command.spec.name),
        String::from_utf8_lossy(&session.user.borrow().name),
        redirection(session),
        2 + usize::from(session.output.is_resp3()),
    )
}

fn reply_lines(node: &Node, reply: &mut Reply, slots: impl IntoIterator<Item = Slot>) -> Result {
    let lines = slots.into_iter().map(|slot| describe(&node.sessions[slot], node.clock.steady_millis()) + "\n");
    reply.verbatim(b"txt", lines.collect::<String>());
    Ok(())
}

fn parse_class(name: &[u8]) -> Result<ClientClass> {
    ClientClass::parse(name).ok_or_else(|| Error::quoting("ERR Unknown client type '", name, "'"))
}

fn info(node: &mut Node, call: &mut Call) -> Result {
    reply_lines(node, call.reply, [call.client])
}

fn list(node: &mut Node, call: &mut Call) -> Result {
    let mut slots = node.sessions.slots();
    match &call.args[2..] {
        [] => {}
        [filter, class] if filter.is("type") => {
            let class = parse_class(class)?;
            slots.retain(|slot| node.sessions[*slot].class() == class);
        }
        [filter, ids @ ..] if filter.is("id") && !ids.is_empty() => {
            slots.clear();
            for id in ids {
                slots.extend(node.sessions.by_id(id.int_or(i64::MIN..=i64::MAX, "ERR Invalid client ID")? as u64));
            }
        }
        _ => return Err(Error::SYNTAX),
    }
    reply_lines(node, call.reply, slots)
}

fn kill(node: &mut Node, call: &mut Call) -> Result {
    const RESERVED: &str = "closing a link between servers or a superuser's connection";
    if let [address] = call.args[2..] {
        let found = node.sessions.iter().find(|session| session.peer.address.as_bytes() == address);
        let victim = found.ok_or(Error::fixed("ERR No such client"))?;
        if node.is_out_of_reach(call.client, victim) {
            return Err(node.reserved(RESERVED, None));
        }
        let slot = victim.slot;
        node.sessions.kill(slot);
        return call.ok();
    }
    // Whether a filter picks particular connections, and not all clients of a kind.
    let mut is_aimed = false;
    let (mut victims, mut skip_caller): (Vec<&Session>, _) = (node.sessions.iter().collect(), true);
    for pair in call.args[2..].chunks(2) {
        let &[filter, value] = pair else { return Err(Error::SYNTAX) };
        match filter.keyword().as_bytes() {
            b"id" => {
                let id = value.int_or(1..=i64::MAX, "ERR client-id should be greater than 0")?;
                victims.retain(|session| session.id == id as u64);
                is_aimed = true;
            }
            b"type" => {
                let class = parse_class(value)?;
                victims.retain(|session| session.class() == class);
                is_aimed |= !value.is("normal") && !value.is("pubsub");
            }
            b"user" => {
                node.acl.user(value).ok_or_else(|| Error::quoting("ERR No such user '", value, "'"))?;
                victims.retain(|session| session.user.borrow().name == value);
                is_aimed |= node.config.is_internal(value) || node.config.superusers.iter().any(|name| name == value);
            }
            b"addr" => {
                victims.retain(|session| session.peer.address.as_bytes() == value);
                is_aimed = true;
            }
            b"laddr" => victims.retain(|session| session.peer.local_address.as_bytes() == value),
            b"skipme" if value.is("yes") || value.is("no") => skip_caller = value.is("yes"),
            _ => return Err(Error::SYNTAX),
        }
    }
    if is_aimed && victims.iter().any(|session| node.is_out_of_reach(call.client, session)) {
        return Err(node.reserved(RESERVED, None));
    }
    victims.retain(|session| !node.is_out_of_reach(call.client, session));
    let slots: Vec<_> =
        victims.iter().map(|session| session.slot).filter(|slot| !skip_caller || *slot != call.client).collect();
    call.reply.count(slots.len());
    slots.into_iter().for_each(|slot| node.sessions.kill(slot));
    Ok(())
}

fn unblock(node: &mut Node, call: &mut Call) -> Result {
    let error = match call.args[3..] {
        [] => None,
        [reason] if reason.is("timeout") => None,
        [reason] if reason.is("error") => Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let slot = node.sessions.by_id(call.args[2].int()? as u64);
    let is_ordinary = |slot: &Slot| node.sessions[*slot].wait.as_ref().is_some_and(|wait| !wait.is_administrative());
    call.reply.flag(slot.filter(is_ordinary).is_some_and(|slot| node.waits().end_wait(slot, error)));
    Ok(())
}

fn pause(node: &mut Node, call: &mut Call) -> Result {
    let holds_reads = match call.args[3..] {
        [] => true,
        [mode] if mode.is("all") || mode.is("write") => mode.is("all"),
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    if let Some(deadline) = call.args[2].timeout_in_millis(node.clock.now)? {
        node.pause.begin(node.clock.to_steady(deadline), holds_reads);
    }
    call.ok()
}

fn unpause(node: &mut Node, call: &mut Call) -> Result {
    node.pause.end(&mut node.sessions);
    call.ok()
}
