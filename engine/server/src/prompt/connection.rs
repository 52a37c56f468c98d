//! The client's connection: logging in, and opening another with the same state after a redirect or a loss.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpStream, ToSocketAddrs},
    os::unix::net::UnixStream,
    time::Duration,
};

use redoubt_resp::{Frame, FrameError, Reply};
use rustls::{ClientConnection, Stream, pki_types::ServerName};
use socket2::Socket;

use super::options::Target;

pub const CLOSED: &str = "the server closed the connection";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REDIRECTS: usize = 16;
const READ_BYTES: usize = 64 * 1024;

struct Link {
    socket: Socket,
    tls: Option<ClientConnection>,
    received: Vec<u8>,
}

trait ReadWrite: Read + Write {}
impl<T: Read + Write> ReadWrite for T {}

impl Link {
    fn open(target: &Target) -> io::Result<Self> {
        let socket = match &target.socket {
            Some(path) => UnixStream::connect(path)?.into(),
            None => {
                let mut stream = Err(ErrorKind::NotFound.into());
                for address in (target.host.as_str(), target.port).to_socket_addrs()? {
                    stream = stream.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
                }
                stream?.into()
            }
        };
        let secure = |config| {
            let name = ServerName::try_from(target.host.clone()).map_err(io::Error::other)?;
            ClientConnection::new(config, name).map_err(io::Error::other)
        };
        Ok(Self { socket, tls: target.tls.clone().map(secure).transpose()?, received: Vec::new() })
    }

    fn with_stream<T>(&mut self, work: impl FnOnce(&mut dyn ReadWrite, &mut Vec<u8>) -> T) -> T {
        match &mut self.tls {
            Some(tls) => work(&mut Stream::new(tls, &mut self.socket), &mut self.received),
            None => work(&mut self.socket, &mut self.received),
        }
    }

    fn call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        let mut request = Reply::default();
        request.bulks(args);
        self.with_stream(|stream, _| stream.write_all(request.bytes()).and_then(|()| stream.flush()))?;
        self.read()
    }

    fn read(&mut self) -> io::Result<Frame> {
        loop {
            let mut rest = &self.received[..];
            match Frame::parse(&mut rest) {
                Ok(reply) => {
                    self.received.drain(..self.received.len() - rest.len());
                    return Ok(reply);
                }
                Err(FrameError::Incomplete) => {}
                Err(error) => return Err(io::Error::other(error)),
            }
            let mut chunk = [0; READ_BYTES];
            match self.with_stream(|stream, _| stream.read(&mut chunk))? {
                0 => return Err(io::Error::other(CLOSED)),
                count => self.received.extend(&chunk[..count]),
            }
            // Each try parses from the start, so it is worth having all that has come.
            self.catch_up();
        }
    }

    /// Reads without waiting, and says whether the connection is still open.
    fn catch_up(&mut self) -> bool {
        let outcome =
            self.socket.set_nonblocking(true).and_then(|()| self.with_stream(|stream, all| stream.read_to_end(all)));
        self.socket.set_nonblocking(false).is_ok() && outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }
}

pub struct Connection {
    pub target: Target,
    /// After MULTI, and after WATCH. Another connection would not have either.
    pub is_in_transaction: bool,
    is_watching: bool,
    link: Option<Link>,
}

impl Connection {
    pub fn new(target: Target) -> Self {
        Self { target, is_in_transaction: false, is_watching: false, link: None }
    }

