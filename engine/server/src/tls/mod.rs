//! TLS: the certificates in use, which follow their files, and a connection's encryption.

mod ciphers;
mod keys;
mod sessions;
mod stream;

use std::{
    io,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

pub use keys::Files;
use redoubt_node::config::Config;
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, pki_types::UnixTime};
pub use stream::{Encryption, held_bytes};

/// How often a handshake looks for renewed files.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The setting that is at fault, and the cause.
pub type Mistake = (&'static str, String);

pub struct Tls {
    config: Box<Config>,
    files: Files,
    checked: Instant,
    server: Arc<ServerConfig>,
    /// Only if links are to be encrypted.
    client: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Nothing if the settings ask for no TLS.
    pub fn new(config: &Config) -> Result<Option<Self>, Mistake> {
        let is_used = config.tls_port != 0 || config.dials_with_tls();
        is_used.then(|| Self::with(config, Files::read(config)?)).transpose()
    }

    fn with(config: &Config, files: Files) -> Result<Self, Mistake> {
        let (server, client) = (files.server(config)?, config.dials_with_tls().then(|| files.client(config)));
        let tls =
            Self { config: config.clone().into(), checked: Instant::now(), server, client: client.transpose()?, files };
        tls.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(tls)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.files.warnings(&self.config, UnixTime::now())
    }

    /// Files that are half replaced, or wrong, leave the old certificates in use.
    fn refresh(&mut self) {
        if self.checked.elapsed() < CHECK_INTERVAL {
            return;
        }
        self.checked = Instant::now();
        let Some(files) = Files::read(&self.config).ok().filter(|files| *files != self.files) else { return };
        match Self::with(&self.config, files.clone()) {
            Ok(renewed) => {
                tracing::info!("Loaded the renewed TLS certificates");
                *self = renewed;
            }
            Err((name, cause)) => {
                tracing::warn!("Keeping the earlier TLS certificates: {name}: {cause}");
                self.files = files;
            }
        }
    }

    pub fn accept(&mut self) -> io::Result<Encryption> {
        self.refresh();
        let connection = ServerConnection::new(self.server.clone()).map_err(io::Error::other)?;
        Ok(Encryption::new(connection.into(), self.config.tls_auth_clients_user))
    }

    /// Nothing if links are plain.
    pub fn dial(&mut self, address: IpAddr) -> io::Result<Option<Encryption>> {
        self.refresh();
        let open = |client| ClientConnection::new(client, address.into()).map_err(io::Error::other);
        Ok(self.client.clone().map(open).transpose()?.map(|connection| Encryption::new(connection.into(), None)))
    }
}
