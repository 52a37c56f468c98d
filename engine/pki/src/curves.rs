//! The ECDSA that OpenSSL offers and ring lacks: the curve P-521, SHA-224, SHA-512, and keys in other forms.

use std::sync::{Arc, LazyLock};

use p521::{
    ecdsa::signature::{Signer as _, hazmat::PrehashVerifier},
    elliptic_curve::sec1::ToSec1Point,
    pkcs8::{DecodePrivateKey, DecodePublicKey, EncodePublicKey},
};
use rustls::{
    Error, SignatureAlgorithm, SignatureScheme,
    crypto::WebPkiSupportedAlgorithms,
    pki_types::{
        AlgorithmIdentifier, InvalidSignature, PrivateKeyDer, PrivateSec1KeyDer, SignatureVerificationAlgorithm,
        SubjectPublicKeyInfoDer, alg_id,
    },
    sign::{Signer, SigningKey},
};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};

use super::{ring_provider, rsa_signatures};

const ECDSA_SHA224: AlgorithmIdentifier = AlgorithmIdentifier::from_slice(b"\x06\x08\x2a\x86\x48\xce\x3d\x04\x03\x01");

pub type Algorithm = &'static dyn SignatureVerificationAlgorithm;

#[derive(Clone, Copy, Debug)]
enum Curve {
    P256,
    P384,
    P521,
}

#[derive(Clone, Copy, Debug)]
enum Hash {
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Debug)]
struct Ecdsa(Curve, Hash);

/// ring's algorithms, with these and those of [`rsa_signatures`].
pub static ALGORITHMS: LazyLock<WebPkiSupportedAlgorithms> = LazyLock::new(|| {
    const P521_SHA256: Algorithm = &Ecdsa(Curve::P521, Hash::Sha256);
    const P521_SHA384: Algorithm = &Ecdsa(Curve::P521, Hash::Sha384);
    // TLS 1.3 uses only the first algorithm of a scheme. In TLS 1.2 a scheme does not fix the curve.
    const WITH_SHA512: &[Algorithm] =
        &[&Ecdsa(Curve::P521, Hash::Sha512), &Ecdsa(Curve::P384, Hash::Sha512), &Ecdsa(Curve::P256, Hash::Sha512)];
    const WITH_SHA224: &[Algorithm] =
        &[&Ecdsa(Curve::P256, Hash::Sha224), &Ecdsa(Curve::P384, Hash::Sha224), &Ecdsa(Curve::P521, Hash::Sha224)];
    let ring = ring_provider().signature_verification_algorithms;
    let extend = |&(scheme, algorithms): &(SignatureScheme, &'static [Algorithm])| match scheme {
        SignatureScheme::ECDSA_NISTP256_SHA256 => {
            (scheme, &*[&with_compressed_points(algorithms)[..], &[P521_SHA256]].concat().leak())
        }
        SignatureScheme::ECDSA_NISTP384_SHA384 => {
            (scheme, &*[&with_compressed_points(algorithms)[..], &[P521_SHA384]].concat().leak())
        }
        _ => (scheme, algorithms),
    };
    let mut mapping: Vec<_> = ring.mapping.iter().map(extend).collect();
    mapping.push((SignatureScheme::ECDSA_NISTP521_SHA512, WITH_SHA512));
    // webpki takes the first algorithm that fits.
    let all = [
        rsa_signatures::ALGORITHMS,
        &with_compressed_points(ring.all),
        &[P521_SHA256, P521_SHA384],
        WITH_SHA512,
        WITH_SHA224,
    ];
    WebPkiSupportedAlgorithms { all: all.concat().leak(), mapping: mapping.leak() }
});

/// One of ring's algorithms, which also takes a public key that is a compressed point.
#[derive(Debug)]
struct Decompressing(Algorithm);

fn with_compressed_points(algorithms: &[Algorithm]) -> Vec<Algorithm> {
    algorithms.iter().map(|algorithm| &*Box::leak(Box::new(Decompressing(*algorithm))) as Algorithm).collect()
}