    pub fn open(&mut self) -> Result<(), String> {
        let (target, address) = (&self.target, self.target.address());
        let failure = |cause: &dyn std::fmt::Display| format!("cannot connect to {address}: {cause}");
        let (mut link, database) = (Link::open(target).map_err(|error| failure(&error))?, target.database.to_string());
        let login = |password| [&b"AUTH"[..]].into_iter().chain(target.user.as_deref()).chain([password]).collect();
        let greetings: [Option<Vec<&[u8]>>; 3] = [
            target.password.as_deref().map(login),
            target.is_resp3.then(|| vec![&b"HELLO"[..], b"3"]),
            (target.database != 0).then(|| vec![b"SELECT", database.as_bytes()]),
        ];
        for greeting in greetings.into_iter().flatten() {
            if let Frame::Error(cause) = link.call(&greeting).map_err(|error| failure(&error))? {
                return Err(failure(&String::from_utf8_lossy(&cause)));
            }
        }
        self.link = Some(link);
        Ok(())
    }

    /// A command is never sent again after a failure, since it may have run.
    pub fn call(&mut self, args: &[Vec<u8>], on_redirect: &dyn Fn(&str)) -> Result<Frame, String> {
        let mut is_asking = false;
        for _ in 0..=MAX_REDIRECTS {
            if self.link.take_if(|link| !link.catch_up()).is_some() && (self.is_in_transaction || self.is_watching) {
                return Err(self.lose(&"the server closed the connection, which ended the transaction"));
            }
            if self.link.is_none() {
                self.open()?;
            }
            if is_asking {
                self.with_link(|link| link.call(&["ASKING"]))?;
            }
            let reply = self.with_link(|link| link.call(args))?;
            let Some((kind, host, port)) = redirect(&reply).filter(|_| !self.is_in_transaction && !self.is_watching)
            else {
                self.note(args, &reply);
                return Ok(reply);
            };
            if !host.is_empty() {
                self.target.host = host.into();
            }
            (self.target.port, self.target.socket, self.link, is_asking) = (port, None, None, kind == "ASK");
            on_redirect(&self.target.address());
        }
        Err(format!("gave up after {MAX_REDIRECTS} redirects"))
    }

    /// What comes unasked.
    pub fn read(&mut self) -> Result<Frame, String> {
        self.with_link(Link::read)
    }

    fn with_link(&mut self, work: impl FnOnce(&mut Link) -> io::Result<Frame>) -> Result<Frame, String> {
        self.link.as_mut().map_or(Err(ErrorKind::NotConnected.into()), work).map_err(|error| self.lose(&error))
    }

    fn lose(&mut self, cause: &dyn std::fmt::Display) -> String {
        (self.link, self.is_in_transaction, self.is_watching) = (None, false, false);
        format!("{}: {cause}", self.target.address())
    }

    /// Keeps what a new connection must repeat.
    fn note(&mut self, args: &[Vec<u8>], reply: &Frame) {
        let (target, is_done) = (&mut self.target, !self.is_in_transaction && !matches!(reply, Frame::Error(_)));
        match (&args[0].to_ascii_lowercase()[..], &args[1..]) {
            (b"exec" | b"discard", []) if self.is_in_transaction => {
                (self.is_in_transaction, self.is_watching) = (false, false)
            }
            (b"reset", []) => {
                (self.is_in_transaction, self.is_watching, target.database, target.is_resp3) = Default::default();
            }
            _ if !is_done => {}
            (b"multi", _) => self.is_in_transaction = true,
            (verb @ (b"watch" | b"unwatch"), _) => self.is_watching = verb == b"watch",
            (b"select", [index]) => target.database = String::from_utf8_lossy(index).parse().unwrap_or(0),
            (b"hello", [version, ..]) => target.is_resp3 = version == b"3",
            (b"auth", [user @ .., password]) => {
                (target.user, target.password) = (user.first().cloned(), Some(password.clone()))
            }
            _ => {}
        }
    }
}

/// The kind, host and port of a MOVED or an ASK.
fn redirect(reply: &Frame) -> Option<(&str, &str, u16)> {
    let Frame::Error(text) = reply else { return None };
    let [kind @ ("MOVED" | "ASK"), _, address] = str::from_utf8(text).ok()?.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let (host, port) = address.rsplit_once(':')?;
    Some((kind, host, port.parse().ok()?))
}
