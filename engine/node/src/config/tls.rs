//! The kinds of value that the settings of TLS have, and what follows from them.

use super::{
    Config,
    codec::{Codec, OneOf, Parsed},
};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    No,
    #[default]
    Required,
    Optional,
}

pub const CLIENT_CERTIFICATES: OneOf<ClientCertificates> = OneOf(&[
    ("no", ClientCertificates::No),
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
]);

pub struct Protocols;

impl Codec<Vec<String>> for Protocols {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Parsed<Vec<String>> {
        let known = |word: &str| ["TLSv1.2", "TLSv1.3"].into_iter().find(|name| name.eq_ignore_ascii_case(word));
        let all = String::from_utf8_lossy(text).split_whitespace().map(|word| known(word).map(String::from)).collect();
        Option::ok_or_else(all, || "only TLSv1.2 and TLSv1.3 are supported".into())
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

impl Config {
    /// Whether the connections that this server opens are encrypted.
    pub fn dials_with_tls(&self) -> bool {
        self.tls_replication || self.tls_cluster
    }

    /// The port that other servers are to use, which is of the kind that this one dials if there is such a port.
    pub(crate) fn own_port(&self) -> u16 {
        if self.tls_port != 0 && (self.port == 0 || self.dials_with_tls()) { self.tls_port } else { self.port }
    }

    pub(super) fn cluster_port(&self) -> u16 {
        if self.tls_cluster { self.tls_port } else { self.port }
    }

    pub(crate) fn announced_cluster_port(&self) -> u16 {
        let tls = Some(self.cluster_announce_tls_port).filter(|_| self.tls_cluster);
        tls.into_iter().chain([self.cluster_announce_port]).find(|port| *port != 0).unwrap_or(self.cluster_port())
    }
}
