//! The RSA signatures on certificates that OpenSSL makes and ring cannot check: SHA-224, and PSS with any salt length.

use rsa::{
    PublicKey,
    pkcs1::{DecodeRsaPublicKey, RsaPublicKeyRef},
    pss,
    signature::{Verifier, digest::FixedOutputReset},
};
use rustls::pki_types::{AlgorithmIdentifier, InvalidSignature, SignatureVerificationAlgorithm, alg_id};
use sha2::{Digest, Sha224, Sha256, Sha384, Sha512};
use webpki::ring::{
    RSA_PSS_2048_8192_SHA256_LEGACY_KEY, RSA_PSS_2048_8192_SHA384_LEGACY_KEY, RSA_PSS_2048_8192_SHA512_LEGACY_KEY,
};
use x509_cert::der::Decode;

use super::curves::Algorithm;

/// The same as ring's.
const MIN_MODULUS_BYTES: usize = 256;

const PKCS1_SHA224: AlgorithmIdentifier =
    AlgorithmIdentifier::from_slice(b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0e\x05\x00");
/// The scheme, and then its hash, its mask function with the same hash, and its salt's length.
const PSS_SHA224: AlgorithmIdentifier = AlgorithmIdentifier::from_slice(
    b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x0a\x30\x34\
      \xa0\x0f\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x04\x05\x00\
      \xa1\x1c\x30\x1a\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x08\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x04\x05\x00\
      \xa2\x03\x02\x01\x1c",
);

/// PSS with a salt as long as the hash. The algorithms with these identifiers take a salt of any length.
pub const PSS_IDS: [AlgorithmIdentifier; 4] =
    [PSS_SHA224, alg_id::RSA_PSS_SHA256, alg_id::RSA_PSS_SHA384, alg_id::RSA_PSS_SHA512];

pub const ALGORITHMS: &[Algorithm] =
    &[&Rsa::Pkcs1Sha224, &Rsa::PssSha224, &Rsa::PssSha256, &Rsa::PssSha384, &Rsa::PssSha512];

#[derive(Debug)]
enum Rsa {
    Pkcs1Sha224,
    PssSha224,
    PssSha256,
    PssSha384,
    PssSha512,
}

fn read_key(der: &[u8]) -> Result<PublicKey, InvalidSignature> {
    let is_strong = RsaPublicKeyRef::from_der(der).is_ok_and(|key| key.modulus.as_bytes().len() >= MIN_MODULUS_BYTES);
    PublicKey::from_pkcs1_der(der).ok().filter(|_| is_strong).ok_or(InvalidSignature)
}

fn verify_pss<D: Digest + FixedOutputReset>(
    key: &[u8],
    message: &[u8],
    signature: &[u8],
) -> Result<(), InvalidSignature> {
    let key = pss::VerifyingKey::<D>::new_with_auto_salt_len(read_key(key)?);
    pss::Signature::try_from(signature)
        .and_then(|signature| key.verify(message, &signature))
        .map_err(|_| InvalidSignature)
}

impl SignatureVerificationAlgorithm for Rsa {
    fn verify_signature(&self, key: &[u8], message: &[u8], signature: &[u8]) -> Result<(), InvalidSignature> {
        // ring is faster, where the salt has the length that it wants.
        let by_ring = |algorithm: Algorithm| algorithm.verify_signature(key, message, signature);
        match self {
            Self::Pkcs1Sha224 => {
                read_key(key)?.pkcs1v15_verify::<Sha224>(message, signature).map_err(|_| InvalidSignature)
            }
            Self::PssSha224 => verify_pss::<Sha224>(key, message, signature),
            Self::PssSha256 => {
                by_ring(RSA_PSS_2048_8192_SHA256_LEGACY_KEY).or_else(|_| verify_pss::<Sha256>(key, message, signature))
            }
            Self::PssSha384 => {
                by_ring(RSA_PSS_2048_8192_SHA384_LEGACY_KEY).or_else(|_| verify_pss::<Sha384>(key, message, signature))
            }
            Self::PssSha512 => {
                by_ring(RSA_PSS_2048_8192_SHA512_LEGACY_KEY).or_else(|_| verify_pss::<Sha512>(key, message, signature))
            }
        }
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        alg_id::RSA_ENCRYPTION
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        match self {
            Self::Pkcs1Sha224 => PKCS1_SHA224,
            Self::PssSha224 => PSS_SHA224,
            Self::PssSha256 => alg_id::RSA_PSS_SHA256,
            Self::PssSha384 => alg_id::RSA_PSS_SHA384,
            Self::PssSha512 => alg_id::RSA_PSS_SHA512,
        }
    }
}
