//! A user: its passwords, and its selectors, any one of which may permit a command.

use sha2::{Digest, Sha256};

use super::{
    Denial, Reason,
    selector::{RuleResult, SYNTAX, Selector},
};
use crate::prelude::*;

#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    pub enabled: bool,
    pub no_password: bool,
    /// Payloads are always checked; the flag is kept only to be shown again.
    skips_sanitizing: bool,
    /// SHA-256, in hexadecimal.
    pub password_hashes: Vec<Vec<u8>>,
    /// The first is the user's own rules.
    pub selectors: Vec<Selector>,
    unrestricted: bool,
}

fn hash(password: &[u8]) -> Vec<u8> {
    redoubt_base::words::hex(&Sha256::digest(password)).into_bytes()
}

pub(super) fn given_hash(text: &[u8]) -> std::result::Result<Vec<u8>, &'static str> {
    let valid = text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let problem = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
    valid.then(|| text.to_vec()).ok_or(problem)
}

/// A rule that could not be applied.
pub enum BadRule {
    Unclosed(Vec<u8>),
    Invalid(Vec<u8>, &'static str),
}

impl User {
    /// A user who can do nothing. `all_channels` is `acl-pubsub-default`.
    pub fn new(name: &[u8], all_channels: bool) -> Self {
        Self {
            name: name.to_vec(),
            enabled: false,
            no_password: false,
            skips_sanitizing: false,
            password_hashes: Vec::new(),
            selectors: vec![Selector::new(all_channels)],
            unrestricted: false,
        }
    }

    pub fn unrestricted(name: &[u8]) -> Self {
        let mut user = Self::new(name, true);
        let outcome = user.apply_all(&[b"on", b"nopass", b"~*", b"+@all"], true);
        assert!(outcome.is_ok());
        user
    }

    /// After a failure the user is half changed, so work on a copy.
    pub fn apply_all(&mut self, rules: &[&[u8]], all_channels: bool) -> std::result::Result<(), BadRule> {
        let mut rules = rules.iter();
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(*rules.next().ok_or_else(|| BadRule::Unclosed(first.to_vec()))?);
            }
            self.apply(&rule, all_channels).map_err(|cause| BadRule::Invalid(rule, cause))?;
        }
        self.unrestricted = self.selectors.iter().any(Selector::is_unrestricted);
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool) -> RuleResult {
        match (rule.keyword().as_bytes(), rule) {
            (_, []) => {}
            (b"on" | b"off", _) => self.enabled = rule.is("on"),
            (b"nopass" | b"resetpass", _) => (self.no_password, self.password_hashes) = (rule.is("nopass"), Vec::new()),
            (b"sanitize-payload" | b"skip-sanitize-payload", _) => self.skips_sanitizing = !rule.is("sanitize-payload"),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => *self = Self::new(&self.name, all_channels),
            (_, [b'>', password @ ..]) => self.add_hash(hash(password)),
            (_, [b'#', text @ ..]) => self.add_hash(given_hash(text)?),
            (_, [b'<', password @ ..]) => self.remove_hash(&hash(password))?,
            (_, [b'!', text @ ..]) => self.remove_hash(&given_hash(text)?)?,
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(all_channels);
                redoubt_base::words::split(inner).ok_or(SYNTAX)?.iter().try_for_each(|rule| selector.apply(rule))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule)?,
        }
        Ok(())
    }

    pub(super) fn add_hash(&mut self, hash: Vec<u8>) {
        self.no_password = false;
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
    }

    fn remove_hash(&mut self, hash: &[u8]) -> RuleResult {
        let position = self.password_hashes.iter().position(|known| known == hash);
        self.password_hashes
            .remove(position.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub fn set_only_password(&mut self, password: &[u8]) {
        self.no_password = password.is_empty();
        self.password_hashes = (!self.no_password).then(|| hash(password)).into_iter().collect();
    }

    /// The SHA-256 of each password that would let the user in.
    pub fn password_digests(&self) -> Vec<Vec<u8>> {
        let byte = |digits: &[u8]| u8::from_str_radix(&String::from_utf8_lossy(digits), 16).unwrap_or(0);
        self.password_hashes.iter().filter(|_| self.enabled).map(|hash| hash.chunks(2).map(byte).collect()).collect()
    }

    /// The time that it takes says nothing of how near the password was.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let equals = |known: &Vec<u8>| known.iter().zip(&given).fold(0, |difference, (a, b)| difference | (a ^ b)) == 0;
        self.enabled && (self.no_password || self.password_hashes.iter().any(equals))
    }

    #[inline]
    pub fn check(&self, command: &Command, args: &[&[u8]]) -> std::result::Result<(), Denial> {
        if self.unrestricted { Ok(()) } else { self.check_selectors(command, args) }
    }

    /// With some arguments at least.
    pub fn may_run(&self, command: &Command) -> bool {
        self.unrestricted || self.selectors.iter().any(|selector| selector.allows(command))
    }

    fn check_selectors(&self, command: &Command, args: &[&[u8]]) -> std::result::Result<(), Denial> {
        let mut furthest = (Reason::Command, 0);
        for selector in &self.selectors {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(refusal) => furthest = furthest.max(refusal),
            }
        }
        let (reason, at) = furthest;
        let object = if reason == Reason::Command { command.spec.name.as_bytes() } else { args[at] };
        Err(Denial { reason, object: redoubt_commands::Error::clip(object).to_vec(), user: self.name.clone() })
    }

    /// Only worked out for a command with keys that its arguments do not name.
    #[inline]
    pub fn may_read_any_key(&self, command: &Command, args: &[&[u8]]) -> bool {
        self.unrestricted
            || (command.has(redoubt_commands::table::Flags::MOVABLEKEYS)
                && self
                    .selectors
                    .iter()
                    .any(|selector| selector.reads_every_key() && selector.check(command, args).is_ok()))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let sanitizing = if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(if self.enabled { "on" } else { "off" }), self.no_password.then_some("nopass"), Some(sanitizing)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The line that defines this user.
    pub fn line(&self) -> Vec<u8> {
        let mut words = vec![b"user".to_vec(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes.iter().map(|hash| [b"#", &hash[..]].concat()));
        words.push(self.selectors[0].text());
        words.extend(self.selectors[1..].iter().map(|selector| [b"(", &selector.text()[..], b")"].concat()));
        words.join(&b' ')
    }
}
