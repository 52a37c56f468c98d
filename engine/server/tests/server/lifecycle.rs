use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    os::unix::{
        fs::PermissionsExt,
        net::{UnixDatagram, UnixStream},
    },
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use redoubt_harness::{Client, Launch, PATIENCE, wait_until};

use crate::{launch, start};

/// The status code of a GET, or nothing if the port is closed.
pub fn probe(address: SocketAddr, path: &str) -> Option<u16> {
    let (mut stream, mut response) = (TcpStream::connect(address).ok()?, String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: pod\r\n\r\n").ok()?;
    stream.read_to_string(&mut response).ok()?;
    response.split(' ').nth(1)?.parse().ok()
}

#[test]
fn probes_are_answered_while_the_command_thread_is_stuck() {
    let http = Launch::unused_address();
    let server = start(&format!("--http-port {} --enable-debug-command yes", http.port()));
    server.client().send_raw("DEBUG LOG sleeping\r\nDEBUG SLEEP 600\r\n");
    wait_until("it sleeps", || server.log().contains("sleeping"));
    let _idlers: Vec<_> = (0..100).map(|_| TcpStream::connect(http).unwrap()).collect();
    wait_until("the idle connections are taken in", || probe(http, "/livez") == Some(200));
    assert_eq!(
        ["/readyz", "/readyz?verbose", "/other"].map(|path| probe(http, path)),
        [Some(200), Some(200), Some(404)]
    );
}

#[test]
fn signals_and_shutdown_exit_cleanly() {
    for signal in [Some(Signal::SIGTERM), Some(Signal::SIGINT), None] {
        let mut server = start("--pidfile server.pid");
        assert!(server.launch.path("server.pid").exists());
        match signal {
            Some(signal) => server.signal(signal),
            None => server.client().send("shutdown"),
        }
        assert_eq!(server.wait().code(), Some(0));
        assert!(!server.launch.path("server.pid").exists());
    }
}

#[test]
fn a_daemon_serves_its_unix_socket_and_writes_its_log_and_pid_files() {
    let launch = launch().config("daemonize yes\npidfile d.pid\nlogfile d.log\nunixsocket d.sock\nunixsocketperm 700");
    assert_eq!(launch.spawn().wait().code(), Some(0));
    let read = |name| std::fs::read_to_string(launch.path(name)).unwrap_or_default();
    wait_until("it is ready", || read("d.log").contains("Ready to accept connections unix"));
    let (mut socket, mut reply) = (UnixStream::connect(launch.path("d.sock")).unwrap(), String::new());
    let mode = launch.path("d.sock").metadata().unwrap().permissions().mode();
    socket.write_all(b"PING\r\nQUIT\r\n").and_then(|()| socket.read_to_string(&mut reply)).unwrap();
    kill(Pid::from_raw(read("d.pid").trim().parse().unwrap()), Signal::SIGTERM).unwrap();
    assert_eq!((reply.as_str(), mode & 0o777), ("+PONG\r\n+OK\r\n", 0o700));
    wait_until("it cleans up", || !launch.path("d.sock").exists() && !launch.path("d.pid").exists());
}

#[test]
fn a_port_in_use_is_named_at_start_and_leaves_a_running_server_listening() {
    let (first, second) = (start(""), start(""));
    let mut again = launch();
    again.address = first.launch.address;
    assert!(again.refusal().contains(&format!("port {}: Address already in use", again.address.port())));

    let (mut client, free) = (second.client(), Launch::unused_address());
    client.check(&format!(
        "config set maxmemory 1gb port {} => -ERR ...Unable to listen on this port...",
        again.address.port()
    ));
    second.client().check("config get maxmemory => ['maxmemory' '0']");
    client.run(&format!("config set port {}", free.port()));
    Client::connect(free).unwrap().check("ping => +PONG");
}

#[test]
fn under_systemd_it_stays_in_the_foreground_and_says_when_it_is_ready() {
    let launch = launch().config("daemonize yes\nsupervised auto");
    let (systemd, mut message) = (UnixDatagram::bind(launch.path("notify")).unwrap(), [0; 8]);
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut server = launch.under(&["env", "NOTIFY_SOCKET=notify"]).spawn();
    systemd.recv(&mut message).unwrap();
    assert_eq!((&message, server.status()), (b"READY=1\n", None));
    server.client().check("ping => +PONG");
}

#[test]
fn under_systemd_no_thread_changes_its_scheduling() {
    let [usual, batch] = [Some("0"), Some("3")];
    for (wrapper, policy) in [(&["env", "INVOCATION_ID=1"][..], usual), (&["env", "-u", "INVOCATION_ID"], batch)] {
        let server = launch().under(wrapper).start();
        wait_until("the thread for huge pages sleeps with its policy", || {
            let threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap().flatten();
            let mut stats = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok());
            stats.any(|stat| stat.contains("(pages) S") && stat.split(' ').nth(40) == policy)
        });
    }
}
