//! Users, and what each may do.

mod certificate;
mod commands;
mod denial;
mod file;
mod log;
mod reserved;
mod selector;
mod user;

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

pub use commands::rows;
pub use denial::{Denial, Reason};
pub use log::Context;
use log::DenialLog;
use redoubt_commands::Error;
use user::User;

use crate::{Host, Node, config::Startup};

/// Sessions hold their user, and so see changes to it at once.
pub type SharedUser = Rc<RefCell<User>>;

const DEFAULT: &[u8] = b"default";
pub const NO_AUTH: Error = Error::fixed("NOAUTH Authentication required.");
pub const WRONG_PASSWORD: Error = Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");

pub struct Acl {
    users: BTreeMap<Vec<u8>, SharedUser>,
    default: SharedUser,
    pub log: DenialLog,
}

impl Acl {
    /// The users come from `requirepass`, and from `user` lines or else the ACL file.
    pub fn at_startup(startup: &Startup, host: &mut dyn Host) -> Result<Self, String> {
        let config = &startup.config;
        let default = unrestricted_user();
        let mut acl = Self { users: [(DEFAULT.to_vec(), default.clone())].into(), default, log: DenialLog::default() };
        acl.require_password(&config.requirepass);
        file::warn_of_encoding("requirepass", &config.requirepass);
        let users = match (startup.users.first(), config.aclfile.as_os_str().is_empty()) {
            (Some(line), false) => {
                return Err(line.error("users are defined in 'aclfile', so they cannot also be here"));
            }
            (_, true) => file::users_from(&startup.users, config)?,
            (None, false) => file::read(host, config)?,
        };
        users.into_iter().for_each(|user| acl.put(user));
        for line in &startup.passwords {
            acl.add_passwords(&line.args).map_err(|cause| line.error(cause))?;
        }
        let is_sound =
            |name: &&Vec<u8>| *name != DEFAULT && acl.user(name).is_some_and(|user| !user.borrow().no_password);
        match config.internal_users.iter().find(|name| !is_sound(name)) {
            Some(name) => Err(format!(
                "internal-users: '{}' must be a user with a password, and not the default one",
                name.escape_ascii()
            )),
            None => Ok(acl),
        }
    }

    /// A name and digests. The user's line may be in another file, which changes later, so it need not exist.
    fn add_passwords(&mut self, args: &[Vec<u8>]) -> Result<(), &'static str> {
        let (name, hashes) = args.split_first().ok_or("it needs a user's name")?;
        for hash in hashes {
            let hash = user::given_hash(hash)?;
            self.user(name).inspect(|user| user.borrow_mut().add_hash(hash));
        }
        Ok(())
    }

    pub fn default_user(&self) -> SharedUser {
        self.default.clone()
    }

    pub fn user(&self, name: &[u8]) -> Option<&SharedUser> {
        self.users.get(name)
    }

    /// Whether clients need not log in.
    #[inline]
    pub fn is_open(&self) -> bool {
        let user = self.default.borrow();
        user.enabled && user.no_password
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<SharedUser> {
        self.user(name).filter(|user| user.borrow().accepts(password)).cloned()
    }

    /// Gives the default user this password alone, or lets it in without one if it is empty.
    pub fn require_password(&mut self, password: &[u8]) {
        self.default.borrow_mut().set_only_password(password);
    }

    /// Each user as a line of a config or ACL file.
    pub fn lines(&self) -> Vec<Vec<u8>> {
        self.users.values().map(|user| user.borrow().line()).collect()
    }

    /// [`Acl::lines`], but for the default user if `requirepass` says all there is to say. Its line would
    /// override a later edit of that setting.
    pub fn lines_beyond(&self, requirepass: &[u8]) -> Vec<Vec<u8>> {
        let mut implied = User::unrestricted(DEFAULT);
        implied.set_only_password(requirepass);
        self.lines().into_iter().filter(|line| *line != implied.line()).collect()
    }

    /// Returns their names.
    fn remove_if(&mut self, goes: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
        self.users.extract_if(.., |name, _| goes(name)).map(|(name, _)| name).collect()
    }

    /// Adds a user, or changes the one of that name in place.
    fn put(&mut self, user: User) {
        match self.users.get(&user.name) {
            Some(shared) => *shared.borrow_mut() = user,
            None => _ = self.users.insert(user.name.clone(), Rc::new(RefCell::new(user))),
        }
    }
}

/// Gives the node the users that differ between two readings of its config file, and leaves the rest as they are.
/// A new `requirepass` has replaced the default user's passwords, which the file may have more of.
pub fn follow_file(node: &mut Node, old: &Acl, new: &Acl, has_new_requirepass: bool) {
    let line = |acl: &Acl, name: &[u8]| acl.user(name).map(|user| user.borrow().line());
    let removed = node.acl.remove_if(|name| old.users.contains_key(name) && !new.users.contains_key(name));
    let differs = |name: &[u8]| line(old, name) != line(new, name) || (name == DEFAULT && has_new_requirepass);
    for (_, user) in new.users.iter().filter(|(name, _)| differs(name)) {
        node.acl.put(user.borrow().clone());
    }
    commands::close_unentitled(node, &removed);
}

/// A user for the server's own commands, which no client can become.
pub fn unrestricted_user() -> SharedUser {
    Rc::new(RefCell::new(User::unrestricted(DEFAULT)))
}

/// Random hexadecimal digits, fit for a secret.
pub fn random_hex(host: &mut dyn Host, digits: usize) -> String {
    let mut bytes = vec![0; digits];
    host.random(&mut bytes);
    bytes.into_iter().filter_map(|byte| char::from_digit(u32::from(byte & 15), 16)).collect()
}
