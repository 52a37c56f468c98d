//! Liveness and readiness over HTTP, on a thread of their own so that no command can delay a probe.

use std::{
    io::{self, ErrorKind, Read, Write},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::SyncSender,
    },
};

use mio::{
    Events, Interest, Poll, Token,
    net::{TcpListener, TcpStream},
};

use crate::{machine::Machine, scrapes::Scrape};

/// A new connection takes the place of the oldest, so idle ones cannot keep a probe out.
pub const MAX_CONNECTIONS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
const LISTENING: Token = Token(usize::MAX);

#[derive(Clone, Default)]
pub struct Health {
    ready: Arc<AtomicBool>,
}

/// What is to become of a connection.
enum Next {
    Read,
    Close,
    /// With whether it wants only the head.
    Scrape(bool),
}

impl Health {
    pub fn serve(mut listeners: Vec<TcpListener>, machine: &mut Machine) -> io::Result<Self> {
        let health = Self::default();
        if !listeners.is_empty() {
            let (poll, shared, scrapes) = (Poll::new()?, health.clone(), machine.serve_metrics()?);
            listeners
                .iter_mut()
                .try_for_each(|listener| poll.registry().register(listener, LISTENING, Interest::READABLE))?;
            std::thread::Builder::new().name("http".into()).spawn(move || shared.run(poll, &listeners, &scrapes))?;
        }
        Ok(health)
    }

    pub fn set_ready(&self, ready: bool) {
        self.ready.store(ready, Relaxed);
    }

    fn run(&self, mut poll: Poll, listeners: &[TcpListener], scrapes: &SyncSender<Scrape>) {
        let mut connections: [Option<(TcpStream, Vec<u8>)>; MAX_CONNECTIONS] = Default::default();
        let (mut events, mut next) = (Events::with_capacity(MAX_CONNECTIONS), 0);
        while poll.poll(&mut events, None).map_or_else(|error| error.kind() == ErrorKind::Interrupted, |()| true) {
            for connection in events.iter().map(|event| event.token().0) {
                let Some((mut stream, mut request)) = connections.get_mut(connection).and_then(Option::take) else {
                    continue;
                };
                match self.answer(&mut stream, &mut request) {
                    Ok(Next::Read) => connections[connection] = Some((stream, request)),
                    Ok(Next::Scrape(is_head)) if poll.registry().deregister(&mut stream).is_ok() => {
                        let _ = scrapes.try_send((stream.into(), is_head));
                    }
                    _ => {}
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

    fn answer(&self, stream: &mut TcpStream, received: &mut Vec<u8>) -> io::Result<Next> {
        let room = (MAX_REQUEST_BYTES - received.len()) as u64;
        let may_grow = Read::by_ref(stream)
            .take(room)
            .read_to_end(received)
            .is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        let is_whole = request.parse(received).map(|parsed| parsed.is_complete());
        let is_head = request.method == Some("HEAD");
        let (status, body) = match is_whole {
            Ok(false) if may_grow => return Ok(Next::Read),
            Ok(true) if !matches!(request.method, Some("GET" | "HEAD")) => ("405 Method Not Allowed", "use GET\n"),
            Ok(true) => match request.path.and_then(|path| path.split('?').next()) {
                Some("/readyz") if !self.ready.load(Relaxed) => ("503 Service Unavailable", "not ready\n"),
                Some("/livez" | "/readyz") => ("200 OK", "ok\n"),
                Some("/metrics") => return Ok(Next::Scrape(is_head)),
                _ => ("404 Not Found", "try /livez, /readyz or /metrics\n"),
            },
            _ => ("400 Bad Request", "this port speaks HTTP\n"),
        };
        stream.write_all(response(status, body, is_head).as_bytes())?;
        Ok(Next::Close)
    }
}

pub fn response(status: &str, body: &str, is_head: bool) -> String {
    let (length, body) = (body.len(), if is_head { "" } else { body });
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {length}\r\n\
         Connection: close\r\n\r\n{body}"
    )
}
