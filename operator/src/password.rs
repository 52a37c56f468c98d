//! The generated password, in a type that cannot be printed by accident.

use std::fmt;

use k8s_openapi::api::core::v1::Secret;
use ring::rand::{SecureRandom, SystemRandom};

use crate::names::{PASSWORD_DIGEST, annotation};

const RANDOM_BYTES: usize = 24;

/// Letters and digits only, so it needs no escaping in a URI, a shell or redis.conf.
#[derive(Clone, PartialEq)]
pub struct Password(String);

impl Password {
    /// `None` if the system has no source of randomness.
    pub fn generate() -> Option<Self> {
        let mut bytes = [0; RANDOM_BYTES];
        SystemRandom::new().fill(&mut bytes).ok()?;
        Some(Self(crate::hex(&bytes)))
    }

    /// The password that the operator wrote in `secret`, unless someone has changed it since.
    pub fn stored_in(secret: &Secret) -> Option<Self> {
        let text = str::from_utf8(&secret.data.as_ref()?.get("password")?.0).ok()?;
        let password = Self(text.into());
        let plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (plain && annotation(&secret.metadata, PASSWORD_DIGEST)? == password.digest()).then_some(password)
    }

    /// Safe to publish: 192 random bits cannot be searched for.
    pub fn digest(&self) -> String {
        crate::digest(self.0.as_bytes())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}
