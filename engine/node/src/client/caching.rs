//! The CLIENT subcommands for client-side caching.

use std::ops::Bound::{Excluded, Included, Unbounded};

use super::{row, switch};
use crate::{
    prelude::*,
    tracking::{Mode, Tracker},
};

pub fn rows() -> Vec<Row> {
    vec![
        row("client|tracking", -3, tracking).doc(
            "6.0.0",
            "<ON | OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when cached keys change.",
        ),
        row("client|caching", 3, caching).doc(
            "6.0.0",
            "<YES | NO>",
            "Says whether the next command's keys will be cached.",
        ),
        row("client|getredir", 2, getredir).doc(
            "6.0.0",
            "",
            "Returns the id of the client that gets this one's invalidations.",
        ),
        row("client|trackinginfo", 2, trackinginfo).doc("6.2.0", "", "Describes this connection's tracking."),
    ]
}

fn tracking(node: &mut Node, call: &mut Call) -> Result {
    let (mut tracker, mut prefixes, mut options) = (Tracker::default(), Vec::new(), call.args[3..].iter().copied());
    let [mut broadcast, mut opt_in, mut opt_out] = [false; 3];
    while let Some(option) = options.next() {
        match option.keyword().as_bytes() {
            b"bcast" => broadcast = true,
            b"optin" => opt_in = true,
            b"optout" => opt_out = true,
            b"noloop" => tracker.no_loop = true,
            b"prefix" => prefixes.push(options.next().ok_or(Error::SYNTAX)?),
            b"redirect" => {
                let id = options.next().ok_or(Error::SYNTAX)?;
                if tracker.redirect.is_some() {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                let id = id.int()? as u64;
                let target = node.sessions.by_id(id);
                let target = target.ok_or(Error::fixed("ERR The client ID you want redirect to does not exist"))?;
                if node.is_out_of_reach(call.client, &node.sessions[target]) {
                    return Err(node.reserved("redirecting to a link between servers or to a superuser", None));
                }
                tracker.redirect = Some(id);
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let session = &mut node.sessions[call.client];
    if !switch(call.args[2])? {
        node.tracking.disable(session);
        return call.ok();
    }
    let earlier = session.tracker.as_ref().map(|tracker| tracker.mode);
    let switching = |what| {
        format!(
            "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a different mode."
        )
    };
    let faults = [
        (!broadcast && !prefixes.is_empty(), "PREFIX option requires BCAST mode to be enabled".into()),
        (earlier.is_some_and(|mode| (mode == Mode::Broadcast) != broadcast), switching("BCAST mode on/off")),
        (broadcast && (opt_in || opt_out), "OPTIN and OPTOUT are not compatible with BCAST".into()),
        (opt_in && opt_out, "You can't use both OPTIN and OPTOUT".into()),
        (
            (opt_in && earlier == Some(Mode::OptOut)) || (opt_out && earlier == Some(Mode::OptIn)),
            switching("OPTIN/OPTOUT mode"),
        ),
    ];
    if let Some((_, fault)) = faults.into_iter().find(|(applies, _)| *applies) {
        return Err(Error::new(format!("ERR {fault}")));
    }
    refuse_overlaps(session, &prefixes)?;
    let modes = [(broadcast, Mode::Broadcast), (opt_in, Mode::OptIn), (opt_out, Mode::OptOut)];
    tracker.mode = modes.into_iter().find_map(|(chosen, mode)| chosen.then_some(mode)).unwrap_or_default();
    if broadcast && prefixes.is_empty() {
        prefixes.push(b"");
    }
    node.tracking.enable(session, tracker, &prefixes);
    call.ok()
}

/// In sorted order, prefixes that overlap are neighbours, so no pair need be tried.
fn refuse_overlaps(session: &Session, prefixes: &[&[u8]]) -> Result {
    let check = |prefix: &[u8], which, other: &[u8]| {
        if !other.starts_with(prefix) && !prefix.starts_with(other) {
            return Ok(());
        }
        let [prefix, other] = [prefix, other].map(String::from_utf8_lossy);
        Err(Error::new(format!(
            "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
        )))
    };
    if let Some(Tracker { prefixes: existing, .. }) = session.tracker.as_deref() {
        for &prefix in prefixes {
            // The first may be the empty prefix, which BCAST alone adds whatever there is.
            let before = existing.range::<[u8], _>((Unbounded, Excluded(prefix))).next_back();
            let after = existing.range::<[u8], _>((Included(prefix), Unbounded)).next();
            let mut neighbours = [existing.first(), before, after].into_iter().flatten();
            neighbours.try_for_each(|other| check(prefix, "an existing", other))?;
        }
    }
    let mut order: Vec<_> = (0..prefixes.len()).collect();
    order.sort_by_key(|at| prefixes[*at]);
    order
        .windows(2)
        .try_for_each(|pair| check(prefixes[pair[0].min(pair[1])], "another provided", prefixes[pair[0].max(pair[1])]))
}

fn caching(node: &mut Node, call: &mut Call) -> Result {
    let session = &mut node.sessions[call.client];
    let tracker = session.tracker.as_ref().ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (call.args[2].keyword().as_bytes(), tracker.mode) {
        (b"yes", Mode::OptIn) | (b"no", Mode::OptOut) => Ok(()),
        (b"yes", _) => {
            Err(Error::fixed("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."))
        }
        (b"no", _) => Err(Error::fixed("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")),
        _ => Err(Error::SYNTAX),
    }?;
    session.state.insert(State::CACHING);
    call.ok()
}

/// The id that invalidations go to: zero for the client itself, and -1 if it is not tracking.
pub fn redirection(session: &Session) -> i64 {
    session.tracker.as_ref().map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
}

fn getredir(node: &mut Node, call: &mut Call) -> Result {
    call.reply.int(redirection(&node.sessions[call.client]));
    Ok(())
}

fn trackinginfo(node: &mut Node, call: &mut Call) -> Result {
    let (session, reply) = (&node.sessions[call.client], &mut *call.reply);
    let mut flags = vec![if session.tracker.is_some() { "on" } else { "off" }];
    if let Some(tracker) = &session.tracker {
        let (mode, caching) = (tracker.mode, session.is(State::CACHING));
        let all = [
            (mode == Mode::Broadcast, "bcast"),
            (mode == Mode::OptIn, "optin"),
            (mode == Mode::OptIn && caching, "caching-yes"),
            (mode == Mode::OptOut, "optout"),
            (mode == Mode::OptOut && caching, "caching-no"),
            (tracker.no_loop, "noloop"),
            (tracker.redirect_broken, "broken_redirect"),
        ];
        flags.extend(all.into_iter().filter_map(|(is_set, name)| is_set.then_some(name)));
    }
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.bulk("redirect");
    reply.int(redirection(session));
    reply.bulk("prefixes");
    reply.bulks(session.tracker.iter().flat_map(|tracker| &tracker.prefixes).collect::<Vec<_>>());
    Ok(())
}
