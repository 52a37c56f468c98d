//! The settings of a proxy.

use redoubt_replication::split_name;

use super::{
    Config, Known, Startup,
    codec::{Codec, Parsed, split},
};
use crate::table::Names;

/// Those that a proxy obeys, beside all that start with one of the prefixes.
const OBEYED: &str = "bind port http-port batch-wait-micros protected-mode daemonize supervised pidfile logfile loglevel \
    dir masteruser masterauth internal-users replica-announce-ip replica-announce-port maxclients timeout \
    client-query-buffer-limit client-output-buffer-limit shutdown-timeout disable-thp bind-source-addr socket-mark-id \
    hide-user-data-from-log";
const OBEYED_PREFIXES: &[&str] = &["log-", "oom-score-adj", "proxy", "syslog-", "tcp-", "tls-", "unixsocket"];

pub struct Seeds;

impl Codec<Vec<String>> for Seeds {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Parsed<Vec<String>> {
        let seed = |word: Vec<u8>| {
            let word = String::from_utf8(word).ok()?;
            let (host, port) = split_name(&word).filter(|(host, port)| *port != 0 && !host.contains(['/', ',']))?;
            Some(format!("{}:{port}", host.trim_matches(['[', ']'])))
        };
        let seeds: Option<_> = split(text)?.into_iter().map(seed).collect();
        seeds.ok_or_else(|| "give each server as host:port, with spaces between them".into())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

impl Startup {
    /// Gives the commands' names. A setting that is the servers' is an error, since `requirepass` would protect nothing.
    pub fn check_for_proxy(&self) -> Result<Names, String> {
        const THEIRS: &str = "a proxy has no such setting; give it to the servers behind it";
        if let Some(line) = self.users.iter().chain(&self.passwords).chain(&self.sentinel).next() {
            return Err(line.error(THEIRS));
        }
        let is_obeyed = |name: &str| {
            OBEYED.split_whitespace().any(|it| it == name) || OBEYED_PREFIXES.iter().any(|it| name.starts_with(it))
        };
        let usual = Config::default();
        match Known::all().find(|known| !is_obeyed(known.name()) && known.get(&self.config) != known.get(&usual)) {
            _ if self.config.is_sentinel => Err("proxy: a sentinel cannot be one".into()),
            _ if self.config.proxy.is_empty() => Err("proxy: it needs the address of a server".into()),
            Some(known) => Err(format!("{}: {THEIRS}", known.name())),
            None => Names::new(&self.renames, false),
        }
    }
}
