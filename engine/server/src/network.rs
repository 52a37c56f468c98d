//! The sockets of clients and of links: moving bytes between them and the node's sessions, with as few system calls as can be.

use std::{
    io::{self, ErrorKind, Read, Write},
    net::SocketAddr,
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use mio::{
    Events, Interest, Poll, Registry, Token,
    net::{TcpListener, TcpStream},
    unix::SourceFd,
};
use redoubt_node::{Node, Peer, Sessions, Slot, config::Config};
use socket2::{Socket, TcpKeepalive};

use crate::{
    listeners::{self, UnixSocket},
    pacer::Pacer,
};

/// Clients' tokens are their slots.
const LISTENING: Token = Token(usize::MAX);
/// For whatever only needs the loop to wake.
pub const WAKE: Token = Token(usize::MAX - 1);
const MAX_EVENTS: usize = 1024;
/// How many connections one turn accepts from a listener.
const MAX_ACCEPTS: usize = 256;

struct Connection {
    socket: Socket,
    /// It is in `Network::readable`.
    is_readable: bool,
    /// The peer has closed its side, so reading goes on until that shows.
    is_ending: bool,
    /// The socket's buffer has been full, so room in it is reported from then on.
    watches_room: bool,
    /// It has been dialled, and has not answered yet.
    is_connecting: bool,
    /// For the [`Pacer`].
    last_sample: u32,
}

pub struct Network {
    poll: Poll,
    events: Events,
    tcp: Vec<TcpListener>,
    unix: Option<UnixSocket>,
    /// By slot.
    connections: Vec<Option<Connection>>,
    /// The sockets that may hold input. Readiness is reported once, so this outlasts a turn that leaves some unread.
    readable: Vec<Slot>,
    may_accept: bool,
    pacer: Pacer,
}

impl Network {
    pub fn new() -> io::Result<Self> {
        let (poll, events) = (Poll::new()?, Events::with_capacity(MAX_EVENTS));
        Ok(Self {
            poll,
            events,
            tcp: Vec::new(),
            unix: None,
            connections: Vec::new(),
            readable: Vec::new(),
            may_accept: false,
            pacer: Pacer::new(),
        })
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub fn listen(&mut self, config: &Config) -> Result<(), String> {
        self.listen_on_tcp(config)?;
        self.unix = listeners::unix(config)?;
        match &mut self.unix {
            Some(unix) => self
                .poll
                .registry()
                .register(&mut unix.listener, LISTENING, Interest::READABLE)
                .map_err(|error| error.to_string()),
            None if self.tcp.is_empty() => Err("there is nowhere to listen: set port and bind, or unixsocket".into()),
            None => Ok(()),
        }
    }

    /// Replaces the TCP listeners. After a failure there are none.
    pub fn listen_on_tcp(&mut self, config: &Config) -> Result<(), String> {
        self.tcp.clear();
        self.tcp = listeners::tcp(config, config.port)?;
        let register = |listener| self.poll.registry().register(listener, LISTENING, Interest::READABLE);
        self.tcp.iter_mut().try_for_each(register).map_err(|error| error.to_string())
    }

    pub fn announce(&self) {
        for address in self.tcp.iter().filter_map(|listener| listener.local_addr().ok()) {
            tracing::info!("Listening on {address}");
        }
        for (is_open, kind) in [(!self.tcp.is_empty(), "tcp"), (self.unix.is_some(), "unix")] {
            if is_open {
                tracing::info!("Ready to accept connections {kind}");
            }
        }
    }

    /// Waits up to `timeout` for something to happen, then accepts, and reads once from each socket with input.
    pub fn receive(&mut self, node: &mut Node, timeout: Duration) -> io::Result<()> {
        let timeout =
            if self.readable.iter().any(|slot| node.sessions.takes_input(*slot)) { Duration::ZERO } else { timeout };
        if let Some(nap) = self.pacer.nap(timeout.min(Duration::from_micros(node.config().batch_wait_micros))) {
            std::thread::sleep(nap);
        }
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        for event in &self.events {
            self.may_accept |= event.token() == LISTENING;
            let slot = Slot(event.token().0);
            let Some(Some(connection)) = self.connections.get_mut(slot.0) else { continue };
            if connection.is_connecting && !connection.finish_connecting(slot, node) {
                continue;
            }
            connection.is_ending |= event.is_read_closed() || event.is_error();
            if (event.is_readable() || connection.is_ending) && !std::mem::replace(&mut connection.is_readable, true) {
                self.readable.push(slot);
                self.pacer.count_read(&mut connection.last_sample);
            }
            if event.is_writable() {
                connection.write(slot, &mut node.sessions, self.poll.registry());
            }
        }
        self.readable.retain(|slot| {
            self.connections[slot.0].as_mut().is_some_and(|connection| connection.read(*slot, &mut node.sessions))
        });
        if self.may_accept {
            self.accept(node);
        }
        Ok(())
    }

    /// Writes the new output, and opens and closes connections as the node asks.
    pub fn send(&mut self, sessions: &mut Sessions) {
        while let Some(slot) = sessions.poll_output() {
            if let Some(Some(connection)) = self.connections.get_mut(slot.0) {
                connection.write(slot, sessions, self.poll.registry());
            }
        }
        while let Some(slot) = sessions.poll_closed() {
            if self.connections.get_mut(slot.0).and_then(Option::take).is_some_and(|connection| connection.is_readable)
            {
                self.readable.retain(|other| *other != slot);
            }
        }
        while let Some((slot, address)) = sessions.poll_dial() {
            if let Err(error) = self.dial(slot, address) {
                sessions.fail(slot, &error);
            }
        }
    }

    fn dial(&mut self, slot: Slot, address: SocketAddr) -> io::Result<()> {
        let mut stream = TcpStream::connect(address)?;
        self.registry().register(&mut stream, Token(slot.0), Interest::READABLE | Interest::WRITABLE)?;
        self.keep(slot, OwnedFd::from(stream).into(), true);
        Ok(())
    }

    fn keep(&mut self, slot: Slot, socket: Socket, is_connecting: bool) {
        self.connections.resize_with(self.connections.len().max(slot.0 + 1), || None);
        let (is_readable, is_ending, watches_room) = (false, false, is_connecting);
        self.connections[slot.0] =
            Some(Connection { socket, is_readable, is_ending, watches_room, is_connecting, last_sample: 0 });
    }

    fn accept(&mut self, node: &mut Node) {
        let mut arrivals = Vec::new();
        let mut drain = |accept: &dyn Fn() -> io::Result<(OwnedFd, Peer)>| {
            for _ in 0..MAX_ACCEPTS {
                match accept() {
                    Ok(arrival) => arrivals.push(arrival),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return true,
                    Err(error) => {
                        tracing::debug!("Cannot accept a connection: {error}");
                        break;
                    }
                }
            }
            false
        };
        let mut drained = true;
        for listener in &self.tcp {
            drained &= drain(&|| {
                let (stream, address) = listener.accept()?;
                let peer = tcp_peer(address, stream.local_addr()?);
                Ok((stream.into(), peer))
            });
        }
        if let Some(UnixSocket { listener, path }) = &self.unix {
            let address = format!("{}:0", path.display());
            let peer = || Peer {
                address: address.clone(),
                local_address: address.clone(),
                descriptor: 0,
                is_local: true,
                is_unix: true,
            };
            drained &= drain(&|| Ok((listener.accept()?.0.into(), peer())));
        }
        self.may_accept = !drained;
        for (socket, peer) in arrivals {
            self.admit(node, socket.into(), peer);
        }
    }

    fn admit(&mut self, node: &mut Node, socket: Socket, peer: Peer) {
        if !peer.is_unix
            && let Err(error) = tune(&socket, node.config().tcp_keepalive)
        {
            tracing::debug!("Cannot set the options of the connection from {}: {error}", peer.address);
        }
        let descriptor = socket.as_raw_fd();
        match node.connect(Peer { descriptor, ..peer }) {
            Err(refusal) => _ = (&socket).write(refusal.as_bytes()),
            Ok(slot) => {
                if self.registry().register(&mut SourceFd(&descriptor), Token(slot.0), Interest::READABLE).is_err() {
                    node.sessions.doom(slot);
                }
                self.keep(slot, socket, false);
            }
        }
    }
}

fn tcp_peer(address: SocketAddr, local_address: SocketAddr) -> Peer {
    let is_local = address.ip().to_canonical().is_loopback();
    Peer {
        address: address.to_string(),
        local_address: local_address.to_string(),
        descriptor: 0,
        is_local,
        is_unix: false,
    }
}

fn tune(socket: &Socket, keepalive_seconds: u32) -> io::Result<()> {
    /// The most that Linux takes.
    const MAX_KEEPALIVE_SECONDS: u32 = 32_767;
    socket.set_tcp_nodelay(true)?;
    if keepalive_seconds == 0 {
        return Ok(());
    }
    let idle = Duration::from_secs(keepalive_seconds.min(MAX_KEEPALIVE_SECONDS).into());
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(idle).with_interval((idle / 3).max(Duration::from_secs(1))).with_retries(3),
    )
}

impl Connection {
    /// Says whether the connection is open now.
    #[cold]
    fn finish_connecting(&mut self, slot: Slot, node: &mut Node) -> bool {
        let ends = || {
            self.socket.take_error()?.map_or(Ok(()), Err)?;
            tune(&self.socket, node.config().tcp_keepalive)?;
            let ends = self.socket.peer_addr()?.as_socket().zip(self.socket.local_addr()?.as_socket());
            ends.ok_or(io::Error::from(ErrorKind::Unsupported))
        };
        match ends() {
            Ok((address, local_address)) => {
                let peer = Peer { descriptor: self.socket.as_raw_fd(), ..tcp_peer(address, local_address) };
                node.sessions.connected(slot, peer);
                self.is_connecting = false;
            }
            Err(error) if error.kind() == ErrorKind::NotConnected => {}
            Err(error) => node.sessions.fail(slot, &error),
        }
        !self.is_connecting
    }

    /// Says whether there may be more to read. A read that does not fill its buffer has emptied the socket, which
    /// saves the call that would only say so.
    #[inline]
    fn read(&mut self, slot: Slot, sessions: &mut Sessions) -> bool {
        let Some(space) = sessions.input_space(slot) else { return true };
        let room = space.len();
        self.is_readable = false;
        match (&self.socket).read(space) {
            Ok(0) => sessions.input_ended(slot),
            Ok(count) => {
                sessions.received(slot, count);
                self.is_readable = count == room || self.is_ending;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => self.is_readable = true,
            Err(error) if error.kind() == ErrorKind::WouldBlock => sessions.received(slot, 0),
            Err(error) => sessions.fail(slot, &error),
        }
        self.is_readable
    }

    #[inline]
    fn write(&mut self, slot: Slot, sessions: &mut Sessions, registry: &Registry) {
        while let output @ [_, ..] = sessions.output(slot) {
            match (&self.socket).write(output) {
                Ok(count) => sessions.sent(slot, count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.watch_room(slot, registry).is_ok() => {
                    return;
                }
                Err(error) => sessions.fail(slot, &error),
            }
        }
    }

    fn watch_room(&mut self, slot: Slot, registry: &Registry) -> io::Result<()> {
        if std::mem::replace(&mut self.watches_room, true) {
            return Ok(());
        }
        registry.reregister(
            &mut SourceFd(&self.socket.as_raw_fd()),
            Token(slot.0),
            Interest::READABLE | Interest::WRITABLE,
        )
    }
}
