//! Elections, switchovers and measurements. Each runs on a connection of its own, so that no heartbeat waits for it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use redis::{FromRedisValue, Value};
use tokio::time::Instant;

use super::board::{Board, Job};
use super::connection::{Connection, Error, Target, broken};
use super::warden::{Peers, Shared};
use crate::member::{Errand, Failure, command, push_list};
use crate::slots::SLOTS;

/// How long a master may hold writes for its replica to catch up.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(2);
/// For the members' own calls and disk writes.
const MARGIN: Duration = Duration::from_secs(3);
/// How many slots one call measures, and how long it may take to walk their keys.
const WEIGHED_AT_ONCE: usize = 512;
const WEIGH_TIMEOUT: Duration = Duration::from_secs(120);

pub fn job<'a>(board: &'a mut Board, errand: &Errand) -> &'a mut Job {
    match errand {
        Errand::Elect(_) | Errand::ForceFailover => &mut board.election,
        Errand::Switch { .. } => &mut board.switchover,
        Errand::Weigh => &mut board.weighing,
    }
}

pub async fn run(shared: Arc<Shared>, target: Target, errand: Errand) {
    let outcome = async { perform(&shared, shared.open(&target).await?, &errand).await };
    let failure = outcome.await.err().map(|error| {
        tracing::info!(to = target.name, %error, "{errand:?} failed");
        failure(&errand, &error)
    });
    shared.board.send_modify(|board| {
        let (job, now) = (job(board, &errand), Instant::now());
        job.finish(failure, now);
        job.ended = Some(now);
        board.ask_all();
    });
}

async fn perform(shared: &Shared, mut connection: Connection, errand: &Errand) -> Result<(), Error> {
    let (names, millis) = (&shared.names, |duration: Duration| duration.as_micros().div_ceil(1000).to_string());
    let (words, patience) = match (errand, &shared.peers) {
        (Errand::Elect(election), _) => {
            let wait = shared.board.borrow().leases_end.saturating_duration_since(Instant::now());
            let term = election.term.to_string();
            let mut words = command(["MEMBER", "ELECT", &term, &millis(election.down_after), &millis(wait)]);
            words.extend(election.master.into_iter().flat_map(|master| ["MASTER".into(), names.address(master)]));
            words.extend(election.force.then(|| "FORCE".into()));
            push_list(&mut words, "PROMOTABLE", names.addresses(election.promotable.iter().copied()));
            push_list(&mut words, "MEMBERS", names.addresses(election.members.iter().copied()));
            (words, wait.max(election.down_after) + election.down_after + MARGIN)
        }
        (Errand::ForceFailover, Peers::Sentinels(name)) => (command(["SENTINEL", "FAILOVER", name, "FORCE"]), MARGIN),
        (Errand::ForceFailover, _) => (command(["CLUSTER", "FAILOVER", "TAKEOVER"]), MARGIN),
        (Errand::Switch { to }, _) => {
            let words = command(["MEMBER", "SWITCH", "TO", &names.address(*to), "TIMEOUT", &millis(SWITCH_TIMEOUT)]);
            (words, SWITCH_TIMEOUT + MARGIN)
        }
        (Errand::Weigh, _) => return weigh(shared, connection).await,
    };
    connection.call(&words, patience).await
}

async fn weigh(shared: &Shared, mut connection: Connection) -> Result<(), Error> {
    let mut bytes = BTreeMap::new();
    for first in (0..SLOTS).step_by(WEIGHED_AT_ONCE) {
        let last = first + WEIGHED_AT_ONCE - 1;
        let words = command(["CLUSTER", "SLOT-STATS", "SLOTSRANGE", &first.to_string(), &last.to_string()]);
        for entry in connection.call::<Vec<Value>>(&words, WEIGH_TIMEOUT).await? {
            let (slot, fields) = <(u16, HashMap<String, u64>)>::from_redis_value(entry).map_err(broken)?;
            bytes.insert(slot, *fields.get("memory-bytes").ok_or_else(|| broken("it gave no memory-bytes"))?);
        }
    }
    shared.board.send_modify(|board| board.weighed = (Arc::new(bytes), Instant::now()));
    Ok(())
}

fn failure(errand: &Errand, error: &Error) -> Failure {
    match (errand, error) {
        (Errand::Elect(election), Error::Refused(reply)) if reply.starts_with("WAITING") => {
            Failure::Waiting { term: election.term }
        }
        (Errand::Elect(election), Error::Refused(reply)) if reply.starts_with("STALE") => {
            Failure::Stale { term: reply.split(' ').find_map(|word| word.parse().ok()).unwrap_or(election.term) }
        }
        _ => Failure::Other(error.to_string()),
    }
}
