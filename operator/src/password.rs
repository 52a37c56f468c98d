//! Passwords, and the seed of the internal ones, in types that cannot be printed by accident.

use std::fmt;

use k8s_openapi::api::core::v1::Secret;
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use crate::names::{Identity, PASSWORD_DIGEST, annotation};

const RANDOM_BYTES: usize = 24;

/// The users that the instance's own parts log in as.
pub const OPERATOR_USER: &str = "redoubt-operator";
pub const PROXY_USER: &str = "redoubt-proxy";
pub const REPLICATION_USER: &str = "redoubt-replication";
pub const SENTINEL_USER: &str = "redoubt-sentinel";
pub const TRANSFER_USER: &str = "redoubt-transfer";
/// The user that people administer the servers as.
pub const SUPERUSER: &str = "redoubt-superuser";

/// The key of the superuser's Secret that has a copy of the seed.
pub const SEED_KEY: &str = "seed";

/// Letters and digits only, so it needs no escaping in a URI, a shell or redis.conf.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Password(String);

impl Password {
    /// `None` if the system has no source of randomness.
    pub fn generate() -> Option<Self> {
        let mut bytes = [0; RANDOM_BYTES];
        SystemRandom::new().fill(&mut bytes).ok()?;
        Some(Self(crate::hex(&bytes)))
    }

    /// One that the operator has handed to a Job.
    pub fn given(text: String) -> Self {
        Self(text)
    }

    /// The password that the operator wrote in `secret`, unless someone has changed it since.
    pub fn stored_in(secret: &Secret) -> Option<Self> {
        Self::under_key(secret, "password")
    }

    fn under_key(secret: &Secret, key: &str) -> Option<Self> {
        let text = str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok()?;
        let password = Self(text.into());
        let plain = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
        (plain && annotation(&secret.metadata, PASSWORD_DIGEST)? == password.digest()).then_some(password)
    }

    /// Another password, which reveals neither this one nor those for other purposes.
    pub fn derive(&self, purpose: &str) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.0.as_bytes());
        Self(crate::hex(&hmac::sign(&key, purpose.as_bytes()).as_ref()[..RANDOM_BYTES]))
    }

    /// What the server called `name` answers to `MEMBER PROVE` if it has this password.
    pub fn proof(&self, nonce: &str, name: &str) -> String {
        let secret = ring::digest::digest(&ring::digest::SHA256, self.0.as_bytes());
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref());
        crate::hex(hmac::sign(&key, format!("{nonce} {name}").as_bytes()).as_ref())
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

/// What the passwords of the internal users and of the superuser are derived from. No application is given it.
#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Seed(Password);

impl From<Password> for Seed {
    fn from(password: Password) -> Self {
        Self(password)
    }
}

impl Seed {
    /// The copy that the operator wrote in the superuser's Secret, unless someone has changed it since.
    pub fn stored_in(secret: &Secret) -> Option<Self> {
        Password::under_key(secret, SEED_KEY).map(Self)
    }

    /// It differs between two instances even if their Secrets were copied from one to the other.
    pub fn password_of(&self, id: &Identity, user: &str) -> Password {
        self.0.derive(&format!("{}/{}/{user}", id.namespace, id.name))
    }

    pub fn as_password(&self) -> &Password {
        &self.0
    }
}
