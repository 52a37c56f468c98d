//! A proven connection to one pod's server.

use std::net::SocketAddr;
use std::time::Duration;

use combine::parser::combinator::AnySendSyncPartialState;
use combine::stream::{Decoder, PointerOffset};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use redis::{FromRedisValue, Value};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::access::{Dialer, Stream};
use crate::member::command;
use crate::names::Set;
use crate::password::Password;

/// For each step of connecting. Linux sends a lost SYN again after a second anyway.
const DIAL_TIMEOUT: Duration = Duration::from_secs(1);
/// Whoever has a pod's address may answer, so the size of a reply is bounded.
const MAX_UNPROVEN_REPLY_BYTES: u64 = 64 << 10;
/// Enough for a cluster's map with every slot apart from its neighbours.
const MAX_REPLY_BYTES: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Target {
    pub pod_uid: String,
    pub socket: SocketAddr,
    /// The name that its server must prove.
    pub name: String,
    pub user: &'static str,
}

impl Target {
    /// `None` while the pod has no address.
    pub fn of(names: &Set, ordinal: usize, pod: &Pod, user: &'static str) -> Option<Self> {
        let ip = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
        let socket = SocketAddr::new(ip, names.port);
        Some(Self { pod_uid: pod.uid().unwrap_or_default(), socket, name: names.address(ordinal), user })
    }
}

/// They are no part of a target, since a change of them must not end an open link.
#[derive(Clone, Default)]
pub struct Credentials {
    pub dialer: Dialer,
    /// During a rotation, a pod may know only some of these.
    pub passwords: Vec<Password>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An error reply, with its code first. The connection is still good.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Broken(String),
}

pub struct Connection {
    stream: Stream,
    decoder: Decoder<AnySendSyncPartialState, PointerOffset<[u8]>>,
    max_reply_bytes: u64,
}

impl Connection {
    fn new(stream: Stream) -> Self {
        Self { stream, decoder: Decoder::new(), max_reply_bytes: MAX_UNPROVEN_REPLY_BYTES }
    }

    /// The password is sent only to a server that has shown that it knows it, and that it is the one meant.
    pub async fn open(target: &Target, credentials: &Credentials) -> Result<Self, Error> {
        let Credentials { dialer, passwords } = credentials;
        let stream = timeout(DIAL_TIMEOUT, TcpStream::connect(target.socket)).await.map_err(silent)?.map_err(broken)?;
        stream.set_nodelay(true).map_err(broken)?;
        let mut connection =
            Self::new(timeout(DIAL_TIMEOUT, dialer.secure(stream)).await.map_err(silent)?.map_err(broken)?);
        let nonce = Password::generate().ok_or_else(|| broken("the system gave no random bytes"))?;
        let prove = command(["MEMBER", "PROVE", target.user, nonce.expose()]);
        let proofs: Vec<String> = connection.call(&prove, DIAL_TIMEOUT).await?;
        let Some(password) = passwords.iter().find(|it| proofs.contains(&it.proof(nonce.expose(), &target.name)))
        else {
            return Err(broken(format!("the server at {} cannot prove that it is this pod", target.socket)));
        };
        let login = command(["MEMBER", "LOGIN", target.user, password.expose()]);
        connection.call::<()>(&login, DIAL_TIMEOUT).await?;
        Ok(Self { max_reply_bytes: MAX_REPLY_BYTES, ..connection })
    }

    pub async fn call<T: FromRedisValue>(&mut self, command: &[String], patience: Duration) -> Result<T, Error> {
        let bytes = redis::Cmd::new().arg(command).get_packed_command();
        let exchange = async {
            self.stream.write_all(&bytes).await.map_err(broken)?;
            self.stream.flush().await.map_err(broken)?;
            self.receive().await
        };
        match timeout(patience, exchange).await.map_err(silent)?? {
            Value::ServerError(error) => {
                Err(Error::Refused(format!("{} {}", error.code(), error.details().unwrap_or_default())))
            }
            value => T::from_redis_value(value).map_err(|_| broken("it gave a reply of the wrong shape")),
        }
    }

    pub async fn receive(&mut self) -> Result<Value, Error> {
        let mut bounded = (&mut self.stream).take(self.max_reply_bytes);
        redis::parse_redis_value_async(&mut self.decoder, &mut bounded).await.map_err(broken)
    }
}

pub fn broken(cause: impl ToString) -> Error {
    Error::Broken(cause.to_string())
}

fn silent(_: tokio::time::error::Elapsed) -> Error {
    broken("it does not answer")
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// Dials a server that answers `MEMBER PROVE` with `reply(password, nonce)`, and returns whether it was then told
    /// the password.
    async fn is_told_the_password(reply: impl Fn(&Password, &str) -> String) -> bool {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (socket, password) = (listener.local_addr().unwrap(), Password::generate().unwrap());
        let target = Target { pod_uid: String::new(), socket, name: "a:6379".into(), user: "u" };
        let passwords = vec![Password::generate().unwrap(), password.clone()];
        let credentials = Credentials { dialer: Dialer::default(), passwords };
        let server = async {
            let mut peer = Connection::new(Box::new(listener.accept().await.unwrap().0));
            let prove = Vec::<String>::from_redis_value(peer.receive().await.unwrap()).unwrap();
            _ = peer.stream.write_all(reply(&password, &prove[3]).as_bytes()).await;
            let next = peer.receive().await.ok().and_then(|value| Vec::<String>::from_redis_value(value).ok());
            next.is_some_and(|words| words.contains(&password.expose().to_owned()))
        };
        tokio::join!(server, async { Connection::open(&target, &credentials).await.is_ok() }).0
    }

    #[tokio::test]
    async fn only_the_server_that_was_meant_is_told_the_password() {
        let proof = |password: &Password, nonce: &str, name| format!("*1\r\n+{}\r\n", password.proof(nonce, name));
        assert!(is_told_the_password(|password, nonce| proof(password, nonce, "a:6379")).await);
        assert!(!is_told_the_password(|password, nonce| proof(password, nonce, "b:6379")).await);
        assert!(!is_told_the_password(|_, nonce| proof(&Password::generate().unwrap(), nonce, "a:6379")).await);
        let endless = format!("$999999999\r\n{}", "x".repeat(100_000));
        for reply in ["+OK\r\n", "-ERR unknown command\r\n", "HTTP/1.1 400\r\n", &endless, &"*1\r\n".repeat(10_000)] {
            assert!(!is_told_the_password(|_, _| reply.into()).await);
        }
    }
}
