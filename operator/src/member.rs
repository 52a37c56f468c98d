//! What members and sentinels say of themselves, and what the operator tells them. `docs/failover-design.md` is the
//! contract.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use crate::slots::Slots;

/// How long members get to finish a step of their own, such as a switchover, before the operator steps in.
pub const SETTLE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub turn: u64,
}

impl FromStr for Epoch {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let (term, turn) = text.split_once('.').ok_or(())?;
        Ok(Self { term: term.parse().map_err(drop)?, turn: turn.parse().map_err(drop)? })
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.term, self.turn)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Role {
    Master,
    Replica,
    #[default]
    Fenced,
}

/// The part of `MEMBER STATUS` that decisions rest on. None of it changes with a write, so a change is news.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MemberStatus {
    pub run_id: String,
    pub managed: bool,
    pub role: Role,
    pub epoch: Epoch,
    /// The name of that epoch's master.
    pub master: String,
    pub promised: u64,
    pub writable: bool,
    pub syncing: bool,
    pub synced: bool,
    pub warm: bool,
    pub loading: bool,
    pub stopping: bool,
    /// False with `replica-priority 0`.
    pub may_lead: bool,
    /// It has renewed its master's lease within half of `downAfter`.
    pub hears_master: bool,
    /// Empty unless it cannot store or load its copy, as on a volume that is too small.
    pub copy_error: String,
    /// Only in a cluster.
    pub node: Option<NodeStatus>,
}

/// The same part of `CLUSTER STATUS`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NodeStatus {
    /// Of its roster.
    pub generation: i64,
    /// Its shard's.
    pub slots: Slots,
    pub unassigned: Slots,
    pub is_migrating: bool,
    /// It has yet to delete keys of slots that are another shard's.
    pub has_leftovers: bool,
    /// Empty unless its last migration failed.
    pub migration_error: String,
    /// The members that its shard's election cannot go on without, by address. They may be another shard's.
    pub awaited: Vec<String>,
}

/// In bytes, and 0 where a member does not say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// Only in a cluster.
    pub used: u64,
    /// Only in a cluster. It is 0 for no limit.
    pub max: u64,
    /// What a restart would load, and the most that the replay of its AOF would hold on the way.
    pub data: u64,
    pub replay: u64,
    /// How many databases the data needs, and how many the replay of its AOF may.
    pub data_databases: u64,
    pub replay_databases: u64,
}

/// What a shard's slots took when they were last measured.
#[derive(Clone, Debug, Default)]
pub struct Weights {
    pub bytes: Arc<BTreeMap<u16, u64>>,
    pub age: Duration,
}

/// The part of `SENTINEL MASTER` that decisions rest on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SentinelStatus {
    pub epoch: Epoch,
    pub granting: bool,
    /// Its last election could not go on without some members.
    pub lacks_members: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Status {
    Member(MemberStatus),
    Sentinel(SentinelStatus),
    Proxy { has_master: bool },
}

pub struct Fields(pub HashMap<String, String>);

impl Fields {
    fn get<T: FromStr>(&self, name: &str) -> Result<T, String> {
        self.0.get(name).and_then(|text| text.parse().ok()).ok_or_else(|| format!("its status has no valid {name}"))
    }

    fn flag(&self, name: &str) -> Result<bool, String> {
        Ok(self.get::<u8>(name)? == 1)
    }

    pub fn member(&self, down_after: Duration, node: Option<NodeStatus>) -> Result<Status, String> {
        let role = match self.get::<String>("role")?.as_str() {
            "master" => Role::Master,
            "replica" => Role::Replica,
            _ => Role::Fenced,
        };
        Ok(Status::Member(MemberStatus {
            run_id: self.get("run-id")?,
            managed: self.flag("managed")?,
            role,
            epoch: self.get("epoch")?,
            master: self.get("master")?,
            promised: self.get("promised")?,
            writable: self.flag("writable")?,
            syncing: self.get::<String>("link")? == "syncing",
            synced: self.flag("synced")?,
            warm: self.flag("warm")?,
            loading: self.flag("loading")?,
            stopping: self.flag("stopping")?,
            may_lead: self.get::<u64>("priority")? > 0,
            hears_master: role == Role::Replica && Duration::from_millis(self.get("quiet-ms")?) < down_after / 2,
            copy_error: self.get("copy-error").unwrap_or_default(),
            node,
        }))
    }

    pub fn memory(&self) -> Memory {
        let number = |name| self.get(name).unwrap_or(0);
        Memory {
            data: number("data-bytes"),
            replay: number("replay-bytes"),
            data_databases: number("data-databases"),
            replay_databases: number("replay-databases"),
            ..Memory::default()
        }
    }

