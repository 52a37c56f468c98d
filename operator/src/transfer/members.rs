//! Reaching the instance's servers, and finding who leads each shard.

use std::ops::RangeInclusive;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use super::wire::{self, Fields, Wire};
use super::{Failure, Members, Result, read_secret};
use crate::access::{DIALER_KEY, Dialer};
use crate::password::{Password, TRANSFER_USER};
use crate::slots::SLOTS;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub struct Roll {
    members: Members,
    password: Password,
}

/// A server, and what it last said of itself.
pub struct Member {
    pub name: String,
    pub wire: Wire,
    status: Fields,
}

pub struct Shard {
    pub master: Member,
    /// Those that answer.
    pub replicas: Vec<Member>,
}

impl Roll {
    pub fn new(members: Members) -> Result<Self> {
        Ok(Self { password: Password::given(read_secret(&members.password_file)?), members })
    }

    pub fn is_cluster(&self) -> bool {
        self.members.is_cluster
    }

    pub fn names(&self, shard: usize) -> impl Iterator<Item = String> {
        self.members.shards[shard].iter().map(|pod| format!("{pod}{}", self.members.suffix))
    }

    pub async fn reach(&self, name: String) -> Result<Member> {
        // The certificates may change during a long import.
        let dialer = Dialer::new(std::fs::read(self.members.password_file.with_file_name(DIALER_KEY)).ok().as_deref());
        let wire = async { Wire::dial(&name, &dialer).await?.log_in(&name, TRANSFER_USER, &self.password).await };
        let mut member = Member { wire: wire.await.map_err(trouble(&name))?, name, status: Fields::new() };
        member.ask(&["MEMBER", "STATUS"]).await?;
        Ok(member)
    }

    pub async fn shards(&self) -> Result<Vec<Shard>> {
        try_join_all((0..self.members.shards.len()).map(|index| self.shard(index))).await
    }

    /// In a cluster it leaves out the shards that have no master. One that is being added or removed has no slots
    /// either, and [`Self::slots`] notices any other.
    pub async fn live_shards(&self) -> Result<Vec<Shard>> {
        let all = join_all((0..self.members.shards.len()).map(|index| self.shard(index))).await;
        let may_lack = self.is_cluster() && all.iter().any(Result::is_ok);
        all.into_iter().filter(|shard| shard.is_ok() || !may_lack).collect()
    }

    async fn shard(&self, index: usize) -> Result<Shard> {
        let (mut replicas, mut cause) = (Vec::new(), String::new());
        for outcome in join_all(self.names(index).map(|name| self.reach(name))).await {
            match outcome {
                Ok(member) => replicas.push(member),
                Err(failure) => cause = format!("; {failure}"),
            }
        }
        let master = replicas.iter().position(|member| member.is("writable") && !member.is("loading"));
        let master = master.ok_or_else(|| Failure::Unsettled(format!("shard {index} has no master{cause}")))?;
        Ok(Shard { master: replicas.remove(master), replicas })
    }

    /// Each master's slots, as ranges, once every slot has one owner and none is moving. Outside a cluster, none.
    pub async fn slots(&self, masters: impl Iterator<Item = &mut Member>) -> Result<Vec<Option<String>>> {
        let ask = async |master: &mut Member| {
            if !self.is_cluster() {
                return Ok(None);
            }
            let mut status = master.wire.fields(&["CLUSTER", "STATUS"]).await.map_err(trouble(&master.name))?;
            let mut field = |name| status.remove(name).unwrap_or_default();
            let is_still =
                field("migrating").is_empty() && field("importing").is_empty() && field("leftover-keys") == "0";
            if is_still { Ok(Some(field("slots"))) } else { Err(Failure::Unsettled("slots are moving".into())) }
        };
        let all = try_join_all(masters.map(ask)).await?;
        let mut owned: Vec<usize> = all.iter().flatten().flat_map(|slots| ranges(slots)).flatten().collect();
        owned.sort_unstable();
        if self.is_cluster() && !owned.into_iter().eq(0..SLOTS) {
            return Err(Failure::Unsettled("not every slot has a master".into()));
        }
        Ok(all)
    }
}

/// Reads `0-99,105-105`.
pub fn ranges(slots: &str) -> impl Iterator<Item = RangeInclusive<usize>> {
    slots.split(',').filter_map(|range| {
        let (first, last) = range.split_once('-')?;
        Some(first.parse().ok()?..=last.parse().ok().filter(|last| *last < SLOTS)?)
    })
}

impl Member {
    /// Makes a call whose reply is the member's status.
    pub async fn ask(&mut self, words: &[&str]) -> Result {
        self.status = self.wire.fields(words).await.map_err(trouble(&self.name))?;
        Ok(())
    }

    pub fn text(&self, field: &str) -> &str {
        self.status.get(field).map_or("", String::as_str)
    }

    pub fn is(&self, field: &str) -> bool {
        self.text(field) == "1"
    }

    pub fn number(&self, field: &str) -> u64 {
        self.text(field).parse().unwrap_or(0)
    }

    /// Whether it is in sync, and with this master's history.
    pub fn follows(&self, master: &Self) -> bool {
        self.is("synced") && self.text("role") == "replica" && self.text("replid") == master.text("replid")
    }
}

/// What a member's error means for the transfer.
pub fn trouble(name: &str) -> impl Fn(wire::Error) -> Failure + use<> {
    let pod = name.split_once("-shard-").and(name.split('.').next()).unwrap_or(name).to_owned();
    move |error| match &error {
        wire::Error::Refused(text) => match text.split_once(' ') {
            Some(("BADFILE" | "BADSTREAM" | "OOM", cause)) => Failure::Hopeless(cause.into()),
            Some(("ERR" | "NOPERM", _)) => Failure::Hopeless(format!("{pod}: {error}")),
            _ => Failure::Unsettled(format!("{pod}: {error}")),
        },
        wire::Error::Broken(_) => Failure::Unsettled(format!("{pod}: {error}")),
    }
}

/// Starts over for as long as the instance is unsettled, and `patience` lasts.
pub async fn persist<T>(patience: Duration, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let (started, mut logged) = (Instant::now(), String::new());
    loop {
        match attempt().await {
            Err(Failure::Unsettled(cause)) if started.elapsed() < patience => {
                if cause != logged {
                    tracing::info!("starting over: {cause}");
                    logged = cause;
                }
                sleep(RETRY_PAUSE).await;
            }
            outcome => return outcome,
        }
    }
}
