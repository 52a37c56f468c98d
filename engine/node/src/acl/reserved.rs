//! What `superusers` keeps from every other user, whatever that user's rules say.
//!
//! The lists name what stays open, so a new administrative command or setting is reserved until someone adds it here.

use super::{Context, Denial, Reason};
use crate::{
    config::{Access, Known},
    prelude::*,
};

/// The commands with the ADMIN flag that anyone may run. A name that ends in `|` stands for all its subcommands.
/// CLIENT KILL and CONFIG check their arguments themselves.
const OPEN_COMMANDS: &str = "bootstrap|status client|kill client|list client|no-evict client|unblock \
    cluster|count-failure-reports cluster|getslotmigrations cluster|replicas cluster|slaves cluster|status config|get \
    config|resetstat config|set latency| member|status module|list monitor sentinel|ckquorum \
    sentinel|get-master-addr-by-name sentinel|info-cache sentinel|master sentinel|masters sentinel|myid \
    sentinel|pending-scripts sentinel|replicas sentinel|sentinels sentinel|slaves slowlog|";

const IN_SPEC_AUTH: &str = "set users and passwords in spec.auth";

fn is_open(command: &Command, args: &[&[u8]]) -> bool {
    let name = command.spec.name;
    let is_listed = |listed: &str| listed == name || (listed.ends_with('|') && name.starts_with(listed));
    let reads_sentinel_config = name == "sentinel|config" && args.get(2).is_some_and(|verb| verb.is("get"));
    reads_sentinel_config || OPEN_COMMANDS.split_whitespace().any(is_listed)
}

/// What to do in a command's place, on Kubernetes.
fn remedy(command: &Command) -> Option<&'static str> {
    Some(match (command.verb.as_str(), command.short_name()) {
        (_, "failover" | "switch") => "annotate the Redoubt with redoubt.dev/switchover",
        ("ACL", _) => IN_SPEC_AUTH,
        ("SHUTDOWN", _) => "annotate the Redoubt with redoubt.dev/restart",
        ("SAVE" | "BGSAVE", _) => "make a RedoubtBackup",
        ("REPLICAOF" | "SLAVEOF", _) => "set spec.mode, or copy another server with spec.bootstrap",
        ("CLUSTER", _) => "set spec.shards and spec.replicasPerMaster",
        ("SENTINEL", _) => "set spec.sentinel and spec.failover",
        ("CONFIG", _) => "set spec.config",
        _ => return None,
    })
}

impl Node {
    /// Whether `superusers` is set, and the client is neither one of them nor an internal user.
    pub(crate) fn is_restricted(&self, slot: Slot) -> bool {
        !self.config.superusers.is_empty() && !self.is_privileged(&self.sessions[slot])
    }

    fn is_privileged(&self, session: &Session) -> bool {
        session.is(State::INTERNAL) || self.config.superusers.contains(&session.user.borrow().name)
    }

    /// Whether the client is restricted, and `other` is a superuser's connection or a link of the server's own.
    pub(crate) fn is_out_of_reach(&self, slot: Slot, other: &Session) -> bool {
        let is_link = other.is(State::TRUSTED | State::PROXIED | State::LOOKOUT);
        other.slot != slot && self.is_restricted(slot) && (is_link || self.is_privileged(other))
    }

    /// For a command with the ADMIN flag.
    #[cold]
    pub(crate) fn check_reserved(&mut self, slot: Slot, command: &Command, args: &[&[u8]], context: Context) -> Result {
        if !self.is_restricted(slot) || is_open(command, args) {
            return Ok(());
        }
        let name = command.spec.name;
        let user = self.sessions[slot].user.borrow().name.clone();
        self.log_denial(slot, &Denial { reason: Reason::Command, object: name.into(), user }, context);
        // A restart would wait for the script too.
        let remedy = match name == "shutdown" && self.scripting.is_running() {
            true if self.config.script_abort_after > 0 => Some("wait for script-abort-after to end the script"),
            true => Some("delete the pod, which loses the data that only its memory has"),
            false => remedy(command),
        };
        Err(self.reserved(&format!("the '{name}' command"), remedy))
    }

    /// For CONFIG SET.
    pub(crate) fn check_may_change(&self, slot: Slot, setting: Known) -> Result {
        if !self.is_restricted(slot) || setting.is_for_applications() {
            return Ok(());
        }
        let remedy = match setting.name() {
            "requirepass" | "protected-mode" => IN_SPEC_AUTH,
            "appendonly" => "set spec.storage",
            name if name.starts_with("master") || name == "replicaof" => "set spec.mode",
            "tls-port" | "tls-auth-clients" | "tls-replication" | "tls-cluster" => "set spec.tls",
            _ => "set it in spec.config",
        };
        Err(self.reserved(&format!("changing '{}'", setting.name()), Some(remedy)))
    }

    /// For CONFIG GET.
    pub(crate) fn check_may_read(&self, slot: Slot, setting: Known) -> Result {
        if !self.is_restricted(slot) || setting.access() != Access::Secret {
            return Ok(());
        }
        Err(self.reserved(&format!("reading '{}'", setting.name()), None))
    }

    /// The refusal of `action`, with the ways to get it done.
    pub(crate) fn reserved(&self, action: &str, remedy: Option<&str>) -> Error {
        let superuser = self.config.superusers.first().map(|name| name.escape_ascii().to_string()).unwrap_or_default();
        let remedy = remedy.map(|remedy| format!(", or on Kubernetes {remedy}")).unwrap_or_default();
        Error::new(format!("NOPERM {action} is reserved for superusers: log in as {superuser}{remedy}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::table;

    #[test]
    fn each_open_command_exists_and_would_be_reserved_otherwise() {
        for name in OPEN_COMMANDS.split_whitespace() {
            let command = table::by_name(name.trim_end_matches('|').as_bytes()).expect(name);
            let is_administrative = |command: &Command| command.has(ADMIN);
            assert!(is_administrative(command) || command.subcommands().iter().any(is_administrative), "{name}");
        }
    }
}