impl SignatureVerificationAlgorithm for Decompressing {
    fn verify_signature(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let whole = match public_key {
            [2 | 3, ..] if self.public_key_alg_id() == alg_id::ECDSA_P256 => {
                p256::PublicKey::from_sec1_bytes(public_key).ok().map(|key| key.to_sec1_point(false).to_bytes())
            }
            [2 | 3, ..] if self.public_key_alg_id() == alg_id::ECDSA_P384 => {
                p384::PublicKey::from_sec1_bytes(public_key).ok().map(|key| key.to_sec1_point(false).to_bytes())
            }
            _ => None,
        };
        self.0.verify_signature(whole.as_deref().unwrap_or(public_key), message, signature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.0.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.0.signature_alg_id()
    }
}

impl SignatureVerificationAlgorithm for Ecdsa {
    fn verify_signature(&self, public_key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        let digest = match self.1 {
            Hash::Sha224 => Sha224::digest(message).to_vec(),
            Hash::Sha256 => Sha256::digest(message).to_vec(),
            Hash::Sha384 => Sha384::digest(message).to_vec(),
            Hash::Sha512 => Sha512::digest(message).to_vec(),
        };
        macro_rules! verify_on {
            ($curve:ident) => {
                $curve::ecdsa::VerifyingKey::from_sec1_bytes(public_key)
                    .and_then(|key| key.verify_prehash(&digest, &$curve::ecdsa::Signature::from_der(signature)?))
            };
        }
        let outcome = match self.0 {
            Curve::P256 => verify_on!(p256),
            Curve::P384 => verify_on!(p384),
            Curve::P521 => verify_on!(p521),
        };
        outcome.map_err(|_| InvalidSignature)
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        match self.0 {
            Curve::P256 => alg_id::ECDSA_P256,
            Curve::P384 => alg_id::ECDSA_P384,
            Curve::P521 => alg_id::ECDSA_P521,
        }
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self.1 {
            Hash::Sha224 => ECDSA_SHA224,
            Hash::Sha256 => alg_id::ECDSA_SHA256,
            Hash::Sha384 => alg_id::ECDSA_SHA384,
            Hash::Sha512 => alg_id::ECDSA_SHA512,
        }
    }
}

/// A key on P-256 or P-384 as ring wants it: with its public point, uncompressed. Nothing if it is of another kind.
pub fn completed_key(der: &PrivateKeyDer) -> Option<PrivateKeyDer<'static>> {
    let der = der.secret_der();
    let on_p256 = || p256::SecretKey::from_der(der).ok()?.to_sec1_der().ok();
    let on_p384 = || p384::SecretKey::from_der(der).ok()?.to_sec1_der().ok();
    on_p256().or_else(on_p384).map(|completed| PrivateSec1KeyDer::from(completed.to_vec()).into())
}

/// A certificate's public key with its point uncompressed. Nothing if it is on none of our curves.
pub fn uncompressed_public_key(der: &[u8]) -> Option<Vec<u8>> {
    let on_p256 = || p256::PublicKey::from_public_key_der(der).ok()?.to_public_key_der().ok();
    let on_p384 = || p384::PublicKey::from_public_key_der(der).ok()?.to_public_key_der().ok();
    let on_p521 = || p521::PublicKey::from_public_key_der(der).ok()?.to_public_key_der().ok();
    on_p256().or_else(on_p384).or_else(on_p521).map(|document| document.into_vec())
}

#[derive(Clone, Debug)]
struct P521Key(p521::ecdsa::SigningKey);

/// Nothing if the key is of another kind.
pub fn p521_key(der: &PrivateKeyDer) -> Option<Arc<dyn SigningKey>> {
    let secret = match der {
        PrivateKeyDer::Sec1(_) => p521::SecretKey::from_sec1_der(der.secret_der()).ok()?,
        _ => p521::SecretKey::from_pkcs8_der(der.secret_der()).ok()?,
    };
    Some(Arc::new(P521Key(secret.into())))
}

impl SigningKey for P521Key {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&self.scheme()).then(|| Box::new(self.clone()) as Box<dyn Signer>)
    }

    fn public_key(&self) -> Option<SubjectPublicKeyInfoDer<'_>> {
        Some(p521::PublicKey::from(self.0.verifying_key()).to_public_key_der().ok()?.into_vec().into())
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ECDSA
    }
}

impl Signer for P521Key {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let signature: p521::ecdsa::Signature =
            self.0.try_sign(message).map_err(|error| Error::General(error.to_string()))?;
        Ok(signature.to_der().as_bytes().to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ECDSA_NISTP521_SHA512
    }
}
