//! The settings in force, and what follows from them.

use redoubt_base::Millis;
use redoubt_commands::{Error, Result};
use redoubt_node::{
    Host,
    config::{Config, Startup},
    shared::{Login, Names},
};

pub struct Settings {
    pub config: Config,
    pub names: Names,
    startup: Startup,
}

impl Settings {
    pub fn new(startup: Startup, host: &dyn Host) -> Result<Self, String> {
        let (names, mut config) = (startup.check_for_proxy()?, startup.config.clone());
        config.maxclients = startup.room_for_clients.unwrap_or(config.maxclients);
        config.follow_container(host.container_bytes());
        Ok(Self { config, names, startup })
    }

    /// Reads the files again, once they have these digests.
    pub fn reload(&mut self, host: &mut dyn Host, digests: &[&[u8]]) -> Result {
        let startup = self.startup.reread(host, digests)?;
        let mut new = Self::new(startup, host).map_err(|cause| Error::new(format!("ERR {cause}")))?;
        new.config.tls_edits = self.config.tls_edits + 1;
        new.config.dir = self.config.dir.clone();
        if new.startup.config.maxclients == self.startup.config.maxclients {
            new.config.maxclients = self.config.maxclients;
        }
        let applied = host.reconfigure(&self.config, &mut new.config);
        applied.map_err(|(name, cause)| Error::new(format!("ERR {name}: {cause}")))?;
        tracing::info!("Read the config file again");
        *self = new;
        Ok(())
    }

    /// How long a request may wait for a server.
    pub fn patience(&self) -> Millis {
        Millis::from(self.config.proxy_timeout) * 1000
    }

    pub fn login(&self) -> Login {
        let (user, password) = (self.config.masteruser.clone(), self.config.masterauth.clone());
        match self.config.is_internal(&user) {
            _ if password.is_empty() => Login::None,
            true => Login::Proven { user, password },
            false => Login::Auth { user, password },
        }
    }
}
