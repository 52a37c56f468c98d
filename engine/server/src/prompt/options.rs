//! The client's command line, which is the common part of redis-cli's, and what it takes from its environment.

use std::{
    env,
    ffi::OsString,
    io::ErrorKind,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
    str::FromStr,
    sync::Arc,
    time::Duration,
};

use redoubt_node::config::{Config, Startup};
use rustls::ClientConfig;

use crate::{files, tls::Files};

pub const USAGE: &str = "\
Usage: redis-cli [OPTION...] [COMMAND [ARGUMENT...]]

With no command it reads commands from standard input, or prompts for them. It follows MOVED and ASK.

  -h HOST, -p PORT, -s SOCKET  Where the server is: 127.0.0.1 and 6379 unless given
  -u URI                       redis://[[USER]:PASSWORD@]HOST[:PORT][/DATABASE], or rediss:// for TLS
  --tls --cacert FILE          Use TLS, with a server whose certificate comes from this CA
  --cert FILE --key FILE       The client's own certificate
  --user USER, -a PASSWORD     The login; the variable REDISCLI_AUTH gives a password too
  -n DATABASE                  The database to select
  -2, -3                       The version of the protocol
  -x                           Take the last argument from standard input
  -r COUNT, -i SECONDS         Repeat the command, for ever if COUNT is -1, with a rest in between
  -e                           Exit with status 1 when a command fails
  --raw, --no-raw              Print bare values, or describe them; the default depends on whether it is a terminal
  --scan [--pattern PATTERN]   List this server's keys

Unless it is told where the server is, it takes the port, password and certificates from the file that REDOUBT_CONFIG names.";

#[derive(Clone, Default)]
pub struct Target {
    pub host: String,
    pub port: u16,
    pub socket: Option<PathBuf>,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: u32,
    pub is_resp3: bool,
    pub tls: Option<Arc<ClientConfig>>,
}

/// What the flags say of TLS.
#[derive(Default)]
struct Security {
    is_wanted: bool,
    config: Config,
}

#[derive(Default)]
pub struct Options {
    pub target: Target,
    pub command: Vec<Vec<u8>>,
    pub wants_usage: bool,
    pub reads_last_argument: bool,
    pub repeats: Option<i64>,
    pub rest: Duration,
    pub stops_at_error: bool,
    pub is_raw: Option<bool>,
    pub scans: bool,
    pub pattern: Option<Vec<u8>>,
}

fn number<T: FromStr>(what: &str, text: &[u8]) -> Result<T, String> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| format!("{what}: '{}' is not a number in range", text.escape_ascii()))
}

fn flag_for(setting: &str) -> &str {
    match setting {
        "tls-ca-cert-file" => "--cacert",
        "tls-cert-file" => "--cert",
        "tls-key-file" => "--key",
        other => other,
    }
}

impl Options {
    pub fn parse(args: impl Iterator<Item = OsString>) -> Result<Self, String> {
        let (mut options, mut args) = (Self::default(), args.map(OsString::into_vec).peekable());
        let mut security = Security::default();
        while let Some(flag) = args.next_if(|arg| arg.starts_with(b"-")) {
            let (flag, target) = (String::from_utf8_lossy(&flag).into_owned(), &mut options.target);
            let mut value = || args.next().ok_or_else(|| format!("{flag} needs a value"));
            match flag.as_str() {
                "-h" => target.host = String::from_utf8_lossy(&value()?).into(),
                "-p" => target.port = number(&flag, &value()?)?,
                "-s" => target.socket = Some(OsString::from_vec(value()?).into()),
                "-u" => security.is_wanted |= target.read_uri(&String::from_utf8_lossy(&value()?))?,
                "--tls" => security.is_wanted = true,
                "--cacert" => security.config.tls_ca_cert_file = OsString::from_vec(value()?).into(),
                "--cert" => security.config.tls_cert_file = OsString::from_vec(value()?).into(),
                "--key" => security.config.tls_key_file = OsString::from_vec(value()?).into(),
                "--user" => target.user = Some(value()?),
                "-a" | "--pass" => target.password = Some(value()?),
                "-n" => target.database = number(&flag, &value()?)?,
                "-2" | "-3" => target.is_resp3 = flag == "-3",
                "-x" => options.reads_last_argument = true,
                "-r" => options.repeats = Some(number(&flag, &value()?)?),
                "-i" => {
                    let rest = Duration::try_from_secs_f64(number(&flag, &value()?)?);
                    options.rest = rest.map_err(|error| format!("-i: {error}"))?;
                }
                "-e" => options.stops_at_error = true,
                "--raw" | "--no-raw" => options.is_raw = Some(flag == "--raw"),
                "--scan" => options.scans = true,
                "--pattern" => options.pattern = Some(value()?),
                "--help" => options.wants_usage = true,
                // These ask for what it does anyway.
                "-c" | "--no-auth-warning" => {}
                _ => return Err(format!("this small client has no option {flag}; see --help")),
            }
        }
        options.command = args.collect();
        options.target.complete(security)?;
        Ok(options)
    }
}

impl Target {
    /// Says whether it asks for TLS.
    fn read_uri(&mut self, uri: &str) -> Result<bool, String> {
        let Some((scheme @ ("redis" | "rediss"), rest)) = uri.split_once("://") else {
            return Err("-u: the URI must start with redis:// or rediss://".into());
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let decode = |text: &str| (!text.is_empty()).then(|| percent_encoding::percent_decode_str(text).collect());
        (self.user, self.password) = (decode(user).or(self.user.take()), decode(password).or(self.password.take()));
        let (address, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = address.rsplit_once(':').filter(|_| !address.ends_with(']')).unwrap_or((address, "6379"));
        (self.host, self.port) = (host.trim_matches(['[', ']']).into(), number("-u", port.as_bytes())?);
        if !database.is_empty() {
            self.database = number("-u", database.as_bytes())?;
        }
        Ok(scheme == "rediss")
    }

    /// The local server's password is never offered to a host that the user has named.
    fn complete(&mut self, security: Security) -> Result<(), String> {
        let mut startup = Startup::default();
        if let Some(path) = env::var_os("REDOUBT_CONFIG").filter(|_| self.host.is_empty() && self.socket.is_none()) {
            let name = path.display().to_string();
            match files::read_settings(Path::new(&path)) {
                Ok(contents) => startup.read(&name, &contents, &mut files::read_matching)?,
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) => return Err(format!("cannot read {name}: {error}")),
            }
        }
        let local = startup.config;
        let uses_tls = self.socket.is_none() && (security.is_wanted || (local.port == 0 && local.tls_port != 0));
        if uses_tls {
            let config =
                if security.config.tls_ca_cert_file.as_os_str().is_empty() { &local } else { &security.config };
            let client = Files::read(config).and_then(|files| files.client(config));
            self.tls = Some(client.map_err(|(setting, cause)| format!("{}: {cause}", flag_for(setting)))?);
        }
        let passwords = [env::var_os("REDISCLI_AUTH").map(OsString::into_vec), Some(local.requirepass)];
        self.password = self.password.take().or(passwords.into_iter().flatten().find(|password| !password.is_empty()));
        if self.host.is_empty() {
            self.host = "127.0.0.1".into();
        }
        if self.port == 0 {
            self.port = if uses_tls && local.tls_port != 0 { local.tls_port } else { local.port };
        }
        Ok(())
    }

    pub fn address(&self) -> String {
        self.socket.as_ref().map_or_else(|| format!("{}:{}", self.host, self.port), |path| path.display().to_string())
    }
}
