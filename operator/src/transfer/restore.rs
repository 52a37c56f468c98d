//! Sending a backup's files to the masters of a new instance. Each keeps the keys of its own slots.

use std::time::Duration;

use futures::TryStreamExt;
use futures::future::try_join_all;
use ring::digest::{Context, SHA256};

use super::choice::{Found, find};
use super::manifest::{File, Manifest};
use super::members::{Member, Roll, persist, ranges};
use super::store::{Store, cannot};
use super::{Choice, Failure, Report, Result};

/// How long the instance may take to start.
const PATIENCE: Duration = Duration::from_secs(300);
/// The most that one call carries, in bytes.
const CHUNK_BYTES: usize = 256 * 1024;

pub async fn restore(roll: &Roll, store: &Store, choice: &Choice) -> Result<Report> {
    let (origin, manifest) = match find(store, choice).await? {
        Found::File(path) => (path, None),
        Found::Backup { folder, manifest } => (folder, Some(manifest)),
        Found::Nothing(reason) => {
            // A Job for an earlier `spec.bootstrap` may have left its data.
            persist(PATIENCE, async || fill(roll, store, &[]).await).await?;
            return Ok(Report { message: format!("it started empty: {reason}"), ..Report::default() });
        }
    };
    let files = match &manifest {
        Some(manifest) => manifest.files.iter().map(|file| (format!("{origin}/{}", file.name), Some(file))).collect(),
        None => vec![(origin.clone(), None)],
    };
    let keys = persist(PATIENCE, async || fill(roll, store, &files).await).await?;
    match manifest.as_ref().map(Manifest::keys).filter(|stored| *stored != keys) {
        Some(stored) => Err(Failure::Hopeless(format!("{origin} should have {stored} keys, and has {keys}"))),
        None => Ok(Report { message: format!("restored {keys} keys from {origin}"), keys, ..Report::default() }),
    }
}

/// Makes `files` the data, and counts its keys. Each is a path, with its entry in the manifest if there is one.
async fn fill(roll: &Roll, store: &Store, files: &[(String, Option<&File>)]) -> Result<u64> {
    let mut masters: Vec<_> = roll.shards().await?.into_iter().map(|shard| shard.master).collect();
    let slots = roll.slots(masters.iter_mut()).await?;
    try_join_all(masters.iter_mut().map(Member::begin)).await?;
    for (index, (path, file)) in files.iter().enumerate() {
        // A shard that has no slots yet still needs the functions.
        let takes = |own: &Option<String>| {
            let both = own.as_deref().zip(file.and_then(|file| file.slots.as_deref()));
            index == 0 || both.is_none_or(|(own, stored)| overlap(own, stored))
        };
        let takers = masters.iter_mut().zip(&slots).filter(|(_, own)| takes(own)).map(|(master, _)| master);
        send(store, path, *file, takers.collect()).await.map_err(|failure| explain(failure, roll, path))?;
    }
    let keys: u64 = try_join_all(masters.iter_mut().map(Member::commit)).await?.into_iter().sum();
    try_join_all(masters.iter_mut().enumerate().map(|(shard, master)| master.spread(roll, shard))).await?;
    if roll.slots(masters.iter_mut()).await? != slots {
        return Err(Failure::Unsettled("slots moved meanwhile".into()));
    }
    Ok(keys)
}

fn overlap(left: &str, right: &str) -> bool {
    ranges(left).any(|left| ranges(right).any(|right| left.start() <= right.end() && right.start() <= left.end()))
}

