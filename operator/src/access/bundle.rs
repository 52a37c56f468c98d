//! A certificate, its key and the CAs to trust, and whether they work together.

use std::sync::Arc;
use std::time::Duration;

use rustls::RootCertStore;
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use x509_cert::Certificate;
use x509_cert::der::Decode;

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

// The other provider adds post-quantum key exchange, and a large C library to the build.
#[expect(deprecated)]
pub fn default_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

fn certificates(name: &str, text: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let all: Option<Vec<_>> = CertificateDer::pem_slice_iter(text.as_bytes()).map(Result::ok).collect();
    all.filter(|all| !all.is_empty())
        .ok_or_else(|| format!("{name} holds no certificate in PEM form, or a damaged one"))
}

impl Bundle {
    pub(super) fn identity(&self) -> Result<CertifiedKey, String> {
        let key = PrivateKeyDer::from_pem_slice(self.key.as_bytes());
        let key = key.map_err(|_| "tls.key holds no unencrypted private key in PEM form")?;
        let pair = CertifiedKey::from_der(certificates("tls.crt", &self.certificate)?, key, &default_provider());
        pair.map_err(|error| format!("tls.key does not go with tls.crt: {error}"))
    }

    /// With the certificate that the operator shows to the pods.
    pub(super) fn as_client(&self) -> Self {
        let [certificate, key] = self.client.clone().unwrap_or_else(|| [self.certificate.clone(), self.key.clone()]);
        Self { certificate, key, client: None, ..self.clone() }
    }

    /// What applications are to trust, unless that is left to their systems. OpenSSL refuses a chain that does not end
    /// in a root, and a public CA changes its intermediates without notice.
    pub fn authorities_for_clients(&self) -> Option<&str> {
        let is_root = |der: &CertificateDer| {
            Certificate::from_der(der).is_ok_and(|it| it.tbs_certificate().issuer() == it.tbs_certificate().subject())
        };
        let has_root = || certificates("ca.crt", &self.authorities).is_ok_and(|all| all.iter().any(is_root));
        (!self.lacks_ca || has_root()).then_some(&self.authorities)
    }

    pub(super) fn roots(&self) -> Result<Arc<RootCertStore>, String> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates("ca.crt", &self.authorities)?);
        Ok(roots.into())
    }

    /// Whether pods with this bundle would accept one another at the Unix time `now`.
    pub fn check(&self, checks_clients: bool, now: i64) -> Result<(), String> {
        let (chain, roots, time) = (self.identity()?.cert, self.roots()?, unix_time(now));
        let (own, intermediates) = chain.split_first().ok_or("tls.crt is empty")?;
        let algorithms = default_provider().signature_verification_algorithms.all;
        ParsedCertificate::try_from(own)
            .and_then(|own| verify_server_cert_signed_by_trust_anchor(&own, &roots, intermediates, time, algorithms))
            .map_err(|error| format!("tls.crt is not a valid server certificate under ca.crt: {error}"))?;
        if checks_clients { self.check_as_client(now) } else { Ok(()) }
    }

    pub(super) fn check_as_client(&self, now: i64) -> Result<(), String> {
        let chain = self.identity()?.cert;
        let (own, intermediates) = chain.split_first().ok_or("tls.crt is empty")?;
        let verifier = WebPkiClientVerifier::builder_with_provider(self.roots()?, default_provider().into()).build();
        let outcome =
            verifier.map_err(|error| error.to_string())?.verify_client_cert(own, intermediates, unix_time(now));
        let unfit =
            |error| format!("the pods are also clients of one another, and tls.crt is not fit for that: {error}");
        outcome.map(drop).map_err(unfit)
    }
}

fn unix_time(seconds: i64) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(seconds.try_into().unwrap_or(0)))
}
