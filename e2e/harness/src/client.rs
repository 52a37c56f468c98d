//! A plain, blocking connection that shows exactly what was sent.

use std::{
    io::{self, Read, Write},
    net::{SocketAddr, TcpStream},
};

use redoubt_base::words;
use redoubt_resp::{Frame, FrameError, Reply, Skimmer};

use crate::PATIENCE;

/// How many requests of a long pipeline are in flight at once.
const PIPELINE_REQUESTS: usize = 500;

pub struct Client {
    pub stream: TcpStream,
    received: Vec<u8>,
    /// How much of `received` has been given out.
    consumed: usize,
}

impl Client {
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { stream, received: Vec::new(), consumed: 0 })
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.stream.write_all(bytes.as_ref()).expect("the connection is open");
    }

    pub fn try_send(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut request = Reply::default();
        request.bulks(args);
        self.stream.write_all(request.bytes())
    }

    /// Sends a command, written as in redis-cli, without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.try_send(&words::split(line.as_bytes()).expect("the quotes are balanced"))
            .expect("the connection is open");
    }

    pub fn try_read(&mut self) -> io::Result<Frame> {
        loop {
            let mut rest = &self.received[self.consumed..];
            match Frame::parse(&mut rest) {
                Ok(frame) => {
                    self.consumed = self.received.len() - rest.len();
                    return Ok(frame);
                }
                Err(FrameError::Incomplete) => self.receive()?,
                Err(error) => return Err(io::Error::other(format!("{error}: {}", rest.escape_ascii()))),
            }
        }
    }

    /// Reads a reply of any size without keeping it. Gives its length, or its text if it is an error.
    pub fn try_skim(&mut self) -> io::Result<Result<usize, String>> {
        while self.consumed == self.received.len() {
            self.receive()?;
        }
        if self.received[self.consumed] == b'-' {
            return Ok(Err(self.try_read()?.to_string()));
        }
        let (mut skimmer, mut len) = (Skimmer::default(), 0);
        loop {
            let (count, is_whole) = skimmer.advance(&self.received[self.consumed..]).map_err(io::Error::other)?;
            self.consumed += count;
            len += count;
            if is_whole {
                return Ok(Ok(len));
            }
            self.receive()?;
        }
    }

    #[track_caller]
    pub fn skim(&mut self) -> Result<usize, String> {
        self.try_skim().expect("a reply comes")
    }

    fn receive(&mut self) -> io::Result<()> {
        self.received.drain(..std::mem::take(&mut self.consumed));
        let held = self.received.len();
        let mut piece = vec![0; held.clamp(64 << 10, 1 << 20)];
        let count = self.stream.read(&mut piece);
        self.received.extend_from_slice(&piece[..count.as_ref().map_or(0, |count| *count)]);
        match count {
            Ok(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            // A read with a timeout is not restarted after a signal or a pause of the process.
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(()),
        }
    }

    #[track_caller]
    pub fn read(&mut self) -> Frame {
        self.try_read().expect("a reply comes")
    }

    pub fn try_call(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        self.try_send(args).and_then(|()| self.try_read())
    }

    #[track_caller]
    pub fn call(&mut self, args: &[impl AsRef<[u8]>]) -> Frame {
        self.try_call(args).expect("a reply comes")
    }

    /// Runs a command that must not fail, written as in redis-cli.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Frame {
        self.send(line);
        let reply = self.read();
        assert!(!matches!(reply, Frame::Error(_)), "{line} gave {reply}");
        reply
    }

    /// The text of a command's reply.
    #[track_caller]
    pub fn text(&mut self, line: &str) -> String {
        String::from_utf8_lossy(self.run(line).text().expect("the reply is text")).into_owned()
    }

    /// The replies to many commands, sent without waiting for each.
    #[track_caller]
    pub fn pipeline<A: AsRef<[u8]>>(&mut self, commands: impl IntoIterator<Item = Vec<A>>) -> Vec<Frame> {
        let mut replies = Vec::new();
        self.for_each_reply(commands, |reply| replies.push(reply));
        replies
    }

    /// Runs many commands, none of which may fail. Their words are between single spaces.
    #[track_caller]
    pub fn load(&mut self, lines: impl IntoIterator<Item = String>) {
        let commands = lines.into_iter().map(|line| line.split(' ').map(String::from).collect());
        self.for_each_reply(commands, |reply| assert!(!matches!(reply, Frame::Error(_)), "loading gave {reply}"));
    }

    #[track_caller]
    fn for_each_reply<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = Vec<A>>,
        mut visit: impl FnMut(Frame),
    ) {
        let mut commands = commands.into_iter().peekable();
        while commands.peek().is_some() {
            let mut requests = Reply::default();
            let count = commands.by_ref().take(PIPELINE_REQUESTS).map(|args| requests.bulks(args)).count();
            self.send_raw(requests.bytes());
            (0..count).for_each(|_| visit(self.read()));
        }
    }

    /// A field of INFO, or nothing if there is none of that name.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let value = |line: &str| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned());
        self.text("INFO everything").lines().find_map(value).unwrap_or_default()
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number named {field}"))
    }

    /// Whether the server closes the connection, after whatever it has still to send.
    pub fn is_closed(&mut self) -> bool {
        let error = io::copy(&mut self.stream, &mut io::sink()).err();
        error.is_none_or(|error| error.kind() == io::ErrorKind::ConnectionReset)
    }

    /// Each line is `COMMAND`, which must not fail; `COMMAND => REPLY`; or `=> REPLY` for the next thing that comes.
    /// A reply is written as [`Frame`] displays it, and `...` in it stands for anything.
    #[track_caller]
    pub fn check(&mut self, transcript: &str) {
        for line in transcript.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let Some((command, expected)) = line.split_once("=> ") else {
                self.run(line);
                continue;
            };
            if !command.is_empty() {
                self.send(command);
            }
            let actual = self.read().to_string();
            let pattern: String = expected
                .split("...")
                .map(|part| part.chars().flat_map(|letter| ['\\', letter]).collect())
                .collect::<Vec<String>>()
                .join("*");
            assert!(redoubt_base::glob::matches(pattern.as_bytes(), actual.as_bytes()), "{line}\n gave {actual}");
        }
    }
}
