//! The sockets of clients and of links: listening, dialling, and finding those that are ready.

use std::{
    io::{self, ErrorKind, Write},
    net::{IpAddr, SocketAddr},
    os::fd::{AsRawFd, OwnedFd},
    time::Duration,
};

use mio::{Events, Interest, Poll, Registry, Token, net::TcpListener, unix::SourceFd};
use nix::libc::EINPROGRESS;
use redoubt_node::{Peer, Slot, config::Config};
use socket2::{Domain, Socket, Type};

use crate::{
    connection::{Connection, Layer, Origin, tcp_peer, tune},
    listeners::{self, UnixSocket},
    pacer::Pacer,
    service::Service,
    tls::Tls,
};

/// Clients' tokens are their slots.
const LISTENING: Token = Token(usize::MAX);
/// For whatever only needs the loop to wake.
pub const WAKE: Token = Token(usize::MAX - 1);
const MAX_EVENTS: usize = 1024;
/// How many connections one turn accepts from a listener.
const MAX_ACCEPTS: usize = 256;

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
    pub tls: Option<Tls>,
    /// The addresses of `bind-source-addr`.
    pub sources: Vec<IpAddr>,
    /// Connections of these origins, with TLS or without, are to be closed.
    outdated: Vec<(Origin, bool)>,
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
            tls: None,
            sources: Vec::new(),
            outdated: Vec::new(),
        })
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub fn listen(&mut self, config: &Config) -> Result<(), String> {
        self.tls = Tls::new(config).map_err(|(name, cause)| format!("{name}: {cause}"))?;
        self.sources = listeners::sources(config).map_err(|cause| format!("bind-source-addr: {cause}"))?;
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
        let opened = listeners::ports(config).into_iter().map(|port| listeners::tcp(config, port));
        self.tcp = opened.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect();
        let register = |listener| self.poll.registry().register(listener, LISTENING, Interest::READABLE);
        self.tcp.iter_mut().try_for_each(register).map_err(|error| error.to_string())
    }

    /// A port that took both kinds of connection closes those of a kind that it no longer takes, and links follow.
    pub fn follow_tls(&mut self, old: &Config, new: &Config) {
        let (was_shared, dials_with_tls) = (old.port == old.tls_port && old.port != 0, new.dials_with_tls());
        self.outdated.extend((was_shared && new.port != old.port).then_some((Origin::Tcp, false)));
        self.outdated.extend((was_shared && new.tls_port != old.tls_port).then_some((Origin::Tcp, true)));
        self.outdated.extend((old.dials_with_tls() != dials_with_tls).then_some((Origin::Dialled, !dials_with_tls)));
    }

    #[cold]
    fn close_outdated(&mut self, service: &mut impl Service) {
        let outdated = std::mem::take(&mut self.outdated);
        for (slot, connection) in self.connections.iter().enumerate().filter_map(|(at, it)| Some((at, it.as_ref()?))) {
            let kind = (connection.origin, matches!(connection.layer, Layer::Tls(_)));
            if outdated.contains(&kind) || matches!(connection.layer, Layer::Unknown) {
                service.outdate(Slot(slot));
            }
        }
    }

    pub fn announce(&self, config: &Config) {
        for address in self.tcp.iter().filter_map(|listener| listener.local_addr().ok()) {
            tracing::info!("Listening on {address}");
        }
        for (is_open, kind) in [(config.port != 0, "tcp"), (config.tls_port != 0, "tls"), (self.unix.is_some(), "unix")]
        {
            if is_open {
                tracing::info!("Ready to accept connections {kind}");
            }
        }
    }

    /// Waits up to `timeout` for something to happen, then accepts, and reads once from each socket with input.
    pub fn receive(&mut self, service: &mut impl Service, timeout: Duration) -> io::Result<()> {
        let timeout =
            if self.readable.iter().any(|slot| service.takes_input(*slot)) { Duration::ZERO } else { timeout };
        if let Some(nap) = self.pacer.nap(timeout.min(Duration::from_micros(service.config().batch_wait_micros))) {
            std::thread::sleep(nap);
        }
        match self.poll.poll(&mut self.events, Some(timeout)) {
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        let left_over = self.readable.len();
        for event in &self.events {
            self.may_accept |= event.token() == LISTENING;
            let slot = Slot(event.token().0);
            let Some(Some(connection)) = self.connections.get_mut(slot.0) else { continue };
            if connection.is_connecting && !connection.finish_connecting(slot, service) {
                continue;
            }
            connection.is_ending |= event.is_read_closed() || event.is_error();
            if (event.is_readable() || connection.is_ending) && !std::mem::replace(&mut connection.is_readable, true) {
                self.readable.push(slot);
                self.pacer.count_read(&mut connection.last_sample);
            }
            if event.is_writable() {
                connection.write(slot, service, self.poll.registry());
            }
        }
        // Short of memory, the service reads from only the first few, so each gets its turn to be among those.
        self.readable.rotate_left(usize::from(left_over > 1));
        self.readable.retain(|slot| {
            let (connection, registry) = (self.connections[slot.0].as_mut(), self.poll.registry());
            connection.is_some_and(|connection| connection.read(*slot, service, registry, &mut self.tls))
        });
        if self.may_accept {
            self.accept(service);
        }
        Ok(())
    }

    /// Writes the new output, and opens and closes connections as the service asks.
    pub fn send(&mut self, service: &mut impl Service) {
        while let Some(slot) = service.poll_output() {
            if let Some(Some(connection)) = self.connections.get_mut(slot.0) {
                connection.write(slot, service, self.poll.registry());
            }
        }
        if !self.outdated.is_empty() {
            self.close_outdated(service);
        }
        while let Some(slot) = service.poll_closed() {
            if self.connections.get_mut(slot.0).and_then(Option::take).is_some_and(|connection| connection.is_readable)
            {
                self.readable.retain(|other| *other != slot);
            }
        }
        while let Some((slot, address)) = service.poll_dial() {
            if let Err(error) = self.dial(slot, address) {
                service.fail(slot, &error);
            }
        }
    }

    fn dial(&mut self, slot: Slot, address: SocketAddr) -> io::Result<()> {
        let encryption = self.tls.as_mut().map_or(Ok(None), |tls| tls.dial(address.ip()))?;
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if !self.sources.is_empty() {
            let source = self.sources.iter().find(|source| source.is_ipv4() == address.is_ipv4());
            let source = source.ok_or_else(|| io::Error::other(format!("bind-source-addr cannot reach {address}")))?;
            let bound = socket.bind(&SocketAddr::new(*source, 0).into());
            bound.map_err(|error| io::Error::other(format!("cannot use bind-source-addr {source}: {error}")))?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(EINPROGRESS) => return Err(error),
            _ => {}
        }
        let interests = Interest::READABLE | Interest::WRITABLE;
        self.registry().register(&mut SourceFd(&socket.as_raw_fd()), Token(slot.0), interests)?;
        self.keep(slot, Connection::new(socket, Layer::of(encryption), Origin::Dialled));
        Ok(())
    }

    fn keep(&mut self, slot: Slot, connection: Connection) {
        self.connections.resize_with(self.connections.len().max(slot.0 + 1), || None);
        self.connections[slot.0] = Some(connection);
    }

    fn accept(&mut self, service: &mut impl Service) {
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
            self.admit(service, socket.into(), peer);
        }
    }

    fn admit(&mut self, service: &mut impl Service, socket: Socket, peer: Peer) {
        if !peer.is_unix
            && let Err(error) = tune(&socket, service.config().tcp_keepalive)
        {
            tracing::debug!("Cannot set the options of the connection from {}: {error}", peer.address);
        }
        let (descriptor, origin) = (socket.as_raw_fd(), if peer.is_unix { Origin::Unix } else { Origin::Tcp });
        let Ok(layer) = self.layer_for(&socket, service.config()) else { return };
        match service.connect(Peer { descriptor, ..peer }) {
            Err(refusal) => _ = (&socket).write(refusal.as_bytes()),
            Ok(slot) => {
                if let Err(error) =
                    self.registry().register(&mut SourceFd(&descriptor), Token(slot.0), Interest::READABLE)
                {
                    service.fail(slot, &error);
                }
                self.keep(slot, Connection::new(socket, layer, origin));
            }
        }
    }

    fn layer_for(&mut self, socket: &Socket, config: &Config) -> io::Result<Layer> {
        let Some(tls) = &mut self.tls else { return Ok(Layer::Plain) };
        Ok(match socket.local_addr()?.as_socket().map(|address| address.port()) {
            port if port != Some(config.tls_port) => Layer::Plain,
            port if port == Some(config.port) => Layer::Unknown,
            _ => Layer::of(Some(tls.accept()?)),
        })
    }
}
