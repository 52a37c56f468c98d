//! Logging in, choosing a protocol and a database, and leaving.

use super::{Hello, row};
use crate::{
    acl::{Context, Denial, WRONG_PASSWORD},
    prelude::*,
};

pub fn rows() -> Vec<Row> {
    let anytime = |name, arity, handler| row(name, arity, handler).flags(FAST | NO_AUTH | ALLOW_BUSY);
    vec![
        anytime("auth", -2, auth).doc("1.0.0", "[username] password", "Logs in."),
        anytime("hello", -1, hello).doc(
            "6.0.0",
            "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the server.",
        ),
        anytime("reset", 1, reset).doc("6.2.0", "", "Puts the connection back as it was when it opened."),
        anytime("quit", -1, quit).deprecated("7.2.0", "closing the connection").doc(
            "1.0.0",
            "",
            "Closes the connection.",
        ),
        Row::new("ping", -1, ping).flags(FAST).tips("request_policy:all_shards response_policy:all_succeeded").doc(
            "1.0.0",
            "[message]",
            "Answers PONG, or with the message.",
        ),
        Row::new("echo", 2, echo).flags(LOADING | STALE | FAST).doc("1.0.0", "message", "Answers with the message."),
        Row::new("select", 2, select).flags(LOADING | STALE | FAST).doc(
            "1.0.0",
            "index",
            "Changes to another database.",
        ),
    ]
}

pub fn log_in(node: &mut Node, call: &Call, name: &[u8], password: &[u8]) -> Result {
    let Some(user) = node.acl.authenticate(name, password) else {
        let context = if call.origin == Origin::Transaction { Context::Multi } else { Context::TopLevel };
        node.log_denial(call.client, &Denial::login(name, call.args[0]), context);
        return Err(WRONG_PASSWORD);
    };
    let (session, is_internal) = (&mut node.sessions[call.client], node.config.is_internal(name));
    session.user = user;
    session.state.insert(State::AUTHENTICATED);
    session.state.set(State::INTERNAL | State::ORIGINAL_NAMES, is_internal);
    session.state.remove(State::SPARE);
    Ok(())
}

/// The user and the password that AUTH's arguments give.
pub fn credentials<'a>(node: &Node, args: &[&'a [u8]]) -> Result<(&'a [u8], &'a [u8])> {
    match *args {
        [_] if node.acl.default_user().borrow().no_password => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [password] => Ok((b"default", password)),
        [name, password] => Ok((name, password)),
        _ => Err(Error::SYNTAX),
    }
}

fn auth(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(1..call.args.len());
    let (name, password) = credentials(node, &call.args[1..])?;
    log_in(node, call, name, password)?;
    call.ok()
}

fn hello(node: &mut Node, call: &mut Call) -> Result {
    let Hello { protocol, login, name } = Hello::parse(call.args, |secret| call.secrets.push(secret))?;
    if let Some([user, password]) = login {
        log_in(node, call, user, password)?;
    }
    let (mode, role) = (node.mode(), node.sentinel.is_none().then(|| node.replication.role_name()));
    let session = &mut node.sessions[call.client];
    if !session.is(State::AUTHENTICATED) && !node.acl.is_open() {
        return Err(Hello::NO_AUTH);
    }
    if let Some(name) = name {
        session.name = name;
    }
    let protocol = protocol.unwrap_or(call.reply.protocol);
    (call.reply.protocol, session.output.protocol) = (protocol, protocol);
    Hello::answer(call.reply, session.id, mode, role, &node.config.availability_zone);
    Ok(())
}

fn reset(node: &mut Node, call: &mut Call) -> Result {
    if node.sessions[call.client].is(State::REPLICA) {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    node.clients().release(call.client);
    let session = &mut node.sessions[call.client];
    session.state.remove(
        State::MUTED | State::CACHING | State::NO_EVICT | State::NO_TOUCH | State::INTERNAL | State::ORIGINAL_NAMES,
    );
    session.set_wants_debugger(false);
    session.state.remove(State::ASKING | State::READS_REPLICA | State::BUS);
    session.state.set(State::AUTHENTICATED, node.acl.is_open());
    (session.db, session.user, session.name) = (0, node.acl.default_user(), String::new());
    (call.reply.protocol, session.output.protocol) = Default::default();
    call.reply.simple("RESET");
    Ok(())
}

fn quit(node: &mut Node, call: &mut Call) -> Result {
    node.sessions.kill(call.client);
    call.ok()
}

fn ping(node: &mut Node, call: &mut Call) -> Result {
    let is_listening = !node.sessions[call.client].subscriptions.is_empty() && !call.reply.is_resp3();
    match call.args[1..] {
        [] if is_listening => call.reply.bulks(["pong", ""]),
        [message] if is_listening => call.reply.bulks([b"pong", message]),
        [] => call.reply.raw(b"+PONG\r\n"),
        [message] => call.reply.bulk(message),
        _ => return Err(Error::arity("ping")),
    }
    Ok(())
}

fn echo(_: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk(call.args[1]);
    Ok(())
}

fn select(node: &mut Node, call: &mut Call) -> Result {
    if node.config.cluster_enabled && call.args[1].int().is_ok_and(|db| db != 0) {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    node.sessions[call.client].db = call.args[1].db(node.keyspace.databases())?;
    call.ok()
}
