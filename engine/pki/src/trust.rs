//! Which peers are trusted: any whose certificate comes from one of our CAs, whatever names it has, as in Redis.
//!
//! webpki builds and checks the chain. This module adds the checks of OpenSSL that webpki leaves out, and lets through
//! the certificates that only webpki refuses.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, SignatureScheme,
    client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{
        AlgorithmIdentifier, CertificateDer, InvalidSignature, ServerName, SignatureVerificationAlgorithm, TrustAnchor,
        UnixTime,
    },
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use webpki::{EndEntityCert, KeyUsage, VerifiedPath};
use x509_cert::der;

use super::{
    certificate::{Certificate, Purpose, StandIn},
    listed::Listed,
};

type Signed = Result<HandshakeSignatureValid, Error>;

#[derive(Debug)]
pub struct Trust {
    /// The certificates of `tls-ca-cert-file` and `tls-ca-cert-dir`. The next two lists are in the same order.
    authorities: Vec<Listed>,
    anchors: Vec<TrustAnchor<'static>>,
    subjects: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
    /// Whether a client may come without a certificate.
    pub is_optional: bool,
}

impl Trust {
    /// Nothing if none of the certificates can be read.
    pub fn new(certificates: Vec<Listed>, algorithms: WebPkiSupportedAlgorithms) -> Option<Self> {
        let with_anchor = |listed: Listed| {
            let anchor = webpki::anchor_from_trusted_cert(&listed.der).ok()?.to_owned();
            Some((listed, anchor))
        };
        let (authorities, anchors): (Vec<_>, Vec<_>) = certificates.into_iter().filter_map(with_anchor).unzip();
        let subjects = anchors.iter().map(|anchor| DistinguishedName::in_sequence(&anchor.subject)).collect();
        (!anchors.is_empty()).then_some(Self { authorities, anchors, subjects, algorithms, is_optional: false })
    }

    /// Whether a peer may show `der` for this purpose at this time.
    pub fn verify(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        purpose: Purpose,
        now: UnixTime,
    ) -> Result<(), Error> {
        let certificate = Certificate::parse(der).map_err(bad_encoding)?;
        if !certificate.may_shake_hands(purpose).map_err(bad_encoding)? {
            return Err(CertificateError::InvalidPurpose.into());
        }
        let stand_in = certificate.stand_in().map_err(bad_encoding)?;
        // webpki passes over an intermediate that cannot be read.
        let issuer_stand_ins: Vec<_> =
            intermediates.iter().map(|der| Certificate::parse(der).ok()?.issuer_stand_in().ok()?).collect();
        let intermediates: Vec<_> = (intermediates.iter().zip(&issuer_stand_ins))
            .map(|(der, stand_in)| CertificateDer::from(&stand_in.as_ref().map_or(der, |stand_in| &stand_in.der)[..]))
            .collect();
        let stand_ins: Vec<_> = stand_in.iter().chain(issuer_stand_ins.iter().flatten()).collect();
        let over_original = |&algorithm| OverOriginal { algorithm, stand_ins: &stand_ins };
        let algorithms: Vec<_> = self.algorithms.all.iter().map(over_original).collect();
        let algorithms: Vec<_> = algorithms.iter().map(|it| it as &dyn SignatureVerificationAlgorithm).collect();
        let usage = match purpose {
            Purpose::Server => KeyUsage::server_auth(),
            Purpose::Client => KeyUsage::client_auth(),
        };
        let check_issuers = |path: &VerifiedPath| {
            self.fault_of_issuers(der, path, purpose, now).unwrap_or(Some(webpki::Error::BadDer)).map_or(Ok(()), Err)
        };
        let peer = EndEntityCert::try_from(stand_in.as_ref().map_or(der, |stand_in| &stand_in.der)).map_err(refusal)?;
        peer.verify_for_usage(&algorithms, &self.anchors, &intermediates, now, usage, None, Some(&check_issuers))
            .map(drop)
            .map_err(refusal)
    }

