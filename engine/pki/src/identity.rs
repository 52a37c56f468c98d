//! Pairing a chain of certificates with its private key.

use rustls::sign::CertifiedKey;

use crate::{Certificate, KeyError, Listed, blocks, curves, private_key, ring_provider};

#[derive(Debug)]
pub enum IdentityError {
    Key(KeyError),
    DamagedCertificate,
    /// The key is another certificate's.
    Mismatch,
}

/// `key_file` is in PEM form. `passphrase` is empty if there is none.
pub fn identity(chain: Vec<Listed>, key_file: &[u8], passphrase: &[u8]) -> Result<CertifiedKey, IdentityError> {
    let chain: Vec<_> = chain.into_iter().map(|listed| listed.der).collect();
    let secret = private_key::find(&blocks(key_file).unwrap_or_default(), passphrase).map_err(IdentityError::Key)?;
    let load = |secret| ring_provider().key_provider.load_private_key(secret).ok();
    let signer = load(secret.clone_key())
        .or_else(|| load(curves::completed_key(&secret)?))
        .or_else(|| curves::p521_key(&secret))
        .ok_or_else(|| IdentityError::Key(private_key::fault_of(&secret)))?;
    let own = chain.first().and_then(|der| Certificate::parse(der).ok()).ok_or(IdentityError::DamagedCertificate)?;
    let uncompressed = curves::uncompressed_public_key(own.public_key);
    if signer.public_key().as_deref() != Some(uncompressed.as_deref().unwrap_or(own.public_key)) {
        return Err(IdentityError::Mismatch);
    }
    Ok(CertifiedKey::new(chain, signer))
}
