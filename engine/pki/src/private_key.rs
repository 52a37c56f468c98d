//! Finding the private key in a PEM file, and decrypting it.

use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit, block_padding::Pkcs7};
use md5::{Digest, Md5};
use pem::Pem;
use pkcs8::{EncryptedPrivateKeyInfoRef, PrivateKeyInfoRef, der::Decode, pkcs5::pbes2::Kdf};
use rsa::pkcs1::{self, RsaPrivateKeyRef};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs1KeyDer, PrivatePkcs8KeyDer, PrivateSec1KeyDer};

/// A key is decrypted on the loop's thread, so what its file may ask for is bounded. OpenSSL uses 2,048 rounds, and
/// has the same bound on scrypt's memory.
const MAX_PBKDF2_ROUNDS: u32 = 10_000_000;
const MAX_SCRYPT_BYTES: u128 = 32 << 20;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("holds no private key in PEM form")]
    Missing,
    #[error("is encrypted, and no passphrase is set for it")]
    NoPassphrase,
    #[error("cannot be decrypted: the passphrase is wrong, or the file is damaged")]
    WrongPassphrase,
    #[error("is encrypted in a way that is not supported; convert it with 'openssl pkey -aes256'")]
    UnknownEncryption,
    #[error("would take too long to decrypt; convert it with 'openssl pkey -aes256'")]
    TooCostly,
    #[error("cannot be used: it is RSA of {0} bits, and the server's own RSA key must have 2,048, 3,072 or 4,096")]
    RsaSize(usize),
    #[error("cannot be used: it is RSA with a public exponent below 65,537")]
    RsaExponent,
    #[error("cannot be used: it is RSA with more than two primes")]
    RsaPrimes,
    #[error("cannot be used: it is RSA, and its numbers do not fit together or have unusual sizes")]
    RsaNumbers,
    #[error(
        "cannot be used: a key must be RSA, ECDSA on the named curve P-256, P-384 or P-521, or Ed25519, and undamaged"
    )]
    OtherKind,
}

/// Why nothing can sign with a key.
pub fn fault_of(key: &PrivateKeyDer) -> KeyError {
    let wrapper = PrivateKeyInfoRef::from_der(key.secret_der()).ok();
    let wrapped =
        wrapper.filter(|info| info.algorithm.oid == pkcs1::ALGORITHM_OID).map(|info| info.private_key.as_bytes());
    let Ok(key) = RsaPrivateKeyRef::from_der(wrapped.unwrap_or(key.secret_der())) else { return KeyError::OtherKind };
    let modulus = key.modulus.as_bytes();
    let bits = modulus.len() * 8 - modulus.first().map_or(0, |byte| byte.leading_zeros() as usize);
    if ![2048, 3072, 4096].contains(&bits) {
        KeyError::RsaSize(bits)
    } else if key.public_exponent.as_bytes().len() < 3 {
        KeyError::RsaExponent
    } else if key.other_prime_infos.is_some() {
        KeyError::RsaPrimes
    } else {
        KeyError::RsaNumbers
    }
}

/// The first key among the blocks, which may be certificates or a curve's parameters too.
pub fn find(blocks: &[Pem], passphrase: &[u8]) -> Result<PrivateKeyDer<'static>, KeyError> {
    let block = blocks.iter().find(|block| block.tag().ends_with("PRIVATE KEY")).ok_or(KeyError::Missing)?;
    let cipher = block.headers().get("DEK-Info");
    let is_pkcs8_encrypted = block.tag() == "ENCRYPTED PRIVATE KEY";
    let der = match cipher {
        _ if passphrase.is_empty() && (is_pkcs8_encrypted || cipher.is_some()) => return Err(KeyError::NoPassphrase),
        Some(cipher) => decrypt_traditional(cipher, block.contents(), passphrase)?,
        None if is_pkcs8_encrypted => decrypt_pkcs8(block.contents(), passphrase)?,
        None => block.contents().to_vec(),
    };
    Ok(match block.tag() {
        "RSA PRIVATE KEY" => PrivatePkcs1KeyDer::from(der).into(),
        "EC PRIVATE KEY" => PrivateSec1KeyDer::from(der).into(),
        _ => PrivatePkcs8KeyDer::from(der).into(),
    })
}

fn decrypt_pkcs8(der: &[u8], passphrase: &[u8]) -> Result<Vec<u8>, KeyError> {
    let info = EncryptedPrivateKeyInfoRef::from_der(der).map_err(|_| KeyError::UnknownEncryption)?;
    let is_affordable = match &info.encryption_algorithm.pbes2().ok_or(KeyError::UnknownEncryption)?.kdf {
        Kdf::Pbkdf2(params) => params.iteration_count <= MAX_PBKDF2_ROUNDS,
        Kdf::Scrypt(params) => {
            let blocks = u128::from(params.cost_parameter) * u128::from(params.parallelization);
            128 * u128::from(params.block_size) * blocks <= MAX_SCRYPT_BYTES
        }
        _ => return Err(KeyError::UnknownEncryption),
    };
    if !is_affordable {
        return Err(KeyError::TooCostly);
    }
    Ok(info.decrypt(passphrase).map_err(|_| KeyError::WrongPassphrase)?.as_bytes().to_vec())
}

/// The form with a header such as `DEK-Info: AES-256-CBC,` and the initial vector in hexadecimal.
fn decrypt_traditional(header: &str, data: &[u8], passphrase: &[u8]) -> Result<Vec<u8>, KeyError> {
    let (cipher, vector) = header.split_once(',').ok_or(KeyError::UnknownEncryption)?;
    let decrypt = match cipher.trim() {
        "AES-128-CBC" => decrypt_cbc::<aes::Aes128>,
        "AES-192-CBC" => decrypt_cbc::<aes::Aes192>,
        "AES-256-CBC" => decrypt_cbc::<aes::Aes256>,
        "DES-EDE3-CBC" => decrypt_cbc::<des::TdesEde3>,
        _ => return Err(KeyError::UnknownEncryption),
    };
    let vector = base16ct::mixed::decode_vec(vector.trim()).map_err(|_| KeyError::WrongPassphrase)?;
    let plain = decrypt(data, passphrase, &vector);
    // One wrong passphrase in 256 leaves padding that looks right.
    plain.filter(|der| pkcs8::der::asn1::AnyRef::from_der(der).is_ok()).ok_or(KeyError::WrongPassphrase)
}

/// The key is a chain of MD5 digests, salted with the start of the initial vector.
fn decrypt_cbc<C: BlockCipherDecrypt + KeyInit>(data: &[u8], passphrase: &[u8], vector: &[u8]) -> Option<Vec<u8>> {
    let salt = vector.get(..8)?;
    let first = Md5::digest([passphrase, salt].concat());
    let second = Md5::digest([&first[..], passphrase, salt].concat());
    let key = [&first[..], &second[..]].concat();
    cbc::Decryptor::<C>::new_from_slices(key.get(..C::key_size())?, vector).ok()?.decrypt_padded_vec::<Pkcs7>(data).ok()
}
