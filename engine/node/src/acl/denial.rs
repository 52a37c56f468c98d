//! Why something was not permitted, in each of the wordings that Redis has for it.

use redoubt_commands::Error;

/// When a user's selectors all refuse, the latest of these reasons is the one given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Command,
    Key,
    Auth,
    Channel,
    /// A client's certificate names no enabled user.
    Certificate,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Denial {
    pub reason: Reason,
    /// The command, key or channel.
    pub object: Vec<u8>,
    pub user: Vec<u8>,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["command", "key", "auth", "channel", "tls-cert"][self as usize]
    }
}

impl Denial {
    pub fn login(user: &[u8], command: &[u8]) -> Self {
        Self { reason: Reason::Auth, object: command.to_vec(), user: Error::clip(user).to_vec() }
    }

    /// It names no key or channel.
    pub fn brief_message(&self) -> Vec<u8> {
        match self.reason {
            Reason::Key | Reason::Channel => format!("No permissions to access a {}", self.reason.name()).into(),
            Reason::Command | Reason::Auth | Reason::Certificate => self.full_message(),
        }
    }

    pub fn error(&self) -> Error {
        Error::new([b"NOPERM ", &self.brief_message()[..]].concat())
    }

    pub fn full_message(&self) -> Vec<u8> {
        let verb: &[u8] = if self.reason == Reason::Command { b"run" } else { b"access" };
        let noun = self.reason.name().as_bytes();
        [b"User ", &self.user[..], b" has no permissions to ", verb, b" the '", &self.object, b"' ", noun].concat()
    }

    /// For a command that was permitted when it was queued.
    pub fn in_exec(&self) -> Error {
        let action = match self.reason {
            Reason::Command | Reason::Auth | Reason::Certificate => "execute the command or subcommand",
            Reason::Key => "touch the specified keys",
            Reason::Channel => "access one of the channels used as arguments",
        };
        Error::new(format!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
             This command is no longer allowed for the following reason: no permission to {action}"
        ))
    }
}
