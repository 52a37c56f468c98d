//! Finding a command by the name that a client sent, after `rename-command`.

use super::{Command, absent, top_level};
use crate::{config::Directive, prelude::*};

/// A power of two, several times the number of commands.
const SLOTS: usize = 1024;

/// An open-addressed table that ignores case.
pub struct Names(Box<[Option<(u64, Named)>; SLOTS]>);

/// The name is in lower case.
type Named = (Box<[u8]>, &'static Command);

/// The first and last four bytes in lower case. With the length, they are all there is to a name of up to eight.
#[inline]
fn ends(name: &[u8]) -> u64 {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let ends = match (name.first_chunk().zip(name.last_chunk()), name) {
        (Some((first, last)), _) => u64::from(u32::from_le_bytes(*first)) << 32 | u64::from(u32::from_le_bytes(*last)),
        (None, []) => 0,
        (None, _) => u64::from(name[0]) << 16 | u64::from(name[name.len() / 2]) << 8 | u64::from(name[name.len() - 1]),
    };
    // Each byte's top bit says whether it is at least `least`.
    let reaches = |least: u8| (ends & (ONES * 0x7f)) + ONES * u64::from(0x80 - least);
    let capitals = reaches(b'A') & !reaches(b'Z' + 1) & !ends & (ONES * 0x80);
    ends | capitals >> 2
}

/// Kept out of the lookup, which short names finish without it.
#[inline(never)]
fn is_same_name(known: &[u8], name: &[u8]) -> bool {
    known.eq_ignore_ascii_case(name)
}

#[inline]
fn first_slot(ends: u64) -> usize {
    (ends.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SLOTS.ilog2())) as usize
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
            if position.is_none() && absent::is_command(old) {
                continue;
            }
            let (_, command) = names.remove(position.ok_or_else(|| rename.error("no such command"))?);
            if names.iter().any(|(name, _)| name.eq_ignore_ascii_case(new)) {
                return Err(rename.error("a command with the new name exists already"));
            }
            names.extend((!new.is_empty()).then(|| (new.to_ascii_lowercase().into(), command)));
        }
        let mut slots = Box::new([const { None }; SLOTS]);
        for entry in names {
            let mut slot = first_slot(ends(&entry.0));
            while slots[slot].is_some() {
                slot = (slot + 1) % SLOTS;
            }
            slots[slot] = Some((ends(&entry.0), entry));
        }
        Ok(Self(slots))
    }

    #[inline(always)]
    pub fn top_level(&self, name: &[u8]) -> Option<&'static Command> {
        let ends = ends(name);
        let mut slot = first_slot(ends);
        loop {
            let (known_ends, (known, command)) = self.0[slot].as_ref()?;
            if (*known_ends, known.len()) == (ends, name.len()) && (name.len() <= 8 || is_same_name(known, name)) {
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
        let mut commands: Vec<_> = self.0.iter().flatten().map(|(_, (_, command))| *command).collect();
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_may_differ_in_letter_case_and_in_nothing_else() {
        let names = Names::new(&[], false).unwrap();
        for (_, (name, command)) in names.0.iter().flatten() {
            for (at, byte) in (0..name.len()).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                let mut other = name.to_vec();
                other[at] = byte;
                let is_found = names.top_level(&other).is_some_and(|found| found.id == command.id);
                assert_eq!(is_found, other.eq_ignore_ascii_case(name), "{}", other.escape_ascii());
            }
        }
        assert!(["", "g", "gt", "geet", "pingping"].iter().all(|name| names.top_level(name.as_bytes()).is_none()));
    }
}
