//! One socket: moving bytes between it and its session, with as few system calls as can be.

use std::{
    io::{self, ErrorKind, IoSlice, Read, Write},
    net::SocketAddr,
    os::fd::AsRawFd,
    time::Duration,
};

use mio::{Interest, Registry, Token, unix::SourceFd};
use nix::sys::socket::{MsgFlags, recv};
use redoubt_node::{Peer, Slot};
use socket2::{Socket, TcpKeepalive};

use crate::{
    service::Service,
    tls::{Encryption, Tls},
};

/// The first byte of a TLS handshake, with which no request starts.
const HANDSHAKE: u8 = 0x16;

pub enum Layer {
    Plain,
    Tls(Box<Encryption>),
    /// Its first byte will tell.
    Unknown,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    Tcp,
    Unix,
    Dialled,
}

pub struct Connection {
    socket: Socket,
    pub layer: Layer,
    pub origin: Origin,
    /// It is in `Network::readable`.
    pub is_readable: bool,
    /// The peer has closed its side, so reading goes on until that shows.
    pub is_ending: bool,
    /// The socket's buffer has been full, so room in it is reported from then on.
    watches_room: bool,
    /// It has been dialled, and has not answered yet.
    pub is_connecting: bool,
    /// For the pacer.
    pub last_sample: u32,
}

impl Connection {
    pub fn new(socket: Socket, layer: Layer, origin: Origin) -> Self {
        let (is_connecting, watches_room) = (origin == Origin::Dialled, origin == Origin::Dialled);
        crate::room::count_socket(1);
        Self {
            socket,
            layer,
            origin,
            is_readable: false,
            is_ending: false,
            watches_room,
            is_connecting,
            last_sample: 0,
        }
    }

    /// Says whether the connection is open now.
    #[cold]
    pub fn finish_connecting(&mut self, slot: Slot, service: &mut impl Service) -> bool {
        let ends = || {
            self.socket.take_error()?.map_or(Ok(()), Err)?;
            tune(&self.socket, service.config().tcp_keepalive)?;
            let ends = self.socket.peer_addr()?.as_socket().zip(self.socket.local_addr()?.as_socket());
            ends.ok_or(io::Error::from(ErrorKind::Unsupported))
        };
        match ends() {
            Ok((address, local_address)) => {
                let peer = Peer { descriptor: self.socket.as_raw_fd(), ..tcp_peer(address, local_address) };
                service.connected(slot, peer);
                self.is_connecting = false;
            }
            Err(error) if error.kind() == ErrorKind::NotConnected => {}
            Err(error) => service.fail(slot, &error),
        }
        !self.is_connecting
    }

    /// Says whether there may be more to read.
    #[inline]
    pub fn read(&mut self, slot: Slot, service: &mut impl Service, registry: &Registry, tls: &mut Option<Tls>) -> bool {
        match self.layer {
            Layer::Plain => self.read_with(slot, service, |this, space| (&this.socket).read(space)),
            _ => self.read_through_layer(slot, service, registry, tls),
        }
        self.is_readable
    }

    /// A read that does not fill its buffer has emptied the socket, which saves the call that would only say so.
    #[inline]
    fn read_with(
        &mut self,
        slot: Slot,
        service: &mut impl Service,
        read: impl FnOnce(&mut Self, &mut [u8]) -> io::Result<usize>,
    ) {
        let Some(space) = service.input_space(slot) else { return };
        let room = space.len();
        self.is_readable = false;
        match read(self, space) {
            Ok(0) => service.input_ended(slot),
            Ok(count) => {
                service.received(slot, count);
                self.is_readable = count == room || self.is_ending;
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => self.is_readable = true,
            Err(error) if error.kind() == ErrorKind::WouldBlock => service.received(slot, 0),
            Err(error) => service.fail(slot, &error),
        }
    }

    #[inline(never)]
    fn read_through_layer(
        &mut self,
        slot: Slot,
        service: &mut impl Service,
        registry: &Registry,
        tls: &mut Option<Tls>,
    ) {
        self.read_with(slot, service, |this, space| {
            if let Layer::Unknown = this.layer {
                let mut first = [0];
                recv(this.socket.as_raw_fd(), &mut first, MsgFlags::MSG_PEEK)?;
                let encryption = tls.as_mut().filter(|_| first == [HANDSHAKE]).map(Tls::accept).transpose()?;
                this.layer = Layer::of(encryption);
            }
            match &mut this.layer {
                Layer::Tls(encryption) => encryption.read(&this.socket, space),
                _ => (&this.socket).read(space),
            }
        });
        if let Layer::Tls(encryption) = &mut self.layer {
            match encryption.take_user_names() {
                Some(Ok(names)) => service.log_in_by_certificate(slot, &names),
                Some(Err(error)) => service.fail(slot, &error),
                None => {}
            }
        }
        self.write(slot, service, registry);
    }

    #[inline]
    pub fn write(&mut self, slot: Slot, service: &mut impl Service, registry: &Registry) {
        if let Layer::Tls(encryption) = &mut self.layer
            && let Err(error) = encryption.flush(&self.socket)
            && (error.kind() != ErrorKind::WouldBlock || self.watch_room(slot, registry).is_err())
        {
            return service.fail(slot, &error);
        }
        loop {
            let written = match service.scattered_output(slot) {
                Some(parts) if parts.is_empty() => return,
                Some(parts) => self.write_parts(&parts),
                None => match service.output(slot) {
                    [] => return,
                    output if matches!(self.layer, Layer::Plain) => (&self.socket).write(output),
                    output => self.write_parts(&[IoSlice::new(output)]),
                },
            };
            match written {
                Ok(count) => service.sent(slot, count),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock && self.watch_room(slot, registry).is_ok() => {
                    return;
                }
                Err(error) => service.fail(slot, &error),
            }
        }
    }

    fn write_parts(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        match &mut self.layer {
            Layer::Tls(encryption) => encryption.write(&self.socket, parts),
            _ => (&self.socket).write_vectored(parts),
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

impl Drop for Connection {
    fn drop(&mut self) {
        crate::room::count_socket(-1);
        if let Layer::Tls(encryption) = &mut self.layer {
            encryption.close(&self.socket);
        }
    }
}

impl Layer {
    pub fn of(encryption: Option<Encryption>) -> Self {
        encryption.map_or(Self::Plain, |encryption| Self::Tls(encryption.into()))
    }
}

pub fn tcp_peer(address: SocketAddr, local_address: SocketAddr) -> Peer {
    let is_local = address.ip().to_canonical().is_loopback();
    Peer {
        address: address.to_string(),
        local_address: local_address.to_string(),
        descriptor: 0,
        is_local,
        is_unix: false,
    }
}

pub fn tune(socket: &Socket, keepalive_seconds: u32) -> io::Result<()> {
    /// The most that Linux takes.
    const MAX_KEEPALIVE_SECONDS: u32 = 32_767;
    /// The kernel's buffers count against a container's limit, and would take megabytes for a client that does not read.
    const MAX_UNSENT_BYTES: u32 = 128 * 1024;
    socket.set_tcp_nodelay(true)?;
    if crate::room::container_bytes().is_some() {
        socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    }
    if keepalive_seconds == 0 {
        return Ok(());
    }
    let idle = Duration::from_secs(keepalive_seconds.min(MAX_KEEPALIVE_SECONDS).into());
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(idle).with_interval((idle / 3).max(Duration::from_secs(1))).with_retries(3),
    )
}