async fn send(store: &Store, path: &str, expected: Option<&File>, mut masters: Vec<&mut Member>) -> Result {
    let object = store.read(path).await?.ok_or_else(|| Failure::Hopeless("it is missing".into()))?;
    if let Some(file) = expected.filter(|file| file.bytes != object.meta.size) {
        return Err(Failure::Hopeless(format!("it has {} bytes, and should have {}", object.meta.size, file.bytes)));
    }
    if object.meta.size == 0 {
        return Err(Failure::Hopeless("it is empty".into()));
    }
    let (mut pieces, mut digest, mut chunk) = (object.into_stream(), Context::new(&SHA256), Vec::new());
    loop {
        let piece = pieces.try_next().await.map_err(cannot("read", path))?;
        chunk.extend_from_slice(piece.as_deref().unwrap_or_default());
        if chunk.len() >= CHUNK_BYTES || piece.is_none() {
            digest.update(&chunk);
            try_join_all(masters.iter_mut().map(|master| master.add(&chunk))).await?;
            chunk.clear();
        }
        if piece.is_none() {
            break;
        }
    }
    if expected.is_some_and(|file| file.sha256 != crate::hex(digest.finish().as_ref())) {
        return Err(Failure::Hopeless("it is damaged: its checksum is not the manifest's".into()));
    }
    try_join_all(masters.iter_mut().map(|master| master.load())).await.map(drop)
}

fn explain(failure: Failure, roll: &Roll, path: &str) -> Failure {
    match failure {
        Failure::Hopeless(cause) if roll.is_cluster() && cause.contains("there is a database") => Failure::Hopeless(
            format!("{path} has keys outside database 0, which a Cluster cannot hold; restore it into another mode"),
        ),
        Failure::Hopeless(cause) if roll.is_cluster() && cause.contains("maxmemory") => Failure::Hopeless(format!(
            "cannot restore {path}: {cause}; give the pods more memory, or for more shards delete the instance and its \
             claims and apply it anew"
        )),
        Failure::Hopeless(cause) => Failure::Hopeless(format!("cannot restore {path}: {cause}")),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;
    use crate::password::Password;
    use crate::transfer::{Members, Origin, Place};

    /// A lone master for one connection, which notes the subcommands of `BOOTSTRAP` that it gets.
    async fn serve(listener: TcpListener, password: Password, heard: Arc<Mutex<Vec<String>>>) {
        let name = listener.local_addr().unwrap().to_string();
        let (reader, mut writer) = listener.accept().await.unwrap().0.into_split();
        let mut lines = BufReader::new(reader).lines();
        while let Some(count) = lines.next_line().await.unwrap() {
            let mut words = Vec::new();
            for _ in 0..count[1..].parse().unwrap() {
                lines.next_line().await.unwrap();
                words.extend(lines.next_line().await.unwrap());
            }
            heard.lock().unwrap().extend((words[0] == "BOOTSTRAP").then(|| words[1].clone()));
            let reply = match words[1].as_str() {
                "PROVE" => format!("+{}\r\n", password.proof(&words[3], &name)),
                "STATUS" => "*6\r\n+role\r\n+master\r\n+writable\r\n+1\r\n+logged\r\n+1\r\n".into(),
                "COMMIT" => ":0\r\n".into(),
                _ => "+OK\r\n".into(),
            };
            writer.write_all(reply.as_bytes()).await.unwrap();
        }
    }

    #[tokio::test]
    async fn an_empty_start_keeps_nothing_that_an_earlier_job_has_copied() {
        let (listener, password) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Password::generate().unwrap());
        let folder = std::env::temp_dir().join(format!("redoubt-restore-{}", password.digest()));
        let (password_file, shards) = (folder.join("password"), vec![vec![listener.local_addr().unwrap().to_string()]]);
        std::fs::create_dir(&folder).unwrap();
        std::fs::write(&password_file, password.expose()).unwrap();
        let roll = Roll::new(Members { shards, suffix: String::new(), is_cluster: false, password_file }).unwrap();
        let (store, heard) = (Store::open(&Place::Folder(folder.clone())).unwrap(), Arc::default());
        tokio::spawn(serve(listener, password, Arc::clone(&heard)));

        let origin = Origin { namespace: "shop".into(), instance: "cache".into() };
        let outcome = restore(&roll, &store, &Choice::Latest { origin, is_optional: true, accepts_fall: false }).await;
        std::fs::remove_dir_all(folder).unwrap();
        assert_eq!(
            outcome.unwrap().message,
            "it started empty: the destination has no backup of cache in namespace shop"
        );
        assert_eq!(*heard.lock().unwrap(), ["BEGIN", "COMMIT", "STATUS"]);
    }
}
