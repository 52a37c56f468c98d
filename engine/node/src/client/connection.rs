//! Logging in, choosing a protocol and a database, and leaving.

use redoubt_base::REDIS_VERSION;
use redoubt_resp::Protocol;

use super::{label, row};
use crate::{
    acl::{Context, Denial},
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
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    let (session, is_internal) = (&mut node.sessions[call.client], node.config.is_internal(name));
    session.user = user;
    session.state.insert(State::AUTHENTICATED);
    session.state.set(State::INTERNAL | State::ORIGINAL_NAMES, is_internal);
    session.state.remove(State::SPARE);
    Ok(())
}

fn auth(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(1..call.args.len());
    match call.args[1..] {
        [_] if node.acl.default_user().borrow().no_password => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [password] => log_in(node, call, b"default", password),
        [name, password] => log_in(node, call, name, password),
        _ => Err(Error::SYNTAX),
    }?;
    call.ok()
}

fn hello(node: &mut Node, call: &mut Call) -> Result {
    let version = call
        .args
        .get(1)
        .map(|arg| arg.int_or(i64::MIN..=i64::MAX, "ERR Protocol version is not an integer or out of range"));
    let protocol = match version.transpose()? {
        None => call.reply.protocol,
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        Some(_) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
    };
    let (mut login, mut name, mut at) = (None, None, 2);
    while let Some(rest @ [option, ..]) = call.args.get(at..) {
        match (option.keyword().as_bytes(), rest) {
            (b"auth", &[_, user, password, ..]) => {
                call.secrets.push(at + 1..at + 3);
                (login, at) = (Some((user, password)), at + 3);
            }
            (b"setname", [_, given, ..]) => (name, at) = (Some(label(given, "Client names")?), at + 2),
            _ => return Err(Error::quoting("ERR Syntax error in HELLO option '", option, "'")),
        }
    }
    if let Some((user, password)) = login {
        log_in(node, call, user, password)?;
    }
    let (mode, role) = (node.mode(), node.sentinel.is_none().then(|| node.role_name()));
    let session = &mut node.sessions[call.client];
    if !session.is(State::AUTHENTICATED) && !node.acl.is_open() {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        session.name = name;
    }
    let reply = &mut *call.reply;
    (reply.protocol, session.output.protocol) = (protocol, protocol);
    reply.map(6 + usize::from(role.is_some()));
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.int(2 + i64::from(reply.is_resp3()));
    reply.bulk("id");
    reply.int(session.id as i64);
    reply.field("mode").bulk(mode);
    role.inspect(|role| reply.field("role").bulk(role));
    reply.field("modules").array(0);
    Ok(())
}

fn reset(node: &mut Node, call: &mut Call) -> Result {
    if node.sessions[call.client].is(State::REPLICA) {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    node.release(call.client);
    let session = &mut node.sessions[call.client];
    session.state.remove(
        State::MUTED | State::CACHING | State::NO_EVICT | State::NO_TOUCH | State::INTERNAL | State::ORIGINAL_NAMES,
    );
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
