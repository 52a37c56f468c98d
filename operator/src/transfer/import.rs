//! Being a replica of another Redis on the instance's behalf: its data, then its stream, until the cutover.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::members::{Member, Roll, persist, trouble};
use super::rdb_stream::{Answer, RdbStream, psync};
use super::wire::{self, PATIENCE, Wire};
use super::{Failure, Report, Result, Source, read_secret};

/// How long the instance may be unsettled before the Job says so, and how long the source may be away.
const INSTANCE_PATIENCE: Duration = Duration::from_secs(300);
const SOURCE_PATIENCE: Duration = Duration::from_secs(60);
/// How long a new pod may lack a route to the source, as it does until a mesh's sidecar has started.
const ROUTE_PATIENCE: Duration = Duration::from_secs(20);
/// How often the source is asked how far it has come, and told the same.
const BEAT: Duration = Duration::from_millis(500);

/// The connections to the source, and how much of its stream the instance has.
struct Link {
    stream: Wire,
    questions: Wire,
    replid: String,
    offset: u64,
}

pub async fn import(roll: &Roll, source: &Source) -> Result<Report> {
    source.await_route().await?;
    let keys = persist(INSTANCE_PATIENCE, async || copy_and_follow(roll, source).await).await?;
    Ok(Report { message: format!("imported {keys} keys from {}", source.name()), keys, ..Report::default() })
}

