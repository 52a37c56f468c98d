//! The subcommands of MEMBER that proxies use.

use redoubt_resp::Protocol;

use crate::{
    acl::{Context, Denial, SharedUser, WRONG_PASSWORD},
    client::credentials,
    prelude::*,
    subscriptions::Kind,
    table,
};

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler, syntax, summary| {
        let flags = ADMIN | NOSCRIPT | STALE | NO_MULTI | LOADING | ALLOW_BUSY;
        Row::new(name, arity, handler).flags(flags).doc("7.2.0", syntax, summary)
    };
    const LISTEN: &str = "<ON | OFF> <CHANNEL | PATTERN | SHARD> name [name ...]";
    let rows = [
        row("member|routes", 2, routes, "", "Tells a proxy what this server serves, and where the others are."),
        row("member|serve", 6, serve, "user db protover slots", "Makes this a proxy's link for a user's requests."),
        row("member|vouch", -2, vouch, "[[username] password]", "Tells a proxy whether a client may log in."),
        row(
            "member|identify",
            -3,
            identify,
            "name [name ...]",
            "Tells a proxy which user a client's certificate names.",
        ),
        row("member|permit", -4, permit, "user command [arg [arg ...]]", "Tells a proxy whether a user may do that."),
        row("member|listen", -5, listen, LISTEN, "Passes a proxy the messages that are published here."),
    ];
    family(Group::Server, rows)
}

/// A proxy acts for every user, so it must be one that could give itself their rights anyway.
fn require_trust(node: &Node, call: &Call) -> Result {
    let (session, setuser) = (&node.sessions[call.client], table::by_name(b"acl|setuser"));
    let may_set_users = || setuser.is_some_and(|it| session.user.borrow().check(it, &[b"acl", b"setuser"]).is_ok());
    if session.is(State::INTERNAL) || may_set_users() {
        return Ok(());
    }
    Err(Error::fixed("NOPERM a proxy must log in as one of internal-users, or as a user that may run ACL SETUSER"))
}

fn client_user(node: &Node, name: &[u8]) -> Result<SharedUser> {
    let user = node.acl.user(name).filter(|_| !node.config.is_internal(name));
    user.cloned().ok_or(Error::fixed("NOUSER this connection's user no longer exists"))
}

fn make_lookout(node: &mut Node, call: &mut Call) -> Result {
    if !node.sessions[call.client].is(State::LOOKOUT) {
        require_trust(node, call)?;
        let session = &mut node.sessions[call.client];
        session.state.insert(State::LOOKOUT);
        (call.reply.protocol, session.output.protocol) = (Protocol::Resp3, Protocol::Resp3);
        node.proxies.lookouts.insert(session.id);
    }
    Ok(())
}

fn routes(node: &mut Node, call: &mut Call) -> Result {
    make_lookout(node, call)?;
    let (config, state, replication) = (&node.config, &node.cluster.state, &node.replication);
    let peers: Vec<_> = if config.cluster_enabled {
        let others = state.cards().filter(|card| card.id != state.me().id && !card.ip.is_empty());
        others.map(|card| format!("{},{}", node.cluster.address_of(card), card.ip)).collect()
    } else {
        let replicas = replication.feeds.iter().filter(|feed| feed.offer.port != 0).map(|feed| feed.name());
        replicas.chain(replication.upstream.iter().map(|master| format!("{}:{}", master.host, master.port))).collect()
    };
    let flag = |holds: bool| u8::from(holds).to_string();
    let fields = [
        ("run-id", node.run_id.clone()),
        ("serving", flag(node.serves_proxies())),
        ("shard", if config.cluster_enabled { state.me().shard.to_string() } else { String::new() }),
        ("slots", node.cluster.served_slots(&node.config)),
        ("term", if node.member.is_managed { node.member.record.epoch.term.to_string() } else { String::new() }),
        ("databases", node.keyspace.databases().to_string()),
        ("max-bulk-bytes", config.proto_max_bulk_len.to_string()),
        ("max-request-bytes", config.client_query_buffer_limit.to_string()),
        ("peers", peers.join(" ")),
    ];
    call.reply.map(fields.len());
    fields.iter().for_each(|(name, value)| call.reply.field(name).bulk(value));
    Ok(())
}

