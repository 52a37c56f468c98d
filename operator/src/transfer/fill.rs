//! The steps that a restore and an import share, on masters that await their data.

use std::time::Duration;

use tokio::time::sleep;

use super::members::{Member, Roll, trouble};
use super::{Failure, Result};

const POLL: Duration = Duration::from_millis(50);
const POLL_FOR_ABSENT: Duration = Duration::from_millis(500);

impl Member {
    pub async fn begin(&mut self) -> Result {
        self.wire.call(&["BOOTSTRAP", "BEGIN"]).await.map(drop).map_err(trouble(&self.name))
    }

    pub async fn add(&mut self, bytes: &[u8]) -> Result {
        self.wire.call(&[b"BOOTSTRAP", &b"DATA"[..], bytes]).await.map(drop).map_err(trouble(&self.name))
    }

    /// It takes as long as the file needs.
    pub async fn load(&mut self) -> Result {
        let exchange = async {
            self.wire.send(&["BOOTSTRAP", "LOAD"]).await?;
            self.wire.reply().await
        };
        exchange.await.map(drop).map_err(trouble(&self.name))
    }

    /// Gives the number of keys.
    pub async fn commit(&mut self) -> Result<u64> {
        let keys = self.wire.number(&["BOOTSTRAP", "COMMIT"]).await.map_err(trouble(&self.name))?;
        self.ask(&["MEMBER", "STATUS"]).await?;
        Ok(keys)
    }

    /// Whether its AOF has the data. Fails if it is no longer the master that was filled.
    async fn is_logged(&mut self) -> Result<bool> {
        let epoch = self.text("epoch").to_owned();
        self.ask(&["MEMBER", "STATUS"]).await?;
        if self.text("epoch") != epoch || self.text("role") != "master" {
            return Err(Failure::Unsettled(format!("{} is no longer the master", self.name)));
        }
        let status = self.wire.fields(&["BOOTSTRAP", "STATUS"]).await.map_err(trouble(&self.name))?;
        Ok(status.get("logged").is_some_and(|logged| logged == "1"))
    }

    /// Waits until every copy in its shard has the data. A replica that was in sync with nothing could otherwise be
    /// promoted.
    pub async fn spread(&mut self, roll: &Roll, shard: usize) -> Result {
        while !self.is_logged().await? {
            sleep(POLL).await;
        }
        let (offset, own_name) = (self.number("offset"), self.name.clone());
        for name in roll.names(shard).filter(|name| *name != own_name) {
            tracing::info!("waiting for {name} to be in sync");
            loop {
                let replica = roll.reach(name.clone()).await;
                self.is_logged().await?;
                match replica {
                    Ok(replica) if replica.follows(self) && replica.number("offset") >= offset => break,
                    Ok(_) => sleep(POLL).await,
                    Err(failure) => {
                        tracing::info!("{failure}");
                        sleep(POLL_FOR_ABSENT).await;
                    }
                }
            }
        }
        Ok(())
    }
}
