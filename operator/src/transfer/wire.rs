//! A connection that can pass from RESP replies to a raw stream, as one that has sent PSYNC does.

use std::collections::HashMap;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::time::timeout;

use crate::access::{Dialer, Stream};
use crate::password::Password;

/// The most that one read takes from a stream, in bytes.
const BUFFER_BYTES: usize = 256 * 1024;
/// The limits on a reply: a line or a string in bytes, of which a whole list may have twice as many, and its items.
const MAX_TEXT_BYTES: u64 = 1 << 20;
const MAX_ITEMS: usize = 1024;
const DIAL_PATIENCE: Duration = Duration::from_secs(3);
/// How long a server may be silent. It is Redis's default `repl-timeout`.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An error reply, with its code first.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Broken(String),
}

pub type Fields = HashMap<String, String>;
type Result<T = ()> = std::result::Result<T, Error>;

pub struct Wire(BufReader<Stream>);

fn broken(cause: impl ToString) -> Error {
    Error::Broken(cause.to_string())
}

pub async fn within<T>(patience: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(patience, work).await.map_err(|_| broken(format!("it has been silent for {patience:?}")))?
}

impl Wire {
    pub async fn dial(address: impl ToSocketAddrs, dialer: &Dialer) -> Result<Self> {
        let stream = within(DIAL_PATIENCE, async { TcpStream::connect(address).await.map_err(broken) }).await?;
        stream.set_nodelay(true).map_err(broken)?;
        // A load has no deadline, so only the kernel can notice that the other side has gone.
        let keepalive = socket2::TcpKeepalive::new().with_time(PATIENCE / 4).with_interval(PATIENCE / 12);
        socket2::SockRef::from(&stream).set_tcp_keepalive(&keepalive).map_err(broken)?;
        let stream = within(DIAL_PATIENCE, async { dialer.secure(stream).await.map_err(broken) }).await?;
        Ok(Self(BufReader::with_capacity(BUFFER_BYTES, stream)))
    }

    /// Logs in as an internal user, once the server has proved that it is the member `name`.
    pub async fn log_in(mut self, name: &str, user: &str, password: &Password) -> Result<Self> {
        let nonce = Password::generate().ok_or_else(|| broken("the system gave no random bytes"))?;
        let proofs = within(DIAL_PATIENCE, self.call(&["MEMBER", "PROVE", user, nonce.expose()])).await?;
        if !proofs.contains(&password.proof(nonce.expose(), name)) {
            return Err(broken("the server at its address is another"));
        }
        self.call(&["MEMBER", "LOGIN", user, password.expose()]).await?;
        Ok(self)
    }

    pub async fn send(&mut self, words: &[impl AsRef<[u8]>]) -> Result {
        let mut command = redis::Cmd::new();
        words.iter().for_each(|word| _ = command.arg(word.as_ref()));
        self.send_raw(&command.get_packed_command()).await
    }

    pub async fn send_raw(&mut self, bytes: &[u8]) -> Result {
        let stream = self.0.get_mut();
        within(PATIENCE, async { stream.write_all(bytes).await.and(stream.flush().await).map_err(broken) }).await
    }

    pub async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Vec<String>> {
        self.send(words).await?;
        within(PATIENCE, self.reply()).await
    }

    /// For a reply that is one number.
    pub async fn number(&mut self, words: &[impl AsRef<[u8]>]) -> Result<u64> {
        self.call(words).await?.concat().parse().map_err(|_| broken("it gave a reply of the wrong shape"))
    }

    /// For a reply that is pairs of field and text.
    pub async fn fields(&mut self, words: &[&str]) -> Result<Fields> {
        Ok(self.call(words).await?.chunks_exact(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect())
    }

    /// The items of a flat list, or the one value of any other reply. It waits without end.
    pub async fn reply(&mut self) -> Result<Vec<String>> {
        let line = self.line().await?;
        let Some(count) = line.strip_prefix('*') else { return Ok(vec![self.value(line).await?]) };
        let (mut items, mut bytes) = (Vec::new(), 0);
        for _ in 0..count.parse().ok().filter(|count| *count <= MAX_ITEMS).ok_or_else(not_resp)? {
            let line = self.line().await?;
            let item = self.value(line).await?;
            bytes += item.len() as u64;
            items.push(item);
            if bytes > 2 * MAX_TEXT_BYTES {
                return Err(not_resp());
            }
        }
        Ok(items)
    }

    async fn value(&mut self, line: String) -> Result<String> {
        match line.split_at_checked(1) {
            Some(("+" | ":", text)) => Ok(text.into()),
            Some(("-", text)) => Err(Error::Refused(text.into())),
            Some(("$", size)) => {
                let size: u64 = size.parse().ok().filter(|size| *size <= MAX_TEXT_BYTES).ok_or_else(not_resp)?;
                let mut bytes = vec![0; size as usize + 2];
                self.0.read_exact(&mut bytes).await.map_err(broken)?;
                Ok(String::from_utf8_lossy(&bytes[..size as usize]).into())
            }
            _ => Err(not_resp()),
        }
    }

    /// An empty one is a master's sign of life.
    pub async fn line(&mut self) -> Result<String> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_TEXT_BYTES).read_until(b'\n', &mut line).await.map_err(broken)?;
        match line.last() {
            Some(b'\n') => Ok(String::from_utf8_lossy(line.trim_ascii_end()).into()),
            _ if (line.len() as u64) < MAX_TEXT_BYTES => Err(closed()),
            _ => Err(not_resp()),
        }
    }

    /// What has arrived, up to `most` bytes. Nothing is lost if this is cancelled.
    pub async fn bytes(&mut self, most: u64) -> Result<Vec<u8>> {
        let arrived = self.0.fill_buf().await.map_err(broken)?;
        let bytes = arrived[..(arrived.len() as u64).min(most) as usize].to_vec();
        self.0.consume(bytes.len());
        if bytes.is_empty() { Err(closed()) } else { Ok(bytes) }
    }
}

fn closed() -> Error {
    broken("it closed the connection")
}

pub fn not_resp() -> Error {
    broken("it does not speak plain RESP")
}