fn serve(node: &mut Node, call: &mut Call) -> Result {
    require_trust(node, call)?;
    let (user, db) = (client_user(node, call.args[2])?, call.args[3].db(node.keyspace.databases())?);
    let protocol = if call.args[4].int_in(2..=3)? == 3 { Protocol::Resp3 } else { Protocol::Resp2 };
    if node.sessions.len() > node.config.maxclients {
        return Err(Error::fixed("ERR max number of clients reached"));
    }
    let session = &mut node.sessions[call.client];
    (session.user, session.db) = (user, db);
    (call.reply.protocol, session.output.protocol) = (protocol, protocol);
    session.state.remove(State::INTERNAL | State::ORIGINAL_NAMES);
    session.state.insert(State::PROXIED);
    node.proxies.links.insert(session.id);
    if node.serves_proxies() && call.args[5] == node.cluster.served_slots(&node.config).as_bytes() {
        return call.ok();
    }
    node.clients().part_with(call.client, call.reply);
    Ok(())
}

/// It answers OPEN if the default user needs no password, which is what protected mode asks.
fn vouch(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(2..call.args.len());
    if call.args.len() > 2 {
        let (name, password) = credentials(node, &call.args[2..])?;
        if node.acl.authenticate(name, password).is_none() || node.config.is_internal(name) {
            node.log_denial(call.client, &Denial::login(name, b"AUTH"), Context::TopLevel);
            return Err(WRONG_PASSWORD);
        }
    } else if !node.acl.is_open() {
        return Err(crate::acl::NO_AUTH);
    }
    call.reply.simple(openness(node));
    Ok(())
}

fn openness(node: &Node) -> &'static str {
    if node.acl.default_user().borrow().no_password { "OPEN" } else { "OK" }
}

/// It answers as MEMBER VOUCH does, and adds a space and the user's name. If the names are no user's, the client is as
/// one without a certificate.
fn identify(node: &mut Node, call: &mut Call) -> Result {
    require_trust(node, call)?;
    let user = match node.certified_user(call.client, &call.args[2..]) {
        Some(user) => user,
        None if node.acl.is_open() => node.acl.default_user(),
        None => return Err(crate::acl::NO_AUTH),
    };
    // A user's name has no white space, so it fits in a simple string.
    call.reply.raw(&[b"+", openness(node).as_bytes(), b" ", &user.borrow().name, b"\r\n"].concat());
    Ok(())
}

fn permit(node: &mut Node, call: &mut Call) -> Result {
    let (user, args) = (client_user(node, call.args[2])?, &call.args[3..]);
    let command = node.names.of_request(args).or_else(|| node.original_names.of_request(args));
    let command = command.ok_or_else(|| node.names.unknown(args))?;
    if !command.spec.accepts(args.len()) {
        return Err(Error::arity(command.spec.name));
    }
    let Err(denial) = user.borrow().check(command, args) else { return call.ok() };
    node.log_denial(call.client, &denial, Context::TopLevel);
    Err(denial.error())
}

fn listen(node: &mut Node, call: &mut Call) -> Result {
    let kind = Kind::ALL.into_iter().find(|kind| call.args[3].is(kind.name())).ok_or(Error::SYNTAX)?;
    let is_on = crate::client::switch(call.args[2])?;
    make_lookout(node, call)?;
    let session = &mut node.sessions[call.client];
    for name in &call.args[4..] {
        if is_on { node.pubsub.join(session, kind, name) } else { node.pubsub.leave(session, kind, name) }
    }
    call.ok()
}
