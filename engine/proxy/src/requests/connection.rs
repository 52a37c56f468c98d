//! The commands about a client's own connection, which ends at the proxy. Passwords and rights are the servers'.

use redoubt_base::Millis;
use redoubt_commands::{Error, args::Arg};
use redoubt_node::shared::{Command, Hello, NO_AUTH, PROTECTED_MODE, answer_script_debug, label};
use redoubt_resp::Protocol;

use super::{Args, Halt, Step, Turn, transaction, unsupported};
use crate::{
    front::{Access, Client},
    parcel::{Profile, Route},
};

/// Finds out whether the client needs a password, unless that is known.
pub fn vet(turn: &mut Turn) -> Step {
    if turn.client.access == Access::Unknown {
        let outcome = if turn.client.certificate_names.is_empty() { vouch(turn, &[]) } else { identify(turn) };
        turn.client.access = match outcome {
            Ok(()) => Access::Granted,
            Err(Halt::Error(error)) if error == NO_AUTH => Access::Locked,
            Err(halt) => return Err(halt),
        };
    }
    Ok(())
}

fn vouch(turn: &mut Turn, credentials: Args) -> Step {
    let answer = turn.consult(Route::Lookout, true, &[&[b"MEMBER", &b"VOUCH"[..]], credentials].concat())?;
    check_protected_mode(turn, &answer)
}

/// Makes the client the user that a server finds among the names in its certificate.
fn identify(turn: &mut Turn) -> Step {
    let names = turn.client.certificate_names.clone();
    let question: Vec<_> = [&b"MEMBER"[..], b"IDENTIFY"].into_iter().chain(names.iter().map(Vec::as_slice)).collect();
    let answer = turn.consult(Route::Lookout, true, &question)?;
    check_protected_mode(turn, &answer)?;
    let user = answer.trim_ascii_end().split(|byte| *byte == b' ').nth(1).ok_or(NO_AUTH)?.to_vec();
    adopt(turn, Profile { user, ..turn.client.profile })
}

fn check_protected_mode(turn: &mut Turn, answer: &[u8]) -> Step {
    if answer.starts_with(b"+OPEN") && turn.settings.config.protected_mode && !turn.client.peer.is_local {
        turn.client.is_closing = true;
        return Err(Error::new(PROTECTED_MODE.trim_start_matches('-').trim_end()).into());
    }
    Ok(())
}

/// No earlier request may be unanswered.
fn adopt(turn: &mut Turn, profile: Profile) -> Step {
    if turn.client.watch.is_some() && profile != turn.client.profile {
        let why = "ERR through a proxy, the user, the database and the protocol cannot change while keys are watched";
        return Err(Error::fixed(why).into());
    }
    turn.client.output.protocol = if profile.is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 };
    turn.client.profile = profile;
    Ok(())
}

fn log_in(turn: &mut Turn, credentials: Args) -> Step {
    vouch(turn, credentials)?;
    let user = if let [user, _] = credentials { user.to_vec() } else { Profile::default().user };
    adopt(turn, Profile { user, ..turn.client.profile })?;
    turn.client.access = Access::Granted;
    Ok(())
}

pub fn auth(turn: &mut Turn, _: &Command, args: Args) -> Step {
    log_in(turn, &args[1..])?;
    turn.reply(|reply| reply.ok())
}

pub fn hello(turn: &mut Turn, _: &Command, args: Args) -> Step {
    let Hello { protocol, login, name } = Hello::parse(args, drop)?;
    turn.drain()?;
    match login {
        Some(credentials) => log_in(turn, &credentials)?,
        None => vet(turn)?,
    }
    if turn.client.access != Access::Granted {
        return Err(Hello::NO_AUTH.into());
    }
    let is_resp3 = protocol.unwrap_or(turn.client.output.protocol) == Protocol::Resp3;
    adopt(turn, Profile { is_resp3, ..turn.client.profile.clone() })?;
    if let Some(name) = name {
        turn.client.names[0] = name;
    }
    let id = turn.client.serial;
    turn.reply(|reply| Hello::answer(reply, id, "standalone", Some("master"), b""))
}

pub fn select(turn: &mut Turn, _: &Command, args: Args) -> Step {
    turn.permit(args)?;
    adopt(turn, Profile { db: args[1].db(turn.back.facts.databases)?, ..turn.client.profile.clone() })?;
    turn.reply(|reply| reply.ok())
}

