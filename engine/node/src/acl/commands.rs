//! The ACL command.

use std::rc::Rc;

use super::{
    DEFAULT, file,
    log::acl_log,
    random_hex,
    selector::{Selector, category, has_spaces},
    user::{BadRule, User},
};
use crate::{prelude::*, subscriptions::Kind};

const NO_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
     command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order to store \
     users in the Redis configuration.",
);

pub fn rows() -> Vec<Row> {
    const EVERYWHERE: &str = "request_policy:all_nodes response_policy:all_succeeded";
    let row = |name, arity, handler| Row::new(name, arity, handler).flags(NOSCRIPT | LOADING | STALE);
    let admin = |name, arity, handler| row(name, arity, handler).flags(ADMIN);
    family(
        Group::Server,
        [
            Row::container("acl").doc("6.0.0", "", "Manages users and their permissions."),
            admin("acl|setuser", -3, setuser).tips(EVERYWHERE).doc(
                "6.0.0",
                "username [rule [rule ...]]",
                "Creates or changes a user.",
            ),
            admin("acl|deluser", -3, deluser).tips(EVERYWHERE).doc(
                "6.0.0",
                "username [username ...]",
                "Deletes users and closes their connections.",
            ),
            admin("acl|getuser", 3, getuser).doc("6.0.0", "username", "Describes a user."),
            admin("acl|list", 2, list).doc("6.0.0", "", "Gives every user as a line of an ACL file."),
            admin("acl|users", 2, users).doc("6.0.0", "", "Lists the users' names."),
            admin("acl|load", 2, load).doc("6.0.0", "", "Replaces the users with those in the ACL file."),
            admin("acl|save", 2, save).tips(EVERYWHERE).doc("6.0.0", "", "Writes the users to the ACL file."),
            admin("acl|log", -2, acl_log).doc("6.0.0", "[count | RESET]", "Lists or forgets the latest denials."),
            admin("acl|dryrun", -4, dryrun).doc(
                "7.0.0",
                "username command [arg [arg ...]]",
                "Says whether a user may run a command.",
            ),
            row("acl|whoami", 2, whoami).doc("6.0.0", "", "Names this connection's user."),
            row("acl|cat", -2, cat).doc("6.0.0", "[category]", "Lists the categories, or the commands in one."),
            row("acl|genpass", -2, genpass).doc("6.0.0", "[bits]", "Makes a random password."),
        ],
    )
}

/// Closes the clients whose user is gone, or may no longer listen to all that they do.
pub(super) fn close_unentitled(node: &mut Node, removed: &[Vec<u8>]) {
    node.proxies.tell_of_users(&mut node.sessions, removed);
    for slot in node.sessions.slots() {
        let session = &node.sessions[slot];
        let user = session.user.borrow();
        let exists = !removed.contains(&user.name);
        let may_listen = Kind::ALL.into_iter().all(|kind| {
            let allows = |name: &Rc<[u8]>| {
                user.selectors.iter().any(|selector| selector.allows_channel(name, kind == Kind::Pattern))
            };
            session.subscriptions.of(kind).iter().all(allows)
        });
        drop(user);
        if !exists || !(may_listen || session.is(State::LOOKOUT)) {
            node.sessions.kill(slot);
        }
    }
}

/// Replication and failover depend on the internal users, so only they may change one another.
fn protect_internal(node: &Node, call: &Call, names: &[&[u8]]) -> Result {
    let protected =
        names.iter().find(|name| node.config.is_internal(name) && !node.sessions[call.client].is(State::INTERNAL));
    protected.map_or(Ok(()), |name| {
        Err(Error::quoting("ERR The user '", name, "' is one of internal-users, and cannot be changed"))
    })
}

fn setuser(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(2..call.args.len());
    let (name, all_channels) = (call.args[2], node.config.acl_pubsub_default);
    protect_internal(node, call, &[name])?;
    if has_spaces(name) {
        return Err(Error::fixed("ERR Usernames can't contain spaces or null characters"));
    }
    let mut user = node.acl.user(name).map_or_else(|| User::new(name, all_channels), |user| user.borrow().clone());
    user.apply_all(&call.args[3..], all_channels).map_err(|bad| match bad {
        BadRule::Unclosed(rule) => {
            Error::quoting("ERR Unmatched parenthesis in acl selector starting at '", &rule, "'.")
        }
        BadRule::Invalid(rule, cause) => {
            Error::quoting("ERR Error in ACL SETUSER modifier '", &rule, &format!("': {cause}"))
        }
    })?;
    node.acl.put(user);
    close_unentitled(node, &[]);
    call.ok()
}