    /// webpki takes a trusted certificate as a name and a key, and reads no issuer's key usage.
    fn fault_of_issuers(
        &self,
        peer: &CertificateDer,
        path: &VerifiedPath,
        purpose: Purpose,
        now: UnixTime,
    ) -> der::Result<Option<webpki::Error>> {
        let Some(index) = self.anchors.iter().position(|anchor| std::ptr::eq(anchor, path.anchor())) else {
            return Ok(Some(webpki::Error::UnknownIssuer));
        };
        if self.is_rejected(peer, path, purpose)? || !self.authorities[index].may_vouch_for(purpose) {
            return Ok(Some(webpki::Error::UnknownIssuer));
        }
        // A self-signed certificate in the list of CAs stands for itself, even if it is no CA's.
        if self.authorities[index].der == *peer {
            return Ok(None);
        }
        let root = Certificate::parse(&self.authorities[index].der)?;
        let mut are_authorities = root.is_authority()?;
        let mut depth = 0;
        for intermediate in path.intermediate_certificates() {
            are_authorities &= Certificate::parse(&intermediate.der())?.is_authority()?;
            depth += usize::from(intermediate.subject() != intermediate.issuer());
        }
        let max_depth = root.constraints()?.and_then(|constraints| constraints.path_len_constraint);
        Ok(if !are_authorities {
            Some(webpki::Error::EndEntityUsedAsCa)
        } else if max_depth.is_some_and(|max_depth| depth > usize::from(max_depth)) {
            Some(webpki::Error::PathLenConstraintViolated)
        } else if !root.is_valid_at(now)? {
            Some(webpki::Error::InvalidCertValidity)
        } else if !root.has_extended_usage(purpose)? {
            Some(webpki::Error::UnknownIssuer)
        } else {
            None
        })
    }

    /// Whether the trust settings of a listed certificate rule it out, and it is in the chain below the root.
    fn is_rejected(&self, peer: &CertificateDer, path: &VerifiedPath, purpose: Purpose) -> der::Result<bool> {
        for listed in self.authorities.iter().filter(|listed| !listed.may_vouch_for(purpose)) {
            let rejected = Certificate::parse(&listed.der)?;
            for der in path.intermediate_certificates().map(|issuer| issuer.der()).chain([peer.clone()]) {
                let shown = Certificate::parse(&der)?;
                if shown.subject == rejected.subject && shown.public_key == rejected.public_key {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    fn verify_tls12(&self, message: &[u8], der: &CertificateDer, signature: &DigitallySignedStruct) -> Signed {
        verify_tls12_signature(message, &for_webpki(der)?, signature, &self.algorithms)
    }

    fn verify_tls13(&self, message: &[u8], der: &CertificateDer, signature: &DigitallySignedStruct) -> Signed {
        verify_tls13_signature(message, &for_webpki(der)?, signature, &self.algorithms)
    }
}

/// A certificate with the same key, which webpki can read.
fn for_webpki<'a>(der: &'a [u8]) -> Result<CertificateDer<'a>, Error> {
    let stand_in = Certificate::parse(der).and_then(|certificate| certificate.stand_in()).map_err(bad_encoding)?;
    Ok(stand_in.map_or(der.into(), |stand_in| stand_in.der))
}

fn bad_encoding(_: der::Error) -> Error {
    CertificateError::BadEncoding.into()
}

/// The kind of error chooses the alert that the peer gets.
fn refusal(error: webpki::Error) -> Error {
    Error::from(match error {
        webpki::Error::UnknownIssuer => CertificateError::UnknownIssuer,
        webpki::Error::CertExpired { .. } | webpki::Error::InvalidCertValidity => CertificateError::Expired,
        webpki::Error::CertNotValidYet { .. } => CertificateError::NotValidYet,
        webpki::Error::InvalidSignatureForPublicKey => CertificateError::BadSignature,
        webpki::Error::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        webpki::Error::UnsupportedSignatureAlgorithmContext(_)
        | webpki::Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_) => {
            explained("a certificate in the chain is signed with a hash or a kind of key that is not supported")
        }
        webpki::Error::EndEntityUsedAsCa => explained("an issuer in the chain is not a CA"),
        other => CertificateError::Other(OtherError(Arc::new(other))),
    })
}

fn explained(cause: &str) -> CertificateError {
    CertificateError::Other(OtherError(Box::<dyn std::error::Error + Send + Sync>::from(cause).into()))
}

/// Where webpki checks the signature of a stand-in, this checks it over the bytes that were really signed.
///
/// A certificate gains nothing by having a stand-in's bytes: a stand-in allows nothing that its original does not.
#[derive(Debug)]
struct OverOriginal<'a> {
    algorithm: &'static dyn SignatureVerificationAlgorithm,
    stand_ins: &'a [&'a StandIn],
}

impl SignatureVerificationAlgorithm for OverOriginal<'_> {
    fn verify_signature(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let stand_in = self.stand_ins.iter().find(|stand_in| stand_in.signed == message);
        let message = stand_in.map_or(message, |stand_in| &stand_in.original);
        self.algorithm.verify_signature(public_key, message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify(der, intermediates, Purpose::Server, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.verify_tls12(message, der, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.verify_tls13(message, der, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        !self.is_optional
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.subjects
    }

    fn verify_client_cert(
        &self,
        der: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.verify(der, intermediates, Purpose::Client, now).map(|()| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.verify_tls12(message, der, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], der: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.verify_tls13(message, der, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
