//! The seed that the internal users' and the superuser's passwords are derived from, and the steps of replacing it.

use serde::{Deserialize, Serialize};

use crate::names::Identity;
use crate::password::{Password, Seed};

/// The most seeds that are still accepted after rotations in quick succession.
const MAX_RETIRED: usize = 8;

/// Pods accept the passwords of all of these.
#[derive(Serialize, Deserialize, Clone, Debug, PartialEq)]
pub struct Seeds {
    /// Links log in with its passwords.
    pub used: Seed,
    /// It replaces `used` once every pod accepts it.
    next: Option<Seed>,
    retired: Vec<Seed>,
}

impl Seeds {
    pub fn new(used: Seed) -> Self {
        Self { used, next: None, retired: Vec::new() }
    }

    /// The passwords that `user` may log in with, the one in use first.
    pub fn passwords_of(&self, id: &Identity, user: &str) -> Vec<Password> {
        let all = [&self.used].into_iter().chain(&self.next).chain(&self.retired);
        all.map(|seed| seed.password_of(id, user)).collect()
    }

    pub(super) fn are_changing(&self) -> bool {
        self.next.is_some() || !self.retired.is_empty()
    }

    /// Whether an application that has `password` could derive the internal passwords, with no replacement under way.
    pub(super) fn follow_from(&self, password: &Password) -> bool {
        self.next.is_none() && self.used == Seed::from(password.clone())
    }

    /// An earlier `next` can be dropped, since nobody has logged in with it.
    pub(super) fn replacing_with(&self, seed: Seed) -> Self {
        Self { next: Some(seed), ..self.clone() }
    }

    /// The step to take once every pod has loaded these.
    pub(super) fn advanced(&self, may_forget: bool) -> Self {
        match &self.next {
            Some(next) => {
                let retired = [&self.used].into_iter().chain(&self.retired).take(MAX_RETIRED).cloned().collect();
                Self { used: next.clone(), next: None, retired }
            }
            None if may_forget => Self::new(self.used.clone()),
            None => self.clone(),
        }
    }
}
