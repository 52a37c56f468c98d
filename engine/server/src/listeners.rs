//! Opening the sockets that `bind`, the ports and `unixsocket` ask for.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, ErrorKind},
    net::{SocketAddr, ToSocketAddrs},
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::PathBuf,
};

use mio::net::{TcpListener, UnixListener};
use redoubt_node::config::Config;
use socket2::{Domain, SockAddr, Socket, Type};

/// The ports for clients.
pub fn ports(config: &Config) -> BTreeSet<u16> {
    [config.port, config.tls_port].into_iter().filter(|port| *port != 0).collect()
}

/// A listener on each address of `bind`, or none if `port` is zero.
pub fn tcp(config: &Config, port: u16) -> Result<Vec<TcpListener>, String> {
    let mut listeners = Vec::new();
    for entry in config.bind.iter().filter(|_| port != 0) {
        let name = entry.strip_prefix('-').unwrap_or(entry);
        match bind(name, port, config.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error)
                if name != entry && !matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied) =>
            {
                tracing::debug!("Not listening on the optional address {name}: {error}");
            }
            Err(error) => return Err(format!("cannot listen on {name} port {port}: {error}")),
        }
    }
    Ok(listeners)
}

fn bind(name: &str, port: u16, backlog: i32) -> io::Result<TcpListener> {
    let host = match name {
        "*" => "0.0.0.0",
        "::*" => "::",
        name => name,
    };
    // A name stands for its IPv4 address if it has one, as in Redis.
    let address = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    Ok(TcpListener::from_std(listening(socket, &address.into(), backlog)?.into()))
}

fn listening(socket: Socket, address: &SockAddr, backlog: i32) -> io::Result<Socket> {
    socket.set_nonblocking(true)?;
    socket.bind(address)?;
    socket.listen(backlog)?;
    Ok(socket)
}

/// A Unix socket, whose file goes when this does.
pub struct UnixSocket {
    pub listener: UnixListener,
    pub path: PathBuf,
}

pub fn unix(config: &Config) -> Result<Option<UnixSocket>, String> {
    let path = &config.unixsocket;
    let open = || {
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket =
            listening(Socket::new(Domain::UNIX, Type::STREAM, None)?, &SockAddr::unix(path)?, config.tcp_backlog)?;
        if config.unixsocketperm != 0 {
            fs::set_permissions(path, fs::Permissions::from_mode(config.unixsocketperm))?;
        }
        Ok(UnixSocket { listener: UnixListener::from_std(socket.into()), path: std::path::absolute(path)? })
    };
    let opened = (!path.as_os_str().is_empty()).then(open).transpose();
    opened.map_err(|error: io::Error| format!("cannot listen on {}: {error}", path.display()))
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
