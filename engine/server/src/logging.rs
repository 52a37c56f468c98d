//! The log, in the line formats of Redis and Valkey so that tools which read theirs read ours. Times are UTC.

use std::{
    fmt::{Debug, Write as _},
    fs::File,
    io::{self, Write},
    os::unix::net::UnixDatagram,
    path::{Path, PathBuf},
    sync::{
        PoisonError, RwLock,
        atomic::{AtomicBool, AtomicU8, Ordering::Relaxed},
    },
    time::Duration,
};

use jiff::Timestamp;
use redoubt_node::config::{Config, LogFormat, LogLevel, TimestampFormat};
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span, subscriber::Interest};

const SYSLOG_SOCKET: &str = "/dev/log";
/// How long a line waits for a syslog daemon that is behind, before it is dropped.
const SYSLOG_PATIENCE: Duration = Duration::from_millis(10);

static LEAST_LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static IS_REPLICA: AtomicBool = AtomicBool::new(false);
static IS_SENTINEL: AtomicBool = AtomicBool::new(false);
static HAS_FILE: AtomicBool = AtomicBool::new(false);
static STYLE: RwLock<Style> =
    RwLock::new(Style { format: LogFormat::Legacy, timestamps: TimestampFormat::Legacy, syslog: None });

struct Style {
    format: LogFormat,
    timestamps: TimestampFormat,
    syslog: Option<Syslog>,
}

struct Syslog {
    ident: String,
    facility: u8,
}

pub fn start(config: &Config) -> Result<(), String> {
    let failure = |error| failure(config, error);
    let file = (!config.logfile.as_os_str().is_empty())
        .then(|| open(&config.logfile).and(std::path::absolute(&config.logfile)));
    configure(config);
    set_role(config.replicaof.is_some());
    let logger = Logger { file: file.transpose().map_err(failure)? };
    HAS_FILE.store(logger.file.is_some(), Relaxed);
    tracing::subscriber::set_global_default(logger).map_err(|error| error.to_string())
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

/// Says why the program stops, in the log and on the terminal. The terminal is told once, whatever `loglevel` is.
pub fn report_fatal(program: &str, cause: &str) {
    let has_file = HAS_FILE.load(Relaxed);
    if has_file {
        tracing::warn!("{cause}");
    }
    let style = STYLE.read().unwrap_or_else(PoisonError::into_inner);
    let severity = severity(Level::WARN);
    let message = cause.replace(['\r', '\n'], " ");
    if let Some(syslog) = style.syslog.as_ref().filter(|_| !has_file) {
        let _ = syslog.send(&severity, &message);
    }
    let _ = match style.format {
        LogFormat::Legacy => writeln!(io::stderr(), "{program}: {cause}"),
        _ if has_file => io::stderr().write_all(style.line(&severity, &message).as_bytes()),
        _ => io::stdout().write_all(style.line(&severity, &message).as_bytes()),
    };
}

/// Applies the settings that may change while the server runs.
pub fn configure(config: &Config) {
    IS_SENTINEL.store(config.is_sentinel, Relaxed);
    LEAST_LEVEL.store(config.loglevel as u8, Relaxed);
    redoubt_base::privacy::hide_user_data(config.hide_user_data_from_log);
    let ident = String::from_utf8_lossy(&config.syslog_ident).replace(char::is_control, " ");
    let syslog = config.syslog_enabled.then_some(Syslog { ident, facility: config.syslog_facility });
    let style = Style { format: config.log_format, timestamps: config.log_timestamp_format, syslog };
    *STYLE.write().unwrap_or_else(PoisonError::into_inner) = style;
}

pub fn set_role(is_replica: bool) {
    IS_REPLICA.store(is_replica, Relaxed);
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

/// A level, as each format writes it.
struct Severity {
    level: LogLevel,
    mark: char,
    name: &'static str,
    /// From RFC 5424.
    syslog_code: u8,
}

fn severity(level: Level) -> Severity {
    match level {
        Level::TRACE => Severity { level: LogLevel::Debug, mark: '.', name: "debug", syslog_code: 7 },
        Level::DEBUG => Severity { level: LogLevel::Verbose, mark: '-', name: "info", syslog_code: 6 },
        Level::INFO => Severity { level: LogLevel::Notice, mark: '*', name: "notice", syslog_code: 5 },
        _ => Severity { level: LogLevel::Warning, mark: '#', name: "warning", syslog_code: 4 },
    }
}

fn json_escaped(text: &str) -> String {
    let mut escaped = String::new();
    for letter in text.chars() {
        match letter {
            '"' | '\\' => escaped.extend(['\\', letter]),
            ..' ' => _ = write!(escaped, "\\u{:04x}", u32::from(letter)),
            _ => escaped.push(letter),
        }
    }
    escaped
}

impl Syslog {
    /// The socket is opened for each line, so the daemon may restart.
    fn send(&self, severity: &Severity, message: &str) -> io::Result<()> {
        let priority = self.facility * 8 + severity.syslog_code;
        let line = format!("<{priority}>{}[{}]: {message}", self.ident, std::process::id());
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(SYSLOG_PATIENCE))?;
        socket.send_to(line.as_bytes(), SYSLOG_SOCKET).map(drop)
    }
}

struct Logger {
    file: Option<PathBuf>,
}

impl Style {
    /// `message` has no line break.
    fn line(&self, severity: &Severity, message: &str) -> String {
        let now = Timestamp::now();
        let time = match self.timestamps {
            TimestampFormat::Legacy => now.strftime("%d %b %Y %H:%M:%S%.3f").to_string(),
            TimestampFormat::Iso8601 => now.strftime("%Y-%m-%dT%H:%M:%S%.3f+00:00").to_string(),
            TimestampFormat::Milliseconds => now.as_millisecond().to_string(),
        };
        let (letter, role) = match IS_REPLICA.load(Relaxed) {
            _ if IS_SENTINEL.load(Relaxed) => ('X', "sentinel"),
            true => ('S', "replica"),
            false => ('M', "primary"),
        };
        let pid = std::process::id();
        let Severity { mark, name: level, .. } = severity;
        match self.format {
            LogFormat::Legacy => format!("{pid}:{letter} {time} {mark} {message}\n"),
            LogFormat::Logfmt => {
                let message = message.replace('"', "'").replace('\\', "\\\\");
                format!("pid={pid} role={role} timestamp=\"{time}\" level={level} message=\"{message}\"\n")
            }
            LogFormat::Json => {
                let message = json_escaped(message);
                format!(
                    r#"{{"pid":{pid},"role":"{role}","timestamp":"{time}","level":"{level}","message":"{message}"}}"#
                ) + "\n"
            }
        }
    }
}

impl Subscriber for Logger {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> Interest {
        Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event() && severity(*metadata.level()).level as u8 >= LEAST_LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(message, "{value:?}"));
        let message = message.replace(['\r', '\n'], " ");
        let severity = severity(*event.metadata().level());
        let style = STYLE.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(syslog) = &style.syslog {
            let _ = syslog.send(&severity, &message);
        }
        let line = style.line(&severity, &message);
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
