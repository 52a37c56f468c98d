//! Liveness and readiness over HTTP, on a thread of their own so that no command can delay a probe.

use std::{
    io::{self, ErrorKind, Read, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use mio::{
    Events, Interest, Poll, Token,
    net::{TcpListener, TcpStream},
};

/// A new connection takes the place of the oldest, so idle ones cannot keep a probe out.
pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
const LISTENING: Token = Token(usize::MAX);

#[derive(Clone, Default)]
pub struct Health {
    ready: Arc<AtomicBool>,
}

impl Health {
    pub fn serve(mut listeners: Vec<TcpListener>) -> io::Result<Self> {
        let health = Self::default();
        if !listeners.is_empty() {
            let (poll, shared) = (Poll::new()?, health.clone());
            listeners
                .iter_mut()
                .try_for_each(|listener| poll.registry().register(listener, LISTENING, Interest::READABLE))?;
            std::thread::Builder::new().name("http".into()).spawn(move || shared.run(poll, &listeners))?;
        }
        Ok(health)
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Relaxed);
    }

    fn run(&self, mut poll: Poll, listeners: &[TcpListener]) {
        let mut connections: [Option<(TcpStream, Vec<u8>)>; MAX_CONNECTIONS] = Default::default();
        let (mut events, mut next) = (Events::with_capacity(MAX_CONNECTIONS), 0);
        while poll.poll(&mut events, None).map_or_else(|error| error.kind() == ErrorKind::Interrupted, |()| true) {
            for connection in events.iter().map(|event| event.token().0) {
                if let Some(place) = connections.get_mut(connection) {
                    place.take_if(|(stream, request)| self.answer(stream, request).unwrap_or(true));
                }
            }
            for (mut stream, _) in listeners.iter().flat_map(|listener| std::iter::from_fn(|| listener.accept().ok())) {
                if poll.registry().register(&mut stream, Token(next), Interest::READABLE).is_ok() {
                    connections[next] = Some((stream, Vec::new()));
                    next = (next + 1) % MAX_CONNECTIONS;
                }
            }
        }
    }

    /// Says whether the connection is finished.
    fn answer(&self, stream: &mut TcpStream, received: &mut Vec<u8>) -> io::Result<bool> {
        let room = (MAX_REQUEST_BYTES - received.len()) as u64;
        let may_grow = Read::by_ref(stream)
            .take(room)
            .read_to_end(received)
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let (status, body) = match request.parse(received).map(|parsed| parsed.is_complete()) {
            Ok(false) if may_grow => return Ok(false),
            Ok(true) if !matches!(request.method, Some("GET" | "HEAD")) => ("405 Method Not Allowed", "use GET\n"),
            Ok(true) => match request.path.and_then(|path| path.split('?').next()) {
                Some("/readyz") if !self.ready.load(Relaxed) => ("503 Service Unavailable", "not ready\n"),
                Some("/livez" | "/readyz") => ("200 OK", "ok\n"),
                _ => ("404 Not Found", "try /livez or /readyz\n"),
            },
            _ => ("400 Bad Request", "this port speaks HTTP\n"),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
            body.len()
        );
        stream.write_all((head + if request.method == Some("HEAD") { "" } else { body }).as_bytes())?;
        Ok(true)
    }
}
