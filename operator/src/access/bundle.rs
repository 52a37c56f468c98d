//! A certificate, its key and the CAs to trust, and whether they work together.

use std::time::Duration;

use redoubt_pki::{Certificate, IdentityError, Listed, Purpose, Trust};
use rustls::pki_types::UnixTime;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error};
use serde::{Deserialize, Serialize};

/// All in PEM form.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Bundle {
    pub certificate: String,
    pub key: String,
    pub authorities: String,
    /// A certificate and a key for clients, from a CA of our own.
    pub client: Option<[String; 2]>,
    /// The user's Secret has no `ca.crt`, and the end of the certificate's chain stands in for it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub lacks_ca: bool,
}

fn certificates(name: &str, text: &str) -> Result<Vec<Listed>, String> {
    Listed::all_in(text.as_bytes()).ok_or_else(|| format!("{name} holds no certificate in PEM form, or a damaged one"))
}

impl Bundle {
    pub(super) fn identity(&self) -> Result<CertifiedKey, String> {
        let chain = certificates("tls.crt", &self.certificate)?;
        redoubt_pki::identity(chain, self.key.as_bytes(), b"").map_err(|error| match error {
            IdentityError::Key(error) => format!("tls.key {error}"),
            IdentityError::DamagedCertificate => "tls.crt holds a damaged certificate".into(),
            IdentityError::Mismatch => "tls.key does not go with tls.crt".into(),
        })
    }

    /// With the certificate that the operator shows to the pods.
    pub(super) fn as_client(&self) -> Self {
        let [certificate, key] = self.client.clone().unwrap_or_else(|| [self.certificate.clone(), self.key.clone()]);
        Self { certificate, key, client: None, ..self.clone() }
    }

    /// What applications are to trust, unless that is left to their systems. OpenSSL refuses a chain that does not end
    /// in a root, and a public CA changes its intermediates without notice.
    pub fn authorities_for_clients(&self) -> Option<&str> {
        let is_root = |listed: &Listed| Certificate::parse(&listed.der).is_ok_and(|it| it.is_self_issued());
        let has_root = || certificates("ca.crt", &self.authorities).is_ok_and(|all| all.iter().any(is_root));
        (!self.lacks_ca || has_root()).then_some(&self.authorities)
    }

    /// It checks no names. A user's certificate need not name the pods, each of which proves its own with `MEMBER PROVE`.
    pub(super) fn trust(&self) -> Result<Trust, String> {
        let algorithms = redoubt_pki::provider().signature_verification_algorithms;
        let trust = Trust::new(certificates("ca.crt", &self.authorities)?, algorithms);
        trust.ok_or_else(|| "ca.crt holds no certificate that can be read".into())
    }

    /// Whether pods with this bundle would accept one another at the Unix time `now`.
    pub fn check(&self, checks_clients: bool, now: i64) -> Result<(), String> {
        self.verify(Purpose::Server, now, "tls.crt is not a valid server certificate under ca.crt")?;
        if checks_clients { self.check_as_client(now) } else { Ok(()) }
    }

    pub(super) fn check_as_client(&self, now: i64) -> Result<(), String> {
        self.verify(Purpose::Client, now, "the pods are also clients of one another, and tls.crt is not fit for that")
    }

    fn verify(&self, purpose: Purpose, now: i64, complaint: &str) -> Result<(), String> {
        let chain = self.identity()?.cert;
        let (own, intermediates) = chain.split_first().ok_or("tls.crt is empty")?;
        self.trust()?.verify(own, intermediates, purpose, unix_time(now)).map_err(|error| match error {
            Error::InvalidCertificate(CertificateError::Expired) => format!("{complaint}: it or its CA has expired"),
            other => format!("{complaint}: {other}"),
        })
    }
}

fn unix_time(seconds: i64) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(seconds.try_into().unwrap_or(0)))
}
