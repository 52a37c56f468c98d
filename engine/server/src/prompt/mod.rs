//! A small stand-in for redis-cli, for an image that has no other program to type commands into.

mod connection;
mod display;
mod options;

use std::{
    ffi::OsString,
    io::{self, BufRead, IsTerminal, Read, Write},
    process::exit,
};

use redoubt_base::words;
use redoubt_resp::Frame;
use rustyline::{DefaultEditor, error::ReadlineError};

use self::{connection::Connection, options::Options};

/// The commands whose reply is a text to read, and those after which replies keep coming.
const TEXTS: [&str; 9] = [
    "info",
    "lolwut",
    "client info",
    "client list",
    "cluster info",
    "cluster nodes",
    "latency doctor",
    "latency graph",
    "memory doctor",
];
const STREAMS: [&str; 4] = ["monitor", "subscribe", "psubscribe", "ssubscribe"];

type Outcome = Result<(), String>;

struct Prompt {
    connection: Connection,
    is_raw: bool,
    stops_at_error: bool,
}

pub fn run(args: impl Iterator<Item = OsString>) -> Outcome {
    let mut options = Options::parse(args)?;
    if options.wants_usage {
        return print(options::USAGE.as_bytes());
    }
    let is_raw = options.is_raw.unwrap_or(!io::stdout().is_terminal());
    let mut prompt =
        Prompt { connection: Connection::new(options.target), is_raw, stops_at_error: options.stops_at_error };
    prompt.connection.open()?;
    if options.scans {
        return prompt.scan(options.pattern.unwrap_or(b"*".into()));
    }
    if options.command.is_empty() {
        return if io::stdin().is_terminal() { prompt.converse() } else { prompt.read_script() };
    }
    if options.reads_last_argument {
        let mut last = Vec::new();
        io::stdin().read_to_end(&mut last).map_err(|error| format!("standard input: {error}"))?;
        options.command.push(last);
    }
    for round in 0..u64::try_from(options.repeats.unwrap_or(1)).unwrap_or(u64::MAX) {
        if round > 0 {
            std::thread::sleep(options.rest);
        }
        prompt.execute(&options.command)?;
    }
    Ok(())
}

/// A reader that has had enough is no failure.
fn print(line: &[u8]) -> Outcome {
    match io::stdout().write_all(&[line, b"\n"].concat()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => exit(0),
        outcome => outcome.map_err(|error| format!("standard output: {error}")),
    }
}

fn is_among(names: &[&str], args: &[Vec<u8>]) -> bool {
    let is_at =
        |(index, word): (usize, &str)| args.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()));
    names.iter().any(|name| name.split(' ').enumerate().all(is_at))
}

impl Prompt {
    fn execute(&mut self, args: &[Vec<u8>]) -> Outcome {
        let is_raw = self.is_raw;
        let on_redirect = |address: &str| _ = (!is_raw).then(|| eprintln!("-> Redirected to {address}"));
        let mut reply = match self.connection.call(args, &on_redirect) {
            Err(cause) if is_among(&["shutdown"], args) && cause.ends_with(connection::CLOSED) => return Ok(()),
            reply => reply?,
        };
        loop {
            let is_error = matches!(reply, Frame::Error(_));
            if is_error && self.stops_at_error {
                return Err(String::from_utf8_lossy(display::raw(&reply).trim_ascii_end()).into());
            }
            let is_text = is_among(&TEXTS, args) && !is_error;
            if is_text {
                let text = display::raw(&reply);
                print(text.strip_suffix(b"\n").unwrap_or(&text))?;
            } else {
                print(&if is_raw { display::raw(&reply) } else { display::described(&reply, 0).into() })?;
            }
            let is_push = matches!(reply, Frame::Push(_)) && !args[0].to_ascii_lowercase().ends_with(b"unsubscribe");
            if is_error || !(is_push || is_among(&STREAMS, args) && !self.connection.is_in_transaction) {
                return Ok(());
            }
            reply = self.connection.read()?;
        }
    }

    /// Says whether to go on.
    fn execute_line(&mut self, line: &[u8]) -> Result<bool, String> {
        let args = words::split(line).ok_or("the quotes are not balanced")?;
        if is_among(&["quit", "exit"], &args) {
            return Ok(false);
        }
        if args.is_empty() { Ok(true) } else { self.execute(&args).map(|()| true) }
    }

    fn read_script(&mut self) -> Outcome {
        for line in io::stdin().lock().split(b'\n') {
            if !self.execute_line(&line.map_err(|error| format!("standard input: {error}"))?)? {
                break;
            }
        }
        Ok(())
    }

    /// The history stays in memory, since commands may hold secrets.
    fn converse(&mut self) -> Outcome {
        let failure = |error: ReadlineError| format!("the terminal: {error}");
        let mut editor = DefaultEditor::new().map_err(failure)?;
        loop {
            let Connection { target, is_in_transaction, .. } = &self.connection;
            let database = if target.database == 0 { String::new() } else { format!("[{}]", target.database) };
            let label = format!("{}{database}{}> ", target.address(), if *is_in_transaction { "(TX)" } else { "" });
            let line = match editor.readline(&label) {
                Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(()),
                line => line.map_err(failure)?,
            };
            editor.add_history_entry(&line).map_err(failure)?;
            match self.execute_line(line.as_bytes()) {
                Ok(true) => {}
                Ok(false) => return Ok(()),
                Err(cause) => eprintln!("{cause}"),
            }
        }
    }

    fn scan(&mut self, pattern: Vec<u8>) -> Outcome {
        let mut args = [b"SCAN".into(), b"0".into(), b"MATCH".into(), pattern, b"COUNT".into(), b"1000".into()];
        loop {
            let reply = self.connection.call(&args, &|_| {})?;
            let [Frame::Bulk(cursor), keys] = reply.items() else { return Err(display::described(&reply, 0)) };
            for key in keys.items() {
                print(&if self.is_raw { display::raw(key) } else { display::described(key, 0).into() })?;
            }
            if cursor == b"0" {
                return Ok(());
            }
            args[1].clone_from(cursor);
        }
    }
}