pub fn quit(turn: &mut Turn, _: &Command, _: Args) -> Step {
    turn.client.is_closing = true;
    turn.front.hub.leave_all(turn.client, turn.back);
    turn.reply(|reply| reply.ok())
}

pub fn reset(turn: &mut Turn, _: &Command, _: Args) -> Step {
    turn.drain()?;
    transaction::forget(turn);
    turn.front.hub.leave_all(turn.client, turn.back);
    adopt(turn, Profile::default())?;
    turn.client.certificate_names.clear();
    (turn.client.access, turn.client.names[0]) = Default::default();
    turn.client.debugger_guard = None;
    turn.reply(|reply| reply.simple("RESET"))
}

/// The guard is armed where errors are answered, since a SCRIPT DEBUG can fail before it gets here.
pub fn script_debug(turn: &mut Turn, _: &Command, args: Args) -> Step {
    answer_script_debug(args[2])?;
    turn.client.debugger_guard = None;
    turn.reply(|reply| reply.ok())
}

pub fn ping_while_subscribed(turn: &mut Turn, args: Args) -> Step {
    match args[1..] {
        [] => turn.reply(|reply| reply.bulks(["pong", ""])),
        [message] => turn.reply(|reply| reply.bulks([b"pong", message])),
        _ => Err(Error::arity("ping").into()),
    }
}

pub fn client(turn: &mut Turn, command: &Command, args: Args) -> Step {
    turn.permit(args)?;
    let (client, now) = (&mut *turn.client, turn.back.now);
    let (id, name) = (client.serial, client.names[0].clone());
    let (place, what, value) = match (command.short_name(), &args[2..]) {
        ("id", _) => return turn.reply(|reply| reply.int(id as i64)),
        ("getname", _) => return turn.reply(|reply| reply.bulk_or_null(Some(name).filter(|name| !name.is_empty()))),
        (which @ ("info" | "list"), []) => {
            let mut all: Vec<_> = turn.front.clients.iter().filter(|_| which == "list").chain([&*client]).collect();
            all.sort_by_key(|client| client.serial);
            let lines: String = all.into_iter().map(|client| describe(client, now)).collect();
            return turn.reply(|reply| reply.verbatim(b"txt", lines));
        }
        ("setname", [name]) => (0, "Client names".into(), name),
        ("setinfo", [what, value]) if what.is("lib-name") || what.is("lib-ver") => {
            (if what.is("lib-name") { 1 } else { 2 }, String::from_utf8_lossy(what), value)
        }
        ("setinfo", [what, _]) => return Err(Error::quoting("ERR Unrecognized option '", what, "'").into()),
        _ => return Err(unsupported(command, "with arguments")),
    };
    client.names[place] = label(value, &what)?;
    turn.reply(|reply| reply.ok())
}

fn describe(client: &Client, now: Millis) -> String {
    let Client { serial, peer, profile, names: [name, library, version], .. } = client;
    let [sub, psub, ssub] = redoubt_node::shared::Kind::ALL.map(|kind| client.subscriptions.of(kind).len());
    let letters = [(client.is_subscribed(), 'P'), (client.queue.is_some(), 'x'), (client.is_blocked(), 'b')];
    let flags: String = letters.into_iter().filter_map(|(is_set, letter)| is_set.then_some(letter)).collect();
    format!(
        "id={serial} addr={} laddr={} fd={} name={name} age={} idle={} flags={} db={} sub={sub} psub={psub} ssub={ssub} \
         multi={} qbuf={} omem={} tot-mem={} cmd={} user={} resp={} lib-name={library} lib-ver={version}\n",
        peer.address,
        peer.local_address,
        peer.descriptor,
        (now - client.created) / 1000,
        (now - client.last_active) / 1000,
        if flags.is_empty() { "N" } else { &flags },
        profile.db,
        client.queue.as_ref().map_or(-1, |queue| queue.count as i64),
        client.inbox.received_bytes(),
        client.unsent().len(),
        client.bytes(),
        client.last_command.map_or("NULL", |command| command.spec.name),
        String::from_utf8_lossy(&profile.user),
        2 + u8::from(profile.is_resp3),
    )
}
