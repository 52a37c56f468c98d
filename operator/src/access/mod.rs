//! Who may connect, and how: passwords and TLS, and the steps by which they change under running pods.
//!
//! The auth Secret is the record. A step is taken only once every running pod has loaded the one before, so pods that
//! are a step apart still accept one another, and so does a pod that restarts.

mod bundle;
mod certificates;
mod dialer;
#[cfg(test)]
mod tests;
mod tls;
mod wanted;

use std::collections::BTreeMap;

pub use bundle::Bundle;
pub use dialer::{Dialer, Stream};
use k8s_openapi::api::core::v1::Secret;
use serde::{Deserialize, Serialize};
pub use tls::{Stage, TlsState};
pub use wanted::{Wanted, secret_names};

use crate::password::Password;

/// The key of the auth Secret that holds an [`Access`], as JSON.
pub const RECORD_KEY: &str = "access";
/// The key that holds a [`Bundle`], as JSON, while the operator and its Jobs must connect with TLS.
pub const DIALER_KEY: &str = "dialer";
const DEFAULT_USER: &str = "default";
/// For each user. Two digests may stand for one password.
const MAX_RETIRED: usize = 16;

#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Access {
    pub terms: Terms,
    /// The Unix time at which all pods were first seen to have the terms, while a step waits for clients.
    pub loaded_at: Option<i64>,
}

/// What pods are to accept.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Terms {
    /// The default user's, unless it needs none.
    pub password: Option<String>,
    pub logins: BTreeMap<String, Login>,
    pub tls: Option<TlsState>,
}

/// Passwords, by their SHA-256.
#[derive(Serialize, Deserialize, Clone, Default, PartialEq)]
pub struct Login {
    pub current: Vec<String>,
    pub retired: Vec<String>,
}

/// What a step rests on.
#[derive(Clone, Copy)]
pub struct Moment {
    /// Every running pod has loaded the recorded terms.
    pub is_loaded: bool,
    pub now: i64,
}

pub fn value<'a>(secret: &'a Secret, key: &str) -> Option<&'a [u8]> {
    Some(&secret.data.as_ref()?.get(key)?.0)
}

fn hash(password: &str) -> String {
    crate::hex(ring::digest::digest(&ring::digest::SHA256, password.as_bytes()).as_ref())
}

impl Access {
    pub fn stored_in(auth_secret: &Secret) -> Option<Self> {
        serde_json::from_slice(value(auth_secret, RECORD_KEY)?).ok()
    }

    /// The next step from `old` towards `wanted`. With no record it goes all the way.
    pub fn next(old: Option<&Self>, wanted: &Wanted, generated: &Password, moment: Moment) -> Self {
        let since = old.and_then(|old| old.loaded_at);
        let has_waited = since.is_some_and(|since| moment.now >= since.saturating_add(wanted.overlap_seconds));
        let default = wanted.default.clone().map(|given| given.unwrap_or_else(|| vec![generated.expose().into()]));
        let login = |(user, passwords): (&str, &Vec<String>)| {
            let current: Vec<_> = passwords.iter().map(|password| hash(password)).collect();
            let old = old.and_then(|old| old.terms.logins.get(user)).cloned().unwrap_or_default();
            let retired = old.current.into_iter().chain(old.retired.into_iter().filter(|_| !has_waited));
            let retired = retired.filter(|it| !current.contains(it)).take(MAX_RETIRED).collect();
            (user.to_owned(), Login { current, retired })
        };
        let users = wanted.users.iter().map(|(user, passwords)| (user.as_str(), passwords));
        let terms = Terms {
            logins: users.chain(default.iter().map(|passwords| (DEFAULT_USER, passwords))).map(login).collect(),
            password: default.and_then(|passwords| passwords.into_iter().next()),
            tls: match old {
                Some(old) => tls::next(old.terms.tls.as_ref(), wanted, moment, has_waited),
                None => wanted.tls.as_ref().map(|wanted| wanted.at(Stage::Required)),
            },
        };
        let is_unfinished = terms.logins.values().any(|login| !login.retired.is_empty())
            || terms.tls != wanted.tls.as_ref().map(|wanted| wanted.at(Stage::Required));
        let is_live = moment.is_loaded && old.is_some_and(|old| old.terms == terms);
        Self { terms, loaded_at: (is_live && is_unfinished).then(|| since.unwrap_or(moment.now)) }
    }

    /// The password to give applications, which is the one they were `given` until every pod accepts the new one.
    pub fn password_to_give<'a>(&'a self, given: Option<&'a [u8]>) -> Option<&'a str> {
        let is_retired =
            |given: &&str| self.terms.logins.get(DEFAULT_USER).is_some_and(|it| it.retired.contains(&hash(given)));
        let given = given.and_then(|given| str::from_utf8(given).ok()).filter(|_| self.loaded_at.is_none());
        given.filter(is_retired).or(self.terms.password.as_deref())
    }
}
