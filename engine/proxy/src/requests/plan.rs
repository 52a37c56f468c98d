//! How each command is carried out.

use std::sync::LazyLock;

use redoubt_commands::table::{Flags, Group};
use redoubt_node::shared::{Command, Kind, all_commands};

use super::{Args, Step, Turn, connection, managing, merge::Merge, scan, subscriptions, transaction};

pub type Handler = fn(&mut Turn, &'static Command, Args) -> Step;

#[derive(Clone, Copy)]
pub enum Plan {
    /// It goes whole to the master of its keys, or to any if it has none.
    Forward,
    /// It is split by slot. Each key comes with so many arguments, itself included.
    Split(usize, Merge),
    /// It goes to every master.
    Span(Merge),
    /// The same, on links of its own, since it waits or has to overtake a script.
    SpanAlone(Merge),
    /// It may wait for a key.
    Block,
    Special(Handler),
    /// It is carried out inside a transaction too.
    Control(Handler),
    NoCluster,
    Refused,
}

#[derive(Clone, Copy)]
pub struct Row {
    pub plan: Plan,
    pub is_repeatable: bool,
}

static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    let row = |command| Row { plan: plan(command), is_repeatable: is_repeatable(command) };
    all_commands().iter().map(row).collect()
});

#[inline]
pub fn row(command: &Command) -> Row {
    ROWS[command.id]
}

pub fn may_block(command: &Command) -> bool {
    matches!(row(command).plan, Plan::Block) || matches!(command.spec.name, "wait" | "waitaof")
}

fn is_repeatable(command: &Command) -> bool {
    command.has(Flags::READONLY)
        || command.spec.group == Group::Connection
        || matches!(command.verb.as_str(), "INFO" | "TIME" | "COMMAND" | "PUBSUB" | "WAIT" | "WAITAOF")
}

fn plan(command: &Command) -> Plan {
    use Plan::*;
    match command.spec.name {
        "mget" => Split(1, Merge::ByKey),
        "mset" => Split(2, Merge::First),
        "del" | "unlink" | "exists" | "touch" => Split(1, Merge::Sum),

        "dbsize" | "slowlog|len" | "latency|reset" => Span(Merge::Sum),
        "keys" | "slowlog|get" => Span(Merge::Concatenate),
        "script|exists" | "lastsave" => Span(Merge::Least),
        "randomkey" => Span(Merge::Random),
        "info" => Span(Merge::Info),
        "flushall" | "flushdb" | "script|load" | "script|flush" | "function|load" | "function|delete"
        | "function|flush" | "function|restore" | "config|set" | "config|resetstat" | "config|rewrite"
        | "acl|setuser" | "acl|deluser" | "acl|load" | "acl|save" | "slowlog|reset" | "memory|purge" | "save"
        | "bgsave" | "bgrewriteaof" => Span(Merge::First),
        "wait" | "waitaof" => SpanAlone(Merge::Least),
        "script|kill" | "function|kill" => SpanAlone(Merge::Success),
        "scan" => Special(scan::scan),

        "auth" => Special(connection::auth),
        "hello" => Special(connection::hello),
        "select" => Special(connection::select),
        "client|id" | "client|getname" | "client|setname" | "client|setinfo" | "client|info" | "client|list" => {
            Special(connection::client)
        }
        "script|debug" => Special(connection::script_debug),
        "quit" => Control(connection::quit),
        "reset" => Control(connection::reset),
        "multi" => Control(transaction::multi),
        "exec" => Control(transaction::exec),
        "discard" => Control(transaction::discard),
        "watch" => Control(transaction::watch),
        "unwatch" => Control(transaction::unwatch),

        "subscribe" => Special(|turn, _, args| subscriptions::subscribe(turn, Kind::Channel, args)),
        "psubscribe" => Special(|turn, _, args| subscriptions::subscribe(turn, Kind::Pattern, args)),
        "ssubscribe" => Special(|turn, _, args| subscriptions::subscribe(turn, Kind::Shard, args)),
        "unsubscribe" => Special(|turn, _, args| subscriptions::unsubscribe(turn, Kind::Channel, args)),
        "punsubscribe" => Special(|turn, _, args| subscriptions::unsubscribe(turn, Kind::Pattern, args)),
        "sunsubscribe" => Special(|turn, _, args| subscriptions::unsubscribe(turn, Kind::Shard, args)),

        "member|prove" | "member|login" | "member|status" | "member|locate" | "member|reload" => {
            Special(managing::member)
        }
        "asking" | "readonly" | "readwrite" => NoCluster,
        "migrate" | "restore-asking" => Refused,
        "role" | "config|get" | "module|list" | "client|help" | "pfdebug" | "pfselftest" => Forward,
        _ => match command.verb.as_str() {
            "CLUSTER" => NoCluster,
            "CLIENT" | "MEMBER" | "BOOTSTRAP" | "SENTINEL" => Refused,
            "ACL" | "LATENCY" => Forward,
            _ if command.has(Flags::ADMIN) => Refused,
            _ if command.has(Flags::BLOCKING) => Block,
            _ => Forward,
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_command_for_several_shards_goes_to_just_one() {
        let is_for_several = |command: &&Command| command.spec.tips.contains("request_policy");
        let forwarded = all_commands().iter().filter(is_for_several).filter(|it| matches!(plan(it), Plan::Forward));
        let describes_one_server = ["function|stats", "latency|", "memory|", "ping"];
        let names = forwarded.map(|command| command.spec.name);
        let wrong: Vec<_> = names.filter(|name| !describes_one_server.iter().any(|it| name.starts_with(it))).collect();
        assert_eq!(wrong, [""; 0]);
    }
}