    pub fn node(&self) -> Result<(NodeStatus, Memory), String> {
        let status = NodeStatus {
            generation: self.get("generation")?,
            slots: self.get("slots")?,
            unassigned: self.get("unassigned")?,
            is_migrating: !self.get::<Slots>("migrating")?.is_empty(),
            has_leftovers: self.get::<u64>("leftover-keys")? > 0,
            migration_error: self.get("migration-error")?,
            awaited: self.get::<String>("waiting")?.split_whitespace().map(String::from).collect(),
        };
        Ok((status, Memory { used: self.get("used-memory")?, max: self.get("maxmemory")?, ..Memory::default() }))
    }

    pub fn proxy(&self) -> Result<Status, String> {
        Ok(Status::Proxy { has_master: self.get::<usize>("slots")? > 0 })
    }

    pub fn sentinel(&self) -> Result<Status, String> {
        Ok(Status::Sentinel(SentinelStatus {
            epoch: self.get("member-epoch")?,
            granting: self.flag("granting")?,
            lacks_members: !self.get::<String>("waiting-for")?.is_empty(),
        }))
    }
}

/// How the operator's link to one pod stands.
#[derive(Clone, Debug, Default)]
pub struct Contact {
    /// Its last answer, until the link breaks or has been silent for `downAfter`.
    pub status: Option<Status>,
    /// It answered during this pass. Nothing that could cost data rests on an older answer.
    pub answers: bool,
    /// Since any pod of this name last answered, or since the operator began to ask.
    pub silence: Duration,
    /// Since `status` or the pod changed.
    pub unchanged: Duration,
    /// The operator has seen the pod's DNS name resolve to its address.
    pub resolves: bool,
    /// It has accepted the current briefing.
    pub briefed: bool,
    /// Why the last call failed, or the briefing did.
    pub problem: Option<String>,
    pub memory: Memory,
}

impl Contact {
    pub fn member(&self) -> Option<&MemberStatus> {
        if let Some(Status::Member(status)) = &self.status { Some(status) } else { None }
    }

    pub fn node(&self) -> Option<&NodeStatus> {
        self.member()?.node.as_ref()
    }

    pub fn sentinel(&self) -> Option<&SentinelStatus> {
        if let Some(Status::Sentinel(status)) = &self.status { Some(status) } else { None }
    }
}

pub type Command = Vec<String>;

pub fn command<const N: usize>(words: [&str; N]) -> Command {
    words.map(String::from).into()
}

/// Appends a keyword, a count and that many names.
pub fn push_list(command: &mut Command, keyword: &str, names: Vec<String>) {
    command.extend([keyword.into(), names.len().to_string()]);
    command.extend(names);
}

/// What the links to a StatefulSet's pods keep doing between passes, and with the API server down.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Orders {
    /// Sent to each pod whenever it changes, and on each new connection.
    pub briefing: Vec<Command>,
    pub grant: Option<Grant>,
    /// The sentinels or the cluster grant leases, which the operator must wait out if it takes over.
    pub others_grant: bool,
}

/// A lease to keep renewing.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub master: usize,
    pub epoch: Epoch,
    pub promotable: BTreeSet<usize>,
    pub down_after: Duration,
}

/// A call that may take seconds, and so runs between passes.
#[derive(Clone, Debug, PartialEq)]
pub enum Errand {
    Elect(Election),
    /// Asks a sentinel, or a member of a cluster, for an election that goes on without the missing members.
    ForceFailover,
    Switch {
        to: usize,
    },
    /// Measures the slots of a cluster's master.
    Weigh,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Election {
    pub term: u64,
    pub down_after: Duration,
    pub master: Option<usize>,
    pub promotable: BTreeSet<usize>,
    pub members: BTreeSet<usize>,
    pub force: bool,
}

/// How the last errand of one kind stands.
#[derive(Clone, Debug, Default)]
pub struct Attempt {
    /// It is under way, or the statuses do not show its outcome yet, or it failed too recently to try again.
    pub busy: bool,
    pub failure: Option<Failure>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Failure {
    /// The election of this term changed nothing, because a copy that is missing may be the newest.
    Waiting {
        term: u64,
    },
    /// A member has promised this term already.
    Stale {
        term: u64,
    },
    Other(String),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn epochs_order_as_numbers() {
        let epoch = |text: &str| text.parse::<Epoch>();
        assert!(epoch("10.0") > epoch("9.12") && epoch("9.12") > epoch("9.2"));
        assert_eq!(["", "1", "1.", "-1.0", "1.2.3"].map(epoch), [Err(()); 5]);
    }

    #[test]
    fn a_status_that_lacks_a_field_names_it() {
        let fields = Fields([("role".into(), "master".into())].into());
        assert_eq!(fields.member(SETTLE, None), Err("its status has no valid run-id".into()));
    }
}
