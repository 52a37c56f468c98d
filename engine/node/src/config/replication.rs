//! The kinds of value that the settings of replication have, and what follows from them.

use redoubt_base::number::parse_i64;
use redoubt_commands::args::Arg;
use redoubt_replication::MAX_NAME_BYTES;

use super::{
    Config,
    codec::{Codec, OneOf, Parsed, split},
};
use crate::links::Login;

/// What a command does that fails when it is replayed. Where Redis would crash, this server stops replicating or loading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PropagationErrors {
    Ignore,
    #[default]
    StopReplicas,
    StopAll,
}

pub const PROPAGATION_ERRORS: OneOf<PropagationErrors> = OneOf(&[
    ("ignore", PropagationErrors::Ignore),
    ("panic", PropagationErrors::StopAll),
    ("panic-on-replicas", PropagationErrors::StopReplicas),
]);

pub fn host_name(text: &[u8]) -> Parsed<String> {
    let is_sound = text.len() + ":65535".len() <= MAX_NAME_BYTES
        && text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',');
    is_sound
        .then(|| String::from_utf8_lossy(text).into_owned())
        .ok_or_else(|| "it is not a host name or an IP address".into())
}

/// Nothing for NO ONE.
pub fn master_address(host: &[u8], port: &[u8]) -> Parsed<Option<(String, u16)>> {
    if host.is("no") && port.is("one") {
        return Ok(None);
    }
    let port = parse_i64(port).and_then(|port| port.try_into().ok()).ok_or("Invalid master port")?;
    Ok(Some((host_name(host).ok().filter(|host| !host.is_empty()).ok_or("Invalid master host")?, port)))
}

pub struct Master;

impl Codec<Option<(String, u16)>> for Master {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Option<(String, u16)>) -> Parsed<Option<(String, u16)>> {
        match split(text)?.as_slice() {
            [] => Ok(None),
            [host, port] => master_address(host, port),
            _ => Err("it takes a host and a port, with a space between them".into()),
        }
    }

    fn show(&self, value: &Option<(String, u16)>) -> Vec<u8> {
        value.as_ref().map(|(host, port)| format!("{host} {port}").into()).unwrap_or_default()
    }
}

pub struct HostName;

impl Codec<String> for HostName {
    fn parse(&self, text: &[u8], _: &String) -> Parsed<String> {
        host_name(text)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

pub struct UserNames;

impl Codec<Vec<Vec<u8>>> for UserNames {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<Vec<u8>>) -> Parsed<Vec<Vec<u8>>> {
        split(text)
    }

    fn show(&self, value: &Vec<Vec<u8>>) -> Vec<u8> {
        value.join(&b' ')
    }
}

impl Config {
    /// How a member logs in to another.
    pub(crate) fn member_login(&self) -> Login {
        let (user, password) = (self.masteruser.clone(), self.masterauth.clone());
        match (self.failover_managed && !self.internal_users.is_empty(), password.is_empty()) {
            (true, _) => Login::Proven { user, password },
            (false, false) => Login::Auth { user, password },
            (false, true) => Login::None,
        }
    }

    pub fn announced_port(&self) -> u16 {
        if self.replica_announce_port == 0 { self.own_port() } else { self.replica_announce_port }
    }

    pub fn is_internal(&self, user: &[u8]) -> bool {
        self.internal_users.iter().any(|name| name == user)
    }
}
