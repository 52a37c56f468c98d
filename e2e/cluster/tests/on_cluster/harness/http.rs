//! Small servers on the control host, for the parts that other systems play in a test.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use super::on_control_host;

/// Serves each connection in a thread, until it is dropped.
pub struct Listener {
    pub address: SocketAddr,
    is_closed: Arc<AtomicBool>,
}

impl Listener {
    pub fn start(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind(on_control_host()).unwrap();
        let this = Self { address: listener.local_addr().unwrap(), is_closed: Arc::default() };
        let is_closed = Arc::clone(&this.is_closed);
        let serve = Arc::new(serve);
        thread::spawn(move || {
            for stream in listener.incoming().flatten().take_while(|_| !is_closed.load(Relaxed)) {
                let serve = Arc::clone(&serve);
                thread::spawn(move || serve(stream));
            }
        });
        this
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closed.store(true, Relaxed);
        _ = TcpStream::connect(self.address);
    }
}

pub struct Request {
    /// Its first line and its headers, with the empty line after them.
    pub head: String,
    pub body: Vec<u8>,
}

impl Request {
    pub fn read(stream: &mut impl Read) -> io::Result<Self> {
        let mut stream = BufReader::new(stream);
        let mut request = Self { head: String::new(), body: Vec::new() };
        while stream.read_line(&mut request.head)? > "\r\n".len() {}
        request.body = vec![0; request.header("content-length").map_or(0, |length| length.parse().unwrap())];
        stream.read_exact(&mut request.body)?;
        Ok(request)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers.find(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Sends it to another server, and that one's reply to the client.
    pub fn forward(&self, to: SocketAddr, client: &mut impl Write) -> io::Result<()> {
        let mut server = TcpStream::connect(to)?;
        write!(server, "{}\r\nConnection: close\r\n\r\n", self.head.trim_end())?;
        server.write_all(&self.body)?;
        io::copy(&mut server, client).map(drop)
    }
}

pub fn reply(client: &mut impl Write, status: &str, json: &str) -> io::Result<()> {
    let headers = format!("Connection: close\r\nContent-Type: application/json\r\nContent-Length: {}", json.len());
    client.write_all(format!("HTTP/1.1 {status}\r\n{headers}\r\n\r\n{json}").as_bytes())?;
    client.flush()
}

/// A self-signed one, for a server on the control host.
pub fn certificate() -> rcgen::CertifiedKey<rcgen::KeyPair> {
    rcgen::generate_simple_self_signed([on_control_host().ip().to_string()]).unwrap()
}
