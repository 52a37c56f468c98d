//! The log, in Redis's line format so that tools which read one read the other. Times are UTC.

use std::{
    fmt::{Debug, Write as _},
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicU8, Ordering::Relaxed},
};

use redoubt_node::config::{Config, LogLevel};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span, subscriber::Interest};

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);

pub fn start(config: &Config) -> Result<(), String> {
    let failure = |error| failure(config, error);
    let file = (!config.logfile.as_os_str().is_empty())
        .then(|| open(&config.logfile).and(std::path::absolute(&config.logfile)));
    set_level(config.loglevel);
    tracing::subscriber::set_global_default(Logger { file: file.transpose().map_err(failure)? })
        .map_err(|error| error.to_string())
}

/// Fails where [`start`] would, and makes no file.
pub fn check(config: &Config) -> Result<(), String> {
    let file = config.dir.join(&config.logfile);
    let decisive = if file.exists() { &file } else { file.parent().unwrap_or(&file) };
    match config.logfile.as_os_str().is_empty() {
        true => Ok(()),
        false => crate::files::check_writable(decisive).map_err(|error| failure(config, error)),
    }
}

fn failure(config: &Config, error: io::Error) -> String {
    format!("cannot open the log file {}: {error}", config.logfile.display())
}

/// Logs why the server stops, if the log is somewhere else than the terminal, which is about to be told.
pub fn note_fatal(config: &Config, cause: String) -> String {
    if !config.logfile.as_os_str().is_empty() {
        tracing::warn!("{cause}");
    }
    cause
}

pub fn set_level(level: LogLevel) {
    LEAST_LEVEL.store(level as u8, Relaxed);
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

fn level_and_mark(level: Level) -> (LogLevel, char) {
    match level {
        Level::TRACE => (LogLevel::Debug, '.'),
        Level::DEBUG => (LogLevel::Verbose, '-'),
        Level::INFO => (LogLevel::Notice, '*'),
        _ => (LogLevel::Warning, '#'),
    }
}

struct Logger {
    file: Option<PathBuf>,
}

impl Subscriber for Logger {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event() && level_and_mark(*metadata.level()).0 as u8 >= LEAST_LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event) {
        let (time, mark) =
            (jiff::Timestamp::now().strftime("%d %b %Y %H:%M:%S%.3f"), level_and_mark(*event.metadata().level()).1);
        let mut line = format!("{}:M {time} {mark}", std::process::id());
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(line, " {value:?}"));
        let line = line.replace(['\r', '\n'], " ") + "\n";
        // The file is opened for each line, so that it can be rotated. A log that fails must not stop the server.
        let _ = match &self.file {
            Some(path) => open(path).and_then(|mut file| file.write_all(line.as_bytes())),
            None => io::stdout().write_all(line.as_bytes()),
        };
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
