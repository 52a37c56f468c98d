//! The SENTINEL command, and which other commands a sentinel has.

use redoubt_base::glob;
use redoubt_sentinel::{HELLO_CHANNEL, Outcome, Sentinel};

use crate::{
    config::{Config, Known},
    prelude::*,
    report::Fields,
};

/// What a sentinel has in common with a server.
const SHARED: &str = "acl auth client command hello info member ping psubscribe publish punsubscribe quit role shutdown \
    subscribe unsubscribe";

type Handler = fn(&mut Sentinel, &[&[u8]], &mut Reply) -> Outcome;

/// Whether a node of this sort has the command, which is not a subcommand.
pub fn serves(command: &Command, is_sentinel: bool) -> bool {
    match command.spec.name {
        "sentinel" => is_sentinel,
        name => !is_sentinel || SHARED.split_whitespace().any(|shared| shared == name),
    }
}

pub fn rows() -> Vec<Row> {
    /// `answer` replies at once, and `commit` once the state is saved.
    macro_rules! row {
        ($name:literal, $arity:literal, $how:ident $handler:ident) => {
            row!($name, $arity, |node, call| $how(node, call, Sentinel::$handler))
        };
        ($name:literal, $arity:literal, $handler:expr) => {
            Row::new(concat!("sentinel|", $name), $arity, $handler).flags(ADMIN)
        };
    }
    family(
        Group::Sentinel,
        [
            Row::container("sentinel").flags(ADMIN).doc("2.8.4", "", "Asks and instructs a sentinel."),
            row!("ckquorum", 3, answer check_quorum).doc(
                "2.8.4",
                "master-name",
                "Checks that a failover could be agreed.",
            ),
            row!("config", -4, config).doc(
                "6.2.0",
                "<SET parameter value [parameter value ...] | GET parameter [parameter ...]>",
                "Changes or reads the sentinel's own settings.",
            ),
            row!("debug", -2, answer debug).doc(
                "7.0.0",
                "[parameter value [parameter value ...]]",
                "Lists or changes the periods of classic watching.",
            ),
            row!("failover", -3, answer failover).doc("2.8.4", "master-name [FORCE]", "Replaces a master."),
            row!("flushconfig", 2, commit flush_config).doc("2.8.4", "", "Saves the state."),
            row!("get-master-addr-by-name", 3, answer master_address).doc(
                "2.8.4",
                "master-name",
                "Returns a master's host and port.",
            ),
            row!("info-cache", -3, answer info_cache).doc(
                "3.2.0",
                "master-name [master-name ...]",
                "Returns the last INFO of classic masters and their replicas.",
            ),
            row!("is-master-down-by-addr", 6, is_master_down).doc(
                "2.8.4",
                "ip port current-epoch runid",
                "Tells a classic sentinel whether a master is down, and votes.",
            ),
            row!("master", 3, answer master).doc("2.8.4", "master-name", "Describes a master."),
            row!("masters", 2, answer masters).doc("2.8.4", "", "Describes every master."),
            row!("monitor", 6, commit monitor).doc("2.8.4", "name ip port quorum", "Starts watching a classic master."),
            row!("myid", 2, answer my_id).doc("6.2.0", "", "Returns the sentinel's id."),
            row!("pending-scripts", 2, pending_scripts).doc("2.8.4", "", "Lists no scripts, since none is run."),
            row!("remove", 3, commit remove).doc("2.8.4", "master-name", "Stops watching a master."),
            row!("replicas", 3, answer replicas).doc("5.0.0", "master-name", "Describes a master's replicas."),
            row!("reset", 3, commit reset).doc(
                "2.8.4",
                "pattern",
                "Drops the links of matching masters, and forgets what was discovered of classic ones.",
            ),
            row!("roster", -8, commit roster).doc(
                "7.2.0",
                "master-name MEMBERS count member [member ...] SENTINELS count [sentinel [sentinel ...]]",
                "Sets who a managed master's members and sentinels are. Not in Redis.",
            ),
            row!("sentinels", 3, answer sentinels).doc("2.8.4", "master-name", "Describes a master's other sentinels."),
            row!("set", -5, set).doc(
                "2.8.4",
                "master-name option value [option value ...]",
                "Changes a master's settings, all or none.",
            ),
            row!("simulate-failure", -3, |_, _| Err(Error::fixed("ERR SENTINEL SIMULATE-FAILURE is not supported")))
                .doc("3.2.0", "mode [mode ...]", "Answers that it is not supported."),
            row!("slaves", 3, answer replicas).deprecated("5.0.0", "`SENTINEL REPLICAS`").doc(
                "2.8.0",
                "master-name",
                "Describes a master's replicas.",
            ),
            row!("view", 3, answer view).doc(
                "7.2.0",
                "master-name",
                "Tells a managed sentinel what this one knows. Not in Redis.",
            ),
            row!("vote", -6, commit vote).doc(
                "7.2.0",
                "master-name term candidate epoch [FORCE]",
                "Asks for a managed sentinel's vote. Not in Redis.",
            ),
        ],
    )
}

