//! Opening the sockets that `bind`, the ports and `unixsocket` ask for.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, ErrorKind},
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    os::unix::fs::{FileTypeExt, PermissionsExt, chown},
    path::PathBuf,
};

use mio::net::{TcpListener, UnixListener};
use redoubt_node::config::Config;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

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
            Ok(listener) => {
                mark(&listener, config.socket_mark_id)?;
                listeners.push(listener);
            }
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

/// The connections that a listener accepts inherit its mark.
fn mark(listener: &TcpListener, id: u32) -> Result<(), String> {
    if id == 0 {
        return Ok(());
    }
    let marked = SockRef::from(listener).set_mark(id);
    marked.map_err(|error| format!("socket-mark-id: cannot mark a socket, which takes CAP_NET_ADMIN: {error}"))
}

/// The addresses of `bind-source-addr`, which are none if it is empty.
pub fn sources(config: &Config) -> Result<Vec<IpAddr>, String> {
    let name = config.bind_source_addr.as_str();
    if name.is_empty() {
        return Ok(Vec::new());
    }
    let addresses = (name, 0).to_socket_addrs().map_err(|error| format!("cannot resolve {name}: {error}"))?;
    Ok(addresses.map(|address| address.ip()).collect())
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
        if !config.unixsocketgroup.is_empty() {
            chown(path, None, Some(group_id(&String::from_utf8_lossy(&config.unixsocketgroup))?))?;
        }
        if config.unixsocketperm != 0 {
            fs::set_permissions(path, fs::Permissions::from_mode(config.unixsocketperm))?;
        }
        Ok(UnixSocket { listener: UnixListener::from_std(socket.into()), path: std::path::absolute(path)? })
    };
    let opened = (!path.as_os_str().is_empty()).then(open).transpose();
    opened.map_err(|error: io::Error| format!("cannot listen on {}: {error}", path.display()))
}

/// It reads the file itself, because the C library's lookup loads plugins that crash a static program.
fn group_id(name: &str) -> io::Result<u32> {
    if let Ok(id) = name.parse() {
        return Ok(id);
    }
    let groups = fs::read_to_string("/etc/group").unwrap_or_default();
    // A line has the name, a password, the number and the members.
    let id =
        groups.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.split(':').nth(1)?.parse().ok());
    id.ok_or_else(|| io::Error::other(format!("unixsocketgroup: there is no group {name} in /etc/group")))
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
