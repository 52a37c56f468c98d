//! Finding a command by the name that a client sent, after `rename-command`.

use super::{Command, top_level};
use crate::{config::Directive, prelude::*};

/// A power of two, several times the number of commands.
const SLOTS: usize = 1024;

/// An open-addressed table that ignores case.
pub struct Names(Vec<Option<Named>>);

/// The name is in lower case.
type Named = (Box<[u8]>, &'static Command);

#[inline]
fn first_slot(name: &[u8]) -> usize {
    let hash = name.iter().take(32).fold(0u32, |hash, byte| hash.rotate_left(5) ^ u32::from(byte | 0x20));
    (hash.wrapping_mul(0x9e37_79b9) >> (32 - SLOTS.ilog2())) as usize
}

impl Names {
    pub fn new(renames: &[Directive], is_sentinel: bool) -> std::result::Result<Self, String> {
        let served = top_level().filter(|command| crate::sentinel::serves(command, is_sentinel));
        let mut names: Vec<Named> = served.map(|command| (command.spec.name.as_bytes().into(), command)).collect();
        for rename in renames {
            let [old, new] = rename.args.as_slice() else {
                return Err(rename.error("it takes a command and its new name"));
            };
            if old.is("member") {
                return Err(
                    rename.error("links log in with MEMBER, so it keeps its name; deny it with ACL rules instead")
                );
            }
            let position = names.iter().position(|(name, _)| name.eq_ignore_ascii_case(old));
            let (_, command) = names.remove(position.ok_or_else(|| rename.error("no such command"))?);
            if names.iter().any(|(name, _)| name.eq_ignore_ascii_case(new)) {
                return Err(rename.error("a command with the new name exists already"));
            }
            names.extend((!new.is_empty()).then(|| (new.to_ascii_lowercase().into(), command)));
        }
        let mut slots = vec![None; SLOTS];
        for entry in names {
            let mut slot = first_slot(&entry.0);
            while slots[slot].is_some() {
                slot = (slot + 1) % SLOTS;
            }
            slots[slot] = Some(entry);
        }
        Ok(Self(slots))
    }

    #[inline]
    pub fn top_level(&self, name: &[u8]) -> Option<&'static Command> {
        let mut slot = first_slot(name);
        loop {
            let (known, command) = self.0[slot].as_ref()?;
            if known.len() == name.len()
                && known.iter().zip(name).all(|(known, byte)| *known == byte.to_ascii_lowercase())
            {
                return Some(command);
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// The command or subcommand that a request's first two arguments name.
    #[inline]
    pub fn find<'a>(&self, name: &[u8], second: impl FnOnce() -> Option<&'a [u8]>) -> Option<&'static Command> {
        let command = self.top_level(name)?;
        if command.children.is_empty() {
            Some(command)
        } else {
            second().map_or(Some(command), |name| command.subcommand(name))
        }
    }

    /// As [`Names::find`], for a whole request.
    #[inline]
    pub fn of_request(&self, args: &[&[u8]]) -> Option<&'static Command> {
        self.find(args.first()?, || args.get(1).copied())
    }

    /// Finds `name` or `parent|child`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&'static Command> {
        let mut parts = name.splitn(2, |byte| *byte == b'|');
        let command = self.top_level(parts.next()?)?;
        parts.next().map_or(Some(command), |child| command.subcommand(child))
    }

    /// The commands that clients can still call.
    pub fn reachable(&self) -> Vec<&'static Command> {
        let mut commands: Vec<_> = self.0.iter().flatten().map(|(_, command)| *command).collect();
        commands.sort_by_key(|command| command.id);
        commands
    }

    /// The error for a request that [`Names::find`] made nothing of.
    pub fn unknown(&self, args: &[&[u8]]) -> Error {
        const SHOWN_BYTES: usize = 128;
        fn clip(arg: &[u8], room: usize) -> &[u8] {
            &arg[..arg.iter().take(room).take_while(|byte| **byte != 0).count()]
        }
        if let (Some(_), [name, subcommand, ..]) = (self.top_level(args[0]), args) {
            let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(name).to_uppercase());
            return Error::quoting("ERR unknown subcommand '", clip(subcommand, SHOWN_BYTES), &advice);
        }
        let mut shown = Vec::new();
        for arg in &args[1..] {
            let Some(room @ 1..) = SHOWN_BYTES.checked_sub(shown.len()) else { break };
            shown.extend([b"'", clip(arg, room), b"' "].concat());
        }
        Error::new(
            [b"ERR unknown command '", clip(args[0], SHOWN_BYTES), b"', with args beginning with: ", &shown].concat(),
        )
    }
}
