//! The kinds of value that the settings of TLS have, and what follows from them.

use super::{
    Config,
    codec::{Codec, OneOf, Parsed, not_one_of},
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

/// The part of a client's certificate that names its user.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CertificateField {
    CommonName,
    Uri,
}

pub struct CertificateFields;

impl Codec<Option<CertificateField>> for CertificateFields {
    fn parse(&self, text: &[u8], _: &Option<CertificateField>) -> Parsed<Option<CertificateField>> {
        match &text.to_ascii_lowercase()[..] {
            b"cn" => Ok(Some(CertificateField::CommonName)),
            b"uri" => Ok(Some(CertificateField::Uri)),
            b"off" => Ok(None),
            _ => Err(not_one_of(&["CN", "URI", "off"])),
        }
    }

    fn show(&self, value: &Option<CertificateField>) -> Vec<u8> {
        match value {
            Some(CertificateField::CommonName) => "CN".into(),
            Some(CertificateField::Uri) => "URI".into(),
            None => "off".into(),
        }
    }
}

/// The versions that a connection may use. Those before 1.2 may be listed beside others, and are never spoken.
pub struct Protocols;

impl Codec<Vec<String>> for Protocols {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Parsed<Vec<String>> {
        let is_among = |names: [&str; 2], word: &str| names.iter().any(|name| name.eq_ignore_ascii_case(word));
        let is_spoken = |word: &String| is_among(["TLSv1.2", "TLSv1.3"], word);
        let words: Vec<_> = String::from_utf8_lossy(text).split_whitespace().map(String::from).collect();
        let are_known = words.iter().all(|word| is_spoken(word) || is_among(["TLSv1", "TLSv1.1"], word));
        if are_known && (words.is_empty() || words.iter().any(is_spoken)) {
            Ok(words)
        } else {
            Err("only TLSv1.2 and TLSv1.3 are supported".into())
        }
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
