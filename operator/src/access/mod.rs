//! Who may connect, and how: passwords and TLS, and the steps by which they change under running pods.
//!
//! The auth Secret is the record. A step is taken only once every running pod has loaded the one before, so pods that
//! are a step apart still accept one another, and so does a pod that restarts.

mod bundle;
mod certificates;
mod dialer;
mod generated;
mod seeds;
#[cfg(test)]
mod tests;
mod tls;
mod wanted;

use std::collections::BTreeMap;

pub use bundle::Bundle;
pub use dialer::{Dialer, Stream};
pub use generated::Generated;
use k8s_openapi::api::core::v1::Secret;
pub use seeds::Seeds;
use serde::{Deserialize, Serialize};
pub use tls::{Stage, TlsState};
pub use wanted::{Wanted, secret_names};

use crate::password::{Password, Seed};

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
    /// The last value of the annotation `ROTATE_PASSWORDS` that was followed.
    pub rotation: Option<String>,
}

/// What pods are to accept.
#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct Terms {
    /// The default user's, unless it needs none.
    pub password: Option<String>,
    pub logins: BTreeMap<String, Login>,
    pub tls: Option<TlsState>,
    /// Absent in a record from when the generated password was the seed.
    pub seeds: Option<Seeds>,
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
    /// A backup, a restore or an import may be running.
    pub has_job: bool,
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

    /// The seeds of the pods that have these terms and this generated password.
    pub fn seeds(self, generated: Option<Password>) -> Option<Seeds> {
        self.terms.seeds.or_else(|| Some(Seeds::new(Seed::from(generated?))))
    }

    /// Whether clients have had their time to follow the terms.
    fn has_waited(&self, wanted: &Wanted, now: i64) -> bool {
        self.loaded_at.is_some_and(|since| now >= since.saturating_add(wanted.overlap_seconds))
    }

    /// The next step from `old` towards `wanted`. With no record it goes all the way.
    pub fn next(old: Option<&Self>, wanted: &Wanted, generated: &Generated, moment: Moment) -> Self {
        let since = old.and_then(|old| old.loaded_at);
        let has_waited = old.is_some_and(|old| old.has_waited(wanted, moment.now));
        let default = wanted.default.clone();
        let default = default.map(|given| given.unwrap_or_else(|| vec![generated.password.expose().into()]));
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
            seeds: Some(generated.seeds.clone()),
        };
        let is_unfinished = terms.logins.values().any(|login| !login.retired.is_empty())
            || generated.seeds.are_changing()
            || terms.tls != wanted.tls.as_ref().map(|wanted| wanted.at(Stage::Required));
        let is_live = moment.is_loaded && old.is_some_and(|old| old.terms == terms);
        let rotation = wanted.rotation.clone().or_else(|| old?.rotation.clone());
        Self { terms, loaded_at: (is_live && is_unfinished).then(|| since.unwrap_or(moment.now)), rotation }
    }

    /// The password to give applications, which is the one they were `given` until every pod accepts the new one.
    pub fn password_to_give<'a>(&'a self, given: Option<&'a [u8]>) -> Option<&'a str> {
        let is_retired =
            |given: &&str| self.terms.logins.get(DEFAULT_USER).is_some_and(|it| it.retired.contains(&hash(given)));
        let given = given.and_then(|given| str::from_utf8(given).ok()).filter(|_| self.loaded_at.is_none());
        given.filter(is_retired).or(self.terms.password.as_deref())
    }
}
