//! One connection's TLS, which reads and writes as its socket would.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use redoubt_node::config::CertificateField;
use redoubt_pki::Certificate;
use rustls::Connection;
use socket2::Socket;

/// The most that is encrypted ahead of the socket.
const MAX_UNSENT_BYTES: usize = 64 * 1024;

/// About what rustls keeps for a connection that has nothing to send.
const IDLE_BYTES: usize = 8 * 1024;

static HELD_BYTES: AtomicUsize = AtomicUsize::new(0);

/// About the memory of all connections' encryption.
pub fn held_bytes() -> usize {
    HELD_BYTES.load(Relaxed)
}

pub struct Encryption {
    connection: Connection,
    /// How much of the output is encrypted, and not yet all in the socket.
    unsent: usize,
    /// Where the certificate names the client's user, until that has been read.
    user_field: Option<CertificateField>,
}

/// Notes a read that did not fill its buffer, after which the socket is empty.
struct Source<'a> {
    socket: &'a Socket,
    is_empty: bool,
}

impl Read for Source<'_> {
    fn read(&mut self, space: &mut [u8]) -> io::Result<usize> {
        let count = self.socket.read(space)?;
        self.is_empty = count < space.len();
        Ok(count)
    }
}

/// The parts that hold the first `room` bytes.
fn leading<'a>(parts: &'a [IoSlice], mut room: usize) -> Vec<IoSlice<'a>> {
    let clip = |part: &'a IoSlice| {
        let len = part.len().min(room);
        room -= len;
        (len > 0).then(|| IoSlice::new(&part[..len]))
    };
    parts.iter().map_while(clip).collect()
}

impl Drop for Encryption {
    fn drop(&mut self) {
        HELD_BYTES.fetch_sub(IDLE_BYTES + self.unsent, Relaxed);
    }
}

impl Encryption {
    pub fn new(mut connection: Connection, user_field: Option<CertificateField>) -> Self {
        connection.set_buffer_limit(None);
        HELD_BYTES.fetch_add(IDLE_BYTES, Relaxed);
        Self { connection, unsent: 0, user_field }
    }

    /// The names that `tls-auth-clients-user` asks for, the first time that it is called after the handshake. Ask after
    /// each read, since the first request may come with the end of the handshake.
    #[inline]
    pub fn take_user_names(&mut self) -> Option<io::Result<Vec<Vec<u8>>>> {
        let field = self.user_field.take_if(|_| !self.connection.is_handshaking())?;
        let names = Certificate::parse(self.connection.peer_certificates()?.first()?).and_then(|it| match field {
            CertificateField::CommonName => it.common_name().map(Vec::from_iter),
            CertificateField::Uri => it.uris(),
        });
        Some(names.map_err(|error| io::Error::other(format!("cannot read the names in the certificate: {error}"))))
    }

    /// It fills `space` unless no more has arrived. Follow with [`Self::flush`], for the handshake's sake.
    pub fn read(&mut self, socket: &Socket, space: &mut [u8]) -> io::Result<usize> {
        let (mut source, mut filled) = (Source { socket, is_empty: false }, 0);
        while filled < space.len() {
            match self.connection.reader().read(&mut space[filled..]) {
                Ok(count @ 1..) => filled += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock && !(source.is_empty && filled > 0) => {
                    match self.receive(&mut source) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock && filled > 0 => break,
                        Err(error) if error.kind() == ErrorKind::Interrupted => {}
                        outcome => outcome?,
                    }
                }
                // The input has ended, with or without notice, or there is no more for now.
                _ => break,
            }
        }
        Ok(filled)
    }

    fn receive(&mut self, source: &mut Source) -> io::Result<()> {
        self.connection.read_tls(source)?;
        self.connection.process_new_packets().map(drop).map_err(|error| {
            tracing::debug!("TLS failed: {error}");
            io::Error::other(format!("TLS failed: {error}"))
        })
    }

    /// Bytes count as written only once they are in the socket, so closing after the last loses none. After
    /// `WouldBlock` it must be given the same bytes again, or more.
    pub fn write(&mut self, socket: &Socket, parts: &[IoSlice]) -> io::Result<usize> {
        if self.unsent == 0 && !self.connection.is_handshaking() {
            self.unsent = match parts {
                [only] => self.connection.writer().write(&only[..only.len().min(MAX_UNSENT_BYTES)])?,
                _ => self.connection.writer().write_vectored(&leading(parts, MAX_UNSENT_BYTES))?,
            };
            HELD_BYTES.fetch_add(self.unsent, Relaxed);
        }
        self.flush(socket)?;
        HELD_BYTES.fetch_sub(self.unsent, Relaxed);
        match std::mem::take(&mut self.unsent) {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count.min(parts.iter().map(|part| part.len()).sum())),
        }
    }

    pub fn flush(&mut self, mut socket: &Socket) -> io::Result<()> {
        while self.connection.wants_write() {
            match self.connection.write_tls(&mut socket) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Says goodbye, or why the connection failed, if there is room.
    pub fn close(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        let _ = self.flush(socket);
    }
}