fn deluser(node: &mut Node, call: &mut Call) -> Result {
    if call.args[2..].contains(&DEFAULT) {
        return Err(Error::fixed("ERR The 'default' user cannot be removed"));
    }
    protect_internal(node, call, &call.args[2..])?;
    let removed = node.acl.remove_if(|name| call.args[2..].contains(&name));
    call.reply.count(removed.len());
    close_unentitled(node, &removed);
    Ok(())
}

fn getuser(node: &mut Node, call: &mut Call) -> Result {
    let reply = &mut *call.reply;
    let Some(user) = node.acl.user(call.args[2]).map(|user| user.borrow()) else {
        reply.null();
        return Ok(());
    };
    let write_selector = |reply: &mut Reply, selector: &Selector| {
        reply.field("commands").bulk(selector.commands_text());
        reply.field("keys").bulk(selector.keys_text());
        reply.field("channels").bulk(selector.channels_text());
    };
    reply.map(6);
    reply.field("flags").set(user.flags().len());
    user.flags().into_iter().for_each(|flag| reply.bulk(flag));
    reply.field("passwords").bulks(&user.password_hashes);
    write_selector(reply, &user.selectors[0]);
    reply.field("selectors").array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(3);
        write_selector(reply, selector);
    }
    Ok(())
}

fn list(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulks(node.acl.lines());
    Ok(())
}

fn users(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulks(node.acl.users.keys());
    Ok(())
}

fn whoami(node: &mut Node, call: &mut Call) -> Result {
    call.reply.bulk(&node.sessions[call.client].user.borrow().name);
    Ok(())
}

fn load(node: &mut Node, call: &mut Call) -> Result {
    if node.config.aclfile.as_os_str().is_empty() {
        return Err(NO_FILE);
    }
    let unchanged = "WARNING: ACL errors detected, no change to the previously active ACL rules was performed";
    let users = file::read(call.host, &node.config).map_err(|cause| Error::new(format!("ERR {cause}. {unchanged}")))?;
    let removed = node.acl.remove_if(|name| name != DEFAULT && users.iter().all(|user| user.name != name));
    // A file without the default user must not open a server that `requirepass` closed.
    node.acl.put(User::unrestricted(DEFAULT));
    node.acl.require_password(&node.config.requirepass);
    users.into_iter().for_each(|user| node.acl.put(user));
    close_unentitled(node, &removed);
    call.ok()
}

fn save(node: &mut Node, call: &mut Call) -> Result {
    if node.config.aclfile.as_os_str().is_empty() {
        return Err(NO_FILE);
    }
    if node.acl.user(b"").is_some() {
        return Err(Error::fixed("ERR An ACL file cannot hold the user whose name is empty: delete that user"));
    }
    let contents: Vec<u8> = node.acl.lines().into_iter().flat_map(|line| line.into_iter().chain(*b"\n")).collect();
    let written = call.host.replace_file(&node.config.aclfile, &contents);
    written.map_err(|error| Error::new(format!("ERR There was an error trying to save the ACLs: {error}")))?;
    call.ok()
}

fn dryrun(node: &mut Node, call: &mut Call) -> Result {
    let (name, args) = (call.args[2], &call.args[3..]);
    let user = node.acl.user(name).ok_or_else(|| Error::quoting("ERR User '", name, "' not found"))?;
    let command = node.names.of_request(args).ok_or_else(|| Error::quoting("ERR Command '", args[0], "' not found"))?;
    if !command.spec.accepts(args.len()) {
        return Err(Error::arity(command.spec.name));
    }
    match user.borrow().check(command, args) {
        Ok(()) => call.reply.ok(),
        Err(denial) => call.reply.bulk(denial.full_message()),
    }
    Ok(())
}

fn cat(_: &mut Node, call: &mut Call) -> Result {
    let names: Vec<String> = match call.args[2..] {
        [] => Categories::all().iter_names().map(|(name, _)| name.to_lowercase()).collect(),
        [name] => {
            let category = category(name)
                .ok_or_else(|| Error::quoting("ERR Unknown category '", &name[..name.len().min(128)], "'"))?;
            let members = crate::table::all().iter().filter(|command| command.spec.categories.contains(category));
            members.map(|command| command.spec.name.into()).collect()
        }
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    call.reply.bulks(names);
    Ok(())
}

fn genpass(_: &mut Node, call: &mut Call) -> Result {
    let bits = match call.args[2..] {
        [] => 256,
        [bits] => bits.int()?,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    if !(1..=4096).contains(&bits) {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    call.reply.bulk(random_hex(call.host, (bits as usize).div_ceil(4)));
    Ok(())
}
