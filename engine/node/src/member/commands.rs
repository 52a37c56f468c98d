//! The MEMBER command: its rows, and reading its arguments.

use std::collections::BTreeSet;

use redoubt_base::Millis;
use redoubt_replication::{Ballot, Epoch, Grant, Lease, MAX_MEMBERS, MAX_NAME_BYTES, ReplId, split_name};

use super::identity;
use crate::{persistence::rewrite_once, prelude::*, views::Roles};

/// The longest lease or wait, in milliseconds.
const MAX_MILLIS: Millis = 24 * 3600 * 1000;
const MAX_HOLD_MILLIS: Millis = 10_000;
/// A Cluster's cards carry terms.
const MAX_TERM: i64 = redoubt_cluster::MAX_GIVEN_NUMBER as i64;

pub fn rows() -> Vec<Row> {
    let row = |name, arity, handler, syntax, summary| {
        Row::new(name, arity, handler).flags(NOSCRIPT | STALE | NO_MULTI).doc("7.2.0", syntax, summary)
    };
    let admin = |name, arity, handler, syntax, summary| row(name, arity, handler, syntax, summary).flags(ADMIN);
    let anytime = LOADING | ALLOW_BUSY;
    const ELECT: &str =
        "term down-after wait [MASTER name] [FORCE] PROMOTABLE count [name [name ...]] MEMBERS count name [name ...]";
    let rows = [
        Row::container("member").doc("7.2.0", "", "Carries the failover protocol. Not in Redis."),
        row("member|prove", 4, identity::prove, "user nonce", "Proves that this server has an internal user.")
            .flags(NO_AUTH | anytime),
        row("member|login", 4, identity::login, "user password", "Logs in as an internal user.")
            .flags(NO_AUTH | anytime),
        admin("member|locate", -4, identity::locate, "host ip [host ip ...]", "Says where members are, ahead of DNS.")
            .flags(anytime),
        admin(
            "member|reload",
            -2,
            crate::config::reload,
            "[digest [digest ...]]",
            "Applies the changes in the config file, once files have these digests.",
        )
        .flags(LOADING),
        admin("member|revert", 2, crate::config::revert, "", "Puts back the settings that clients have changed."),
        admin("member|rewrite", 2, rewrite_once, "", "Rewrites the AOF, unless that is under way."),
        admin("member|status", 2, status, "", "Gives this member's role, epoch and position.").flags(anytime),
        admin(
            "member|lease",
            -7,
            lease,
            "grantor needed epoch token down-after [name [name ...]]",
            "Renews the master's lease, for an authority.",
        ),
        admin("member|elect", -10, elect, ELECT, "Promotes the most advanced copy."),
        admin(
            "member|switch",
            -2,
            switch,
            "[TO name] [TIMEOUT milliseconds]",
            "Hands the master's place to a replica.",
        ),
        admin("member|follow", 4, follow, "epoch name", "Makes this member a replica of an epoch's master."),
        admin("member|fence", 3, fence, "term", "Stops this member for an election."),
        admin(
            "member|lead",
            -3,
            lead,
            "epoch [replid offset down-after [PROMOTABLE [name [name ...]]]]",
            "Makes this member an epoch's master.",
        ),
        admin(
            "member|scripts",
            -2,
            scripts,
            "[script [script ...]]",
            "Caches the scripts of a master that hands over.",
        ),
        admin("member|hold", 3, hold, "milliseconds", "Holds writes for a backup, or with 0 lets them go on."),
        admin("member|join", 3, join, "name", "Gives a replica the master's epoch, before it syncs."),
        admin("member|beat", 5, beat, "name epoch token", "Renews the master's lease, for a replica."),
        admin("member|leave", 4, leave, "name epoch", "Excuses a replica that is stopping."),
    ];
    family(Group::Server, rows)
}

fn epoch(arg: &[u8]) -> Result<Epoch> {
    Epoch::parse(arg).ok_or(Error::fixed("ERR an epoch is TERM.TURN, such as 3.0"))
}

fn name(arg: &[u8]) -> Result<String> {
    let name = str::from_utf8(arg).ok().filter(|name| split_name(name).is_some());
    name.map(String::from).ok_or(Error::fixed("ERR a member's name is host:port"))
}

fn names(args: &[&[u8]]) -> Result<BTreeSet<String>> {
    if args.len() > MAX_MEMBERS {
        return Err(Error::new(format!("ERR a shard has at most {MAX_MEMBERS} members")));
    }
    args.iter().map(|arg| name(arg)).collect()
}

