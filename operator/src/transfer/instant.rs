//! Starting a snapshot of every shard, all of one instant.

use std::time::Duration;

use futures::future::{join_all, try_join_all};
use tokio::time::{Instant, sleep};

use super::members::{Member, Roll, Shard, trouble};
use super::rdb_stream::{Answer, psync};
use super::{Failure, Result};

/// Masters let their writes go on after this long, whatever has become of the Job.
const HOLD: Duration = Duration::from_secs(1);
/// After a hold that gave no snapshots, writes go on for this many times as long before the next.
const REST_PER_HOLD: u32 = 9;
/// A replica that takes longer to reach its held master is passed over.
const CATCH_UP: Duration = Duration::from_millis(100);

/// A snapshot that has begun. Its RDB is what comes next on the source's connection.
pub struct Snapshot {
    pub source: Member,
    pub keys: u64,
    pub slots: Option<String>,
}

/// A shard's master, and connections that are ready to ask for a snapshot.
struct Sources {
    master: Member,
    on_master: Member,
    on_replica: Option<Member>,
}

pub async fn snapshots(roll: &Roll) -> Result<Vec<Snapshot>> {
    let (mut shards, mut masters) = (Vec::new(), Vec::new());
    for sources in try_join_all(roll.live_shards().await?.into_iter().map(|shard| prepare(roll, shard))).await? {
        masters.push(sources.master);
        shards.push((sources.on_master, sources.on_replica));
    }
    if masters.len() == 1 && !roll.is_cluster() {
        let begun = shards.into_iter().map(|(master, replica)| begin(replica.unwrap_or(master), None));
        return Ok(try_join_all(begun).await?.into_iter().map(|(snapshot, _)| snapshot).collect());
    }
    // Nobody's writes are held for a cluster that is known to be unfit.
    roll.slots(masters.iter_mut()).await?;
    let started = Instant::now();
    let outcome = of_one_instant(roll, &mut masters, shards).await;
    match outcome {
        Ok(_) => tracing::info!("writes were held for {:?}", started.elapsed()),
        Err(_) => sleep(started.elapsed().min(HOLD) * REST_PER_HOLD).await,
    }
    outcome
}

async fn of_one_instant(
    roll: &Roll,
    masters: &mut [Member],
    shards: Vec<(Member, Option<Member>)>,
) -> Result<Vec<Snapshot>> {
    let outcome = while_held(roll, masters, shards).await;
    let released = hold(masters, Duration::ZERO).await;
    let (snapshots, positions): (Vec<_>, Vec<_>) = outcome?.into_iter().unzip();
    // Each master was there when all were held, and still is. So there was an instant at which all were.
    if released? != positions {
        return Err(Failure::Unsettled("a master went on writing before every snapshot had begun".into()));
    }
    Ok(snapshots)
}

type Position = (String, u64);

fn position(member: &Member) -> Position {
    (member.text("replid").into(), member.number("offset"))
}

async fn prepare(roll: &Roll, Shard { master, replicas }: Shard) -> Result<Sources> {
    let mut on_master = roll.reach(master.name.clone()).await?;
    let fit = replicas.into_iter().filter(|replica| replica.follows(&master) && !replica.is("stopping"));
    let mut on_replica = fit.max_by_key(|replica| replica.number("offset"));
    for source in on_replica.iter_mut().chain([&mut on_master]) {
        let options = ["REPLCONF", "rdb-only", "1", "capa", "eof", "capa", "keys"];
        source.wire.call(&options).await.map_err(trouble(&source.name))?;
    }
    Ok(Sources { master, on_master, on_replica })
}

/// Every master is asked, whatever another answers.
async fn hold(masters: &mut [Member], time: Duration) -> Result<Vec<Position>> {
    let words = ["MEMBER", "HOLD", &time.as_millis().to_string()];
    join_all(masters.iter_mut().map(|master| master.ask(&words))).await.into_iter().collect::<Result>()?;
    match masters.iter().find(|master| !master.is("writable")) {
        Some(master) => Err(Failure::Unsettled(format!("{} is no longer the master", master.name))),
        None => Ok(masters.iter().map(position).collect()),
    }
}

async fn while_held(
    roll: &Roll,
    masters: &mut [Member],
    shards: Vec<(Member, Option<Member>)>,
) -> Result<Vec<(Snapshot, Position)>> {
    let (held, slots) = (hold(masters, HOLD).await?, roll.slots(masters.iter_mut()).await?);
    let start = async |(((master, replica), held), slots): (((Member, Option<Member>), Position), _)| {
        let source = catch_up(replica, &held).await.unwrap_or(master);
        let (snapshot, at) = begin(source, slots).await?;
        if at == held { Ok((snapshot, at)) } else { Err(Failure::Unsettled("a snapshot missed its instant".into())) }
    };
    try_join_all(shards.into_iter().zip(held).zip(slots).map(start)).await
}

async fn catch_up(replica: Option<Member>, wanted: &Position) -> Option<Member> {
    let mut replica = replica?;
    let arrival = async {
        while position(&replica) != *wanted {
            replica.ask(&["MEMBER", "STATUS"]).await.ok()?;
            if position(&replica) != *wanted {
                sleep(Duration::from_millis(1)).await;
            }
        }
        Some(())
    };
    tokio::time::timeout(CATCH_UP, arrival).await.ok()??;
    Some(replica)
}

async fn begin(mut source: Member, slots: Option<String>) -> Result<(Snapshot, Position)> {
    match psync(&mut source.wire, None).await.map_err(trouble(&source.name))? {
        Answer::Full { replid, offset, keys: Some(keys) } => Ok((Snapshot { source, keys, slots }, (replid, offset))),
        _ => Err(Failure::Hopeless(format!("{} does not say how many keys its snapshot has", source.name))),
    }
}