fn machine(node: &mut Node) -> Result<&mut Sentinel> {
    let machine = &mut node.sentinel.as_mut().ok_or(Error::fixed("ERR This server is not a sentinel"))?.machine;
    machine.set_time(node.clock.steady_millis());
    Ok(machine)
}

fn answer(node: &mut Node, call: &mut Call, handler: Handler) -> Result {
    handler(machine(node)?, &call.args[2..], call.reply).map_err(Error::new)
}

fn save(node: &mut Node, call: &mut Call) -> Result {
    node.sentry()
        .save_sentinel(call.host)
        .map_err(|cause| Error::new(format!("ERR Failed to save config file: {cause}")))
}

fn commit(node: &mut Node, call: &mut Call, handler: Handler) -> Result {
    answer(node, call, handler).and_then(|()| save(node, call))
}

fn is_master_down(node: &mut Node, call: &mut Call) -> Result {
    let how = if call.args[5] == b"*" { answer } else { commit };
    how(node, call, Sentinel::is_master_down)
}

fn set(node: &mut Node, call: &mut Call) -> Result {
    call.secrets.push(4..call.args.len());
    commit(node, call, Sentinel::set)
}

fn pending_scripts(_: &mut Node, call: &mut Call) -> Result {
    call.reply.array(0);
    Ok(())
}

/// The one setting of the server that SENTINEL CONFIG has too.
const LOGLEVEL: &str = "loglevel";

fn config(node: &mut Node, call: &mut Call) -> Result {
    let level = Known::find(LOGLEVEL.as_bytes()).expect("it is a setting");
    let mut settings: Vec<_> = machine(node)?.globals().collect();
    settings.push((LOGLEVEL, level.get(&node.config)));
    match &call.args[2..] {
        [verb, patterns @ ..] if verb.is("get") => {
            settings.retain(|(name, _)| *name != "sentinel-pass" || !node.is_restricted(call.client));
            settings.retain(|(name, _)| {
                patterns.iter().any(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()))
            });
            call.reply.map(settings.len());
            settings.iter().for_each(|(name, value)| call.reply.field(name).bulk(value));
            Ok(())
        }
        [verb, words @ ..] if verb.is("set") && words.len() > 1 => {
            call.secrets.push(4..call.args.len());
            for (index, name) in words.iter().enumerate().step_by(2) {
                if !settings.iter().any(|(known, _)| name.is(known)) {
                    return Err(Error::quoting("ERR Invalid argument '", name, "' to SENTINEL CONFIG SET"));
                } else if words[..index].iter().step_by(2).any(|earlier| earlier.eq_ignore_ascii_case(name)) {
                    return Err(Error::quoting("ERR Duplicate argument '", name, "' to SENTINEL CONFIG SET"));
                } else if index + 1 == words.len() {
                    return Err(Error::quoting("ERR Missing argument '", name, "' value"));
                }
            }
            let (levels, globals): (Vec<[&[u8]; 2]>, Vec<_>) =
                words.as_chunks().0.iter().partition(|[name, _]| name.is(LOGLEVEL));
            let mut config: Config = node.config.clone();
            for [_, value] in levels {
                let refusal = |_| Error::quoting("ERR Invalid value '", value, "' to SENTINEL CONFIG SET 'loglevel'");
                level.set(&mut config, value).map_err(refusal)?;
            }
            machine(node)?.set_globals(&globals).map_err(Error::new)?;
            call.host
                .reconfigure(&node.config, &mut config)
                .map_err(|(_, cause)| Error::new(format!("ERR {cause}")))?;
            node.config = config;
            save(node, call).and_then(|()| call.ok())
        }
        _ => Err(Error::fixed(
            "ERR Only SENTINEL CONFIG GET <param> [<param> <param> ...]/ SET <param> <value> [<param> <value> ...] \
             are supported.",
        )),
    }
}

/// A sentinel's PUBLISH.
pub fn hello(node: &mut Node, call: &mut Call) -> Result {
    if call.args[1] != HELLO_CHANNEL.as_bytes() {
        return Err(Error::fixed("ERR Only HELLO messages are accepted by Sentinel instances."));
    }
    machine(node)?.handle_hello(call.args[2]);
    call.reply.int(1);
    Ok(())
}

pub fn info(node: &mut Node, _: &dyn Host, out: &mut Fields) {
    node.sentinel.iter().flat_map(|watcher| watcher.machine.info()).for_each(|(name, value)| out.add(name, value));
}

/// A sentinel's ROLE.
pub fn role(node: &mut Node, call: &mut Call) -> Result {
    call.reply.array(2);
    call.reply.bulk("sentinel");
    call.reply.bulks(machine(node)?.master_names());
    Ok(())
}