/// Reads `WORD count name...`, and gives the names and what follows.
fn counted<'a>(word: &str, args: &'a [&'a [u8]]) -> Result<(Vec<String>, &'a [&'a [u8]])> {
    let [first, count, rest @ ..] = args else { return Err(Error::SYNTAX) };
    let (listed, rest) = rest.split_at_checked(count.count()?).filter(|_| first.is(word)).ok_or(Error::SYNTAX)?;
    Ok((names(listed)?.into_iter().collect(), rest))
}

fn require_managed(node: &Node) -> Result {
    if node.member.is_managed { Ok(()) } else { Err(Error::fixed("ERR failover-managed is off")) }
}

fn scripts(node: &mut Node, call: &mut Call) -> Result {
    node.scripting.inherit_scripts(&call.args[2..]);
    call.ok()
}

fn status(node: &mut Node, call: &mut Call) -> Result {
    if node.sentinel.is_some() {
        return Err(Error::fixed("ERR a sentinel is not a member"));
    }
    let mut fields = node.member_status().fields();
    fields.push(("data-bytes", node.account(call.host).stored().to_string()));
    fields.push(("replay-bytes", node.persistence.aof.replay_bytes().to_string()));
    fields.push(("data-databases", node.keyspace.databases_used().to_string()));
    let replayed = node.persistence.aof.replay_databases(node.journal.aof.databases_used, node.keyspace.databases());
    fields.push(("replay-databases", replayed.to_string()));
    let of_aof = node.persistence.aof_failure(&node.config).map(|cause| format!("cannot write the AOF: {cause}"));
    fields.push(("copy-error", of_aof.or_else(|| node.replication.sync_failure().cloned()).unwrap_or_default()));
    call.reply.map(fields.len());
    fields.into_iter().for_each(|(field, value)| call.reply.field(field).bulk(value));
    Ok(())
}

fn lease(node: &mut Node, call: &mut Call) -> Result {
    let args = call.args;
    let grant = Grant {
        grantor: String::from_utf8_lossy(&args[2][..args[2].len().min(MAX_NAME_BYTES)]).into_owned(),
        needed: args[3].int_in(1..=MAX_MEMBERS as i64)? as usize,
        token: args[5].count()? as u64,
        down_after: args[6].int_in(1..=MAX_MILLIS)?,
        promotable: names(&args[7..])?,
    };
    call.reply.int(node.roles().grant_lease(epoch(args[4])?, grant)? as i64);
    Ok(())
}

impl Roles<'_> {
    /// Returns the token for the next grant.
    pub(crate) fn grant_lease(&mut self, epoch: Epoch, grant: Grant) -> Result<u64> {
        self.member.require_leading(self.replication, epoch)?;
        self.renew_lease(|lease, now| lease.grant(grant, now));
        Ok(Lease::token(self.clock.steady_millis()))
    }
}

fn elect(node: &mut Node, call: &mut Call) -> Result {
    let (args, mut rest) = (call.args, &call.args[5..]);
    let mut ballot = Ballot {
        term: args[2].int_in(1..=MAX_TERM)? as u64,
        down_after: args[3].int_in(1..=MAX_MILLIS)?,
        wait: args[4].int_in(0..=MAX_MILLIS)?,
        ..Ballot::default()
    };
    loop {
        match rest {
            [word, master, more @ ..] if word.is("master") => (ballot.master, rest) = (Some(name(master)?), more),
            [word, more @ ..] if word.is("force") => (ballot.is_forced, rest) = (true, more),
            _ => break,
        }
    }
    (ballot.promotable, rest) = counted("promotable", rest)?;
    (ballot.members, rest) = counted("members", rest)?;
    if !rest.is_empty() || ballot.members.is_empty() {
        return Err(Error::SYNTAX);
    }
    require_managed(node)?;
    let caller = node.sessions[call.client].id;
    node.delegate().start_election(ballot, Some(caller))?;
    node.clients().wait_until(call, None, |_, _, reply| reply.null_array());
    Ok(())
}

fn switch(node: &mut Node, call: &mut Call) -> Result {
    let (mut wanted, mut timeout) = (None, None);
    for pair in call.args[2..].chunks(2) {
        match pair {
            [word, to] if word.is("to") => wanted = Some(name(to)?),
            [word, millis] if word.is("timeout") => timeout = Some(millis.int_in(1..=MAX_MILLIS)?),
            _ => return Err(Error::SYNTAX),
        }
    }
    require_managed(node)?;
    let client = node.sessions[call.client].id;
    node.shard().start_switch(wanted, timeout, Some(client))?;
    node.clients().wait_until(call, None, |_, _, reply| reply.null_array());
    Ok(())
}

fn follow(node: &mut Node, call: &mut Call) -> Result {
    require_managed(node)?;
    node.delegate().follow(call.host, epoch(call.args[2])?, &name(call.args[3])?)?;
    status(node, call)
}

fn fence(node: &mut Node, call: &mut Call) -> Result {
    require_managed(node)?;
    node.delegate().fence(call.host, call.args[2].int_in(1..=MAX_TERM)? as u64)?;
    status(node, call)
}

fn lead(node: &mut Node, call: &mut Call) -> Result {
    require_managed(node)?;
    let epoch = epoch(call.args[2])?;
    match &call.args[3..] {
        [] => node.delegate().take_office(call.host, epoch)?,
        [replid, offset, down_after, rest @ ..] if rest.first().is_none_or(|word| word.is("promotable")) => {
            let from = (ReplId::parse(replid).ok_or(Error::SYNTAX)?, offset.count()? as u64);
            let lease = Lease::inherited(rest.get(1..).map(names).transpose()?, down_after.int_in(0..=MAX_MILLIS)?);
            node.delegate().take_turn(call.host, epoch, from, lease)?;
        }
        _ => return Err(Error::SYNTAX),
    }
    status(node, call)
}

/// Replies with its status, which has the offset at which the writes stopped.
fn hold(node: &mut Node, call: &mut Call) -> Result {
    let millis = call.args[2].int_in(0..=MAX_HOLD_MILLIS)?;
    node.pause.hold_for_backup(&mut node.sessions, (millis > 0).then(|| node.clock.steady_millis() + millis));
    status(node, call)
}

fn join(node: &mut Node, call: &mut Call) -> Result {
    require_managed(node)?;
    node.delegate().answer_join(call, name(call.args[2])?)
}

fn beat(node: &mut Node, call: &mut Call) -> Result {
    node.member.require_leading(&node.replication, epoch(call.args[3])?)?;
    node.delegate().answer_beat(call, &name(call.args[2])?, call.args[4].count()? as u64);
    Ok(())
}

fn leave(node: &mut Node, call: &mut Call) -> Result {
    node.member.require_leading(&node.replication, epoch(call.args[3])?)?;
    let (name, connection) = (name(call.args[2])?, node.sessions[call.client].id);
    node.roles().renew_lease(|lease, _| lease.excuse(&name, connection));
    call.ok()
}
