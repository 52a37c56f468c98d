//! The CLIENT subcommands about the caller's own names and modes.

use super::{label, row, switch};
use crate::prelude::*;

pub fn rows() -> Vec<Row> {
    const EVERYWHERE: &str = "request_policy:all_nodes response_policy:all_succeeded";
    vec![
        row("client|id", 2, id).doc("5.0.0", "", "Returns this connection's id."),
        row("client|getname", 2, getname).doc("2.6.9", "", "Returns this connection's name."),
        row("client|setname", 3, setname).tips(EVERYWHERE).doc("2.6.9", "connection-name", "Names this connection."),
        row("client|setinfo", 4, setinfo).tips(EVERYWHERE).doc(
            "7.2.0",
            "<LIB-NAME libname | LIB-VER libver>",
            "Says which library this connection comes from.",
        ),
        row("client|reply", 3, reply_mode).doc(
            "3.2.0",
            "<ON | OFF | SKIP>",
            "Stops or resumes replies, or skips the next one.",
        ),
        row("client|no-evict", 3, |node, call| set_mode(node, call, State::NO_EVICT)).flags(ADMIN).doc(
            "7.0.0",
            "<ON | OFF>",
            "Exempts this connection from maxmemory-clients.",
        ),
        row("client|no-touch", 3, |node, call| set_mode(node, call, State::NO_TOUCH)).doc(
            "7.2.0",
            "<ON | OFF>",
            "Keeps this connection's commands from counting as use of keys.",
        ),
    ]
}

/// After a request: takes back its reply, from `start` on, if the client is muted, and ends the modes that last for
/// one command.
#[cold]
pub fn end_one_shot_modes(session: &mut Session, reply: &mut Reply, start: usize) {
    if session.is(State::MUTED) && !session.last_command.is_some_and(crate::pubsub::changes_membership) {
        reply.truncate(start);
    }
    if session.is(State::WAITING) {
        return;
    }
    session.state.set(State::SKIP_THIS_REPLY, session.is(State::SKIP_NEXT_REPLY));
    session.state.remove(State::SKIP_NEXT_REPLY);
    if session.transaction.is_none() && session.last_command.is_none_or(|command| command.spec.name != "asking") {
        session.state.remove(State::ASKING);
    }
    if session.transaction.is_none()
        && session.last_command.is_none_or(|command| command.parent_name() != Some("client"))
    {
        session.state.remove(State::CACHING);
    }
}

fn id(node: &mut Node, call: &mut Call) -> Result {
    call.reply.int(node.sessions[call.client].id as i64);
    Ok(())
}

fn getname(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk_or_null(Some(&node.sessions[call.client].name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(node: &mut Node, call: &mut Call) -> Result {
    node.sessions[call.client].name = label(call.args[2], "Client names")?;
    call.ok()
}

fn setinfo(node: &mut Node, call: &mut Call) -> Result {
    let (session, attribute) = (&mut node.sessions[call.client], call.args[2]);
    let place = match attribute.keyword().as_bytes() {
        b"lib-name" => &mut session.library_name,
        b"lib-ver" => &mut session.library_version,
        _ => return Err(Error::quoting("ERR Unrecognized option '", attribute, "'")),
    };
    *place = label(call.args[3], &String::from_utf8_lossy(attribute))?;
    call.ok()
}

fn reply_mode(node: &mut Node, call: &mut Call) -> Result {
    let state = &mut node.sessions[call.client].state;
    match call.args[2].keyword().as_bytes() {
        b"on" => state.remove(State::MUTED),
        b"off" => state.insert(State::REPLY_OFF),
        b"skip" => state.insert(State::SKIP_NEXT_REPLY),
        _ => return Err(Error::SYNTAX),
    }
    call.ok()
}

fn set_mode(node: &mut Node, call: &mut Call, mode: State) -> Result {
    node.sessions[call.client].state.set(mode, switch(call.args[2])?);
    call.ok()
}
