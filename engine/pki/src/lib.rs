//! Certificates and keys: reading them, and deciding which to trust, as OpenSSL does for Redis.
//!
//! The operator uses it too, so that it accepts exactly the Secrets that a server would start on.

mod certificate;
mod curves;
mod identity;
mod listed;
mod private_key;
mod rsa_signatures;
mod trust;

pub use certificate::{Certificate, Purpose};
pub use identity::{IdentityError, identity};
pub use listed::Listed;
use pem::Pem;
pub use private_key::KeyError;
use rustls::crypto::CryptoProvider;
pub use trust::Trust;

/// Every cipher suite, with the signatures that OpenSSL takes.
pub fn provider() -> CryptoProvider {
    CryptoProvider { signature_verification_algorithms: *curves::ALGORITHMS, ..ring_provider() }
}

// The other provider adds post-quantum key exchange, and a large C library to the build.
#[expect(deprecated)]
fn ring_provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// Nothing if a block is damaged or cut short, as in a file that is still being written.
fn blocks(text: &[u8]) -> Option<Vec<Pem>> {
    let begun = String::from_utf8_lossy(text).matches("-----BEGIN ").count();
    pem::parse_many(text).ok().filter(|blocks| blocks.len() == begun)
}