impl Source {
    fn name(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    fn trouble(&self) -> impl Fn(wire::Error) -> Failure {
        |error| Failure::Passing(format!("the source {}: {error}", self.name()))
    }

    /// Waits until the source answers, even if only to ask for a password.
    async fn await_route(&self) -> Result {
        let ping = async || {
            let mut wire = Wire::dial((&*self.host, self.port), &crate::access::Dialer::default()).await?;
            wire.call(&["PING"]).await
        };
        let started = Instant::now();
        while let Err(error @ wire::Error::Broken(_)) = ping().await {
            if started.elapsed() > ROUTE_PATIENCE {
                return Err(self.trouble()(error));
            }
            sleep(BEAT).await;
        }
        Ok(())
    }

    async fn dial(&self) -> Result<Wire> {
        let mut wire =
            Wire::dial((&*self.host, self.port), &crate::access::Dialer::default()).await.map_err(self.trouble())?;
        if let Some(password) = self.password_file.as_deref().map(read_secret).transpose()? {
            let words =
                if self.user.is_empty() { vec!["AUTH", &password] } else { vec!["AUTH", &self.user, &password] };
            wire.call(&words).await.map_err(self.trouble())?;
        }
        Ok(wire)
    }

    async fn info(&self, wire: &mut Wire, section: &str) -> Result<String> {
        Ok(wire.call(&["INFO", section]).await.map_err(self.trouble())?.concat())
    }

    /// The connections for the stream and for questions.
    async fn connect(&self) -> Result<(Wire, Wire)> {
        let (mut stream, mut questions) = (self.dial().await?, self.dial().await?);
        if self.info(&mut questions, "cluster").await?.contains("cluster_enabled:1") {
            return Err(Failure::Hopeless(format!("the source {} is one node of a cluster", self.name())));
        }
        stream.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await.map_err(self.trouble())?;
        Ok((stream, questions))
    }

    /// A source with a `timeout` closes the connection for questions during a long copy. That must not cost the stream.
    async fn offset(&self, link: &mut Link) -> Result<u64> {
        let info = match self.info(&mut link.questions, "replication").await {
            Ok(info) => info,
            Err(_) => {
                link.questions = self.dial().await?;
                self.info(&mut link.questions, "replication").await?
            }
        };
        let offset = info.lines().find_map(|line| line.strip_prefix("master_repl_offset:")?.parse().ok());
        offset.ok_or_else(|| self.trouble()(wire::not_resp()))
    }
}

async fn copy_and_follow(roll: &Roll, source: &Source) -> Result<u64> {
    let shard = roll.shards().await?.into_iter().next();
    let mut master = shard.ok_or_else(|| Failure::Hopeless("the order names no shard".into()))?.master;
    let (mut stream, mut questions) = source.connect().await?;
    if master.number("keys") > 0 && !source.info(&mut questions, "keyspace").await?.contains("keys=") {
        return Err(Failure::Hopeless(format!(
            "the source {} has lost its keys, so the imported ones are kept; remove spec.bootstrap to serve them",
            source.name()
        )));
    }
    let Answer::Full { replid, offset, .. } = psync(&mut stream, None).await.map_err(source.trouble())? else {
        return Err(source.trouble()(wire::not_resp()));
    };
    let mut link = Link { stream, questions, replid, offset };
    allow_reads(roll, None).await;
    copy(source, &mut link, &mut master).await?;
    let filled = roll.reach(master.name.clone()).await?;
    let open_to_readers = async {
        loop {
            allow_reads(roll, Some(&filled)).await;
            sleep(2 * BEAT).await;
        }
    };
    tokio::select! {
        followed = follow(source, &mut link, &mut master) => followed?,
        never = open_to_readers => match never as Infallible {},
    }
    master.spread(roll, 0).await?;
    Ok(master.number("keys"))
}

/// Opens the members that have the `master`'s data to readers, and closes the rest. One that restarts is closed.
async fn allow_reads(roll: &Roll, master: Option<&Member>) {
    let tell = async |name| {
        let mut member = roll.reach(name).await.ok()?;
        let has_data = master.is_some_and(|master| member.text("replid") == master.text("replid"));
        member.wire.call(&["BOOTSTRAP", "READS", if has_data { "yes" } else { "no" }]).await.ok()
    };
    join_all(roll.names(0).map(tell)).await;
}

async fn copy(source: &Source, link: &mut Link, master: &mut Member) -> Result {
    master.begin().await?;
    let mut rdb = RdbStream::begin(&mut link.stream).await.map_err(source.trouble())?;
    while let Some(bytes) = rdb.next(&mut link.stream).await.map_err(source.trouble())? {
        master.add(&bytes).await?;
    }
    let show_life = async {
        while link.stream.send_raw(b"\n").await.is_ok() {
            sleep(2 * BEAT).await;
        }
        std::future::pending().await
    };
    let loaded = tokio::select! {
        loaded = master.load() => loaded,
        never = show_life => never,
    };
    loaded.map_err(|failure| match failure {
        Failure::Hopeless(cause) => Failure::Hopeless(format!("cannot load the source's data: {cause}")),
        other => other,
    })?;
    master.commit().await.map(drop)
}

/// Ends once the master has all that the source had when the cutover was asked for.
async fn follow(source: &Source, link: &mut Link, master: &mut Member) -> Result {
    loop {
        match relay(source, link, master).await {
            Err(Failure::Passing(cause)) => tracing::info!("resuming after a break: {cause}"),
            outcome => return outcome,
        }
        let broken = Instant::now();
        while let Err(failure) = resume(source, link).await {
            if !matches!(failure, Failure::Passing(_)) || broken.elapsed() > SOURCE_PATIENCE {
                return Err(failure);
            }
            sleep(BEAT).await;
        }
    }
}

async fn resume(source: &Source, link: &mut Link) -> Result {
    (link.stream, link.questions) = source.connect().await?;
    match psync(&mut link.stream, Some((&link.replid, link.offset))).await.map_err(source.trouble())? {
        Answer::Continue(replid) => link.replid = replid.unwrap_or_else(|| link.replid.clone()),
        Answer::Full { .. } => return Err(Failure::Unsettled("the source cannot go on from where it was".into())),
    }
    Ok(())
}

async fn relay(source: &Source, link: &mut Link, master: &mut Member) -> Result {
    let (mut end, mut asked, mut heard, mut cutover) = (link.offset, None::<Instant>, Instant::now(), None);
    while cutover.is_none_or(|cutover| link.offset < cutover) {
        link.stream.send(&["REPLCONF", "ACK", &link.offset.to_string()]).await.map_err(source.trouble())?;
        let bytes = match timeout(BEAT, link.stream.bytes(u64::MAX)).await {
            Ok(bytes) => bytes.inspect(|_| heard = Instant::now()).map_err(source.trouble())?,
            Err(_) if heard.elapsed() < PATIENCE => Vec::new(),
            Err(_) => return Err(source.trouble()(wire::Error::Broken("its stream has fallen silent".into()))),
        };
        let offset = link.offset.saturating_add(bytes.len() as u64);
        let lag = end.saturating_sub(offset).to_string();
        let must_stop = master.wire.number(&[b"BOOTSTRAP", &b"APPLY"[..], &bytes, lag.as_bytes()]).await;
        let must_stop = must_stop.map_err(trouble(&master.name))? == 1 && cutover.is_none();
        link.offset = offset;
        if must_stop || asked.is_none_or(|asked| asked.elapsed() >= BEAT) {
            (end, asked) = (source.offset(link).await?, Some(Instant::now()));
            cutover = cutover.or(must_stop.then_some(end));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn an_import_waits_for_a_sidecar_that_closes_its_first_connections() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let source = Source { host: "127.0.0.1".into(), port, user: String::new(), password_file: None };
        let sidecar = async {
            drop(listener.accept().await.unwrap());
            let (mut stream, _) = listener.accept().await.unwrap();
            stream.read_exact(&mut [0; b"*1\r\n$4\r\nPING\r\n".len()]).await.unwrap();
            stream.write_all(b"-NOAUTH Authentication required.\r\n").await.unwrap();
            Ok(())
        };
        tokio::try_join!(source.await_route(), sidecar).unwrap();
    }
}
