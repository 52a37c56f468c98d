//! Keeping readers from the writes that a failing disk has not taken, under `appendfsync always`.
//!
//! Those writes are in memory and cannot be taken back, and a restart would lose them. So until the disk has them, a
//! command that could reveal one is refused.

use std::collections::BTreeSet;

use redoubt_persist::aof::Reader;

use crate::{prelude::*, table};

/// The most bytes of the journal that are searched for their keys. Beyond that every key counts as changed.
const MAX_SEARCHED_BYTES: usize = 4 << 20;

pub struct Unsaved {
    /// The keys that the writes changed, in any database. Absent if any key may have changed.
    keys: Option<BTreeSet<Vec<u8>>>,
    searched_bytes: usize,
    /// Every command since the last commit was checked against `keys` as they are now.
    pub is_enforced: bool,
}

impl Unsaved {
    pub fn no_keys() -> Self {
        Self { keys: Some(BTreeSet::new()), searched_bytes: 0, is_enforced: false }
    }

    pub fn all_keys() -> Self {
        Self { keys: None, ..Self::no_keys() }
    }

    /// Takes note of units of the journal that the disk has refused. They come in parts.
    pub fn add(&mut self, parts: &[&[u8]]) {
        self.searched_bytes = self.searched_bytes.saturating_add(parts.iter().map(|part| part.len()).sum());
        let Some(keys) = &mut self.keys else { return };
        if self.searched_bytes > MAX_SEARCHED_BYTES || collect_keys(&parts.concat(), keys).is_none() {
            self.widen_to_all_keys();
        }
    }

    pub fn widen_to_all_keys(&mut self) {
        if self.keys.take().is_some() {
            self.is_enforced = false;
        }
    }

    /// Whether a request, with all that it would run, could show one of the writes.
    fn is_revealed_by(&self, session: &Session, command: &Command, args: &[&[u8]]) -> bool {
        let Some(transaction) = session.transaction.as_ref().filter(|_| command.spec.name == "exec") else {
            return self.is_read_by(command, args);
        };
        !session.watched.is_empty()
            || transaction.queued.iter().any(|(command, args)| {
                let args: Vec<&[u8]> = args.iter().map(|arg| arg.as_slice()).collect();
                self.is_read_by(command, &args)
            })
    }

    fn is_read_by(&self, command: &Command, args: &[&[u8]]) -> bool {
        match command.spec.name {
            "publish" | "spublish" => false,
            // These read more than the keys that they name.
            "debug" | "sync" | "psync" | "sort_ro" | "function|list" | "function|dump" => true,
            "cluster|getkeysinslot" | "cluster|countkeysinslot" => true,
            _ if command.has(NO_MANDATORY_KEYS | MAY_REPLICATE) => true,
            _ if command.has(READONLY) => !self.has_none_of_its_keys(command, args),
            _ => false,
        }
    }

    /// False for a command that names no key, such as SCAN.
    fn has_none_of_its_keys(&self, command: &Command, args: &[&[u8]]) -> bool {
        let Some(changed) = &self.keys else { return false };
        let mut named = Vec::new();
        command.spec.for_each_key(args, |at, _| named.push(args[at]));
        !named.is_empty() && named.iter().all(|key| !changed.contains(*key))
    }
}

impl Node {
    #[cold]
    pub(crate) fn reveals_unsaved(&self, slot: Slot, command: &Command, args: &[&[u8]]) -> bool {
        let session = &self.sessions[slot];
        let member = session.offer.as_ref().and_then(|offer| offer.member.as_ref());
        let is_promotable = member.is_some_and(|(name, _)| self.member.depends_on(name));
        self.persistence.unsaved.as_ref().is_some_and(|unsaved| {
            !(is_promotable && command.spec.name == "psync") && unsaved.is_revealed_by(session, command, args)
        })
    }
}

/// Gives nothing if a write names no key, as FLUSHALL does not.
fn collect_keys(units: &[u8], keys: &mut BTreeSet<Vec<u8>>) -> Option<()> {
    let mut reader = Reader::new(units, 0);
    while reader.advance().ok()? {
        for (_, args) in reader.commands() {
            let args: Vec<&[u8]> = args.collect();
            let command = table::by_name(args[0])?;
            let command = if command.children.is_empty() { command } else { command.subcommand(args.get(1)?)? };
            let mut named = Vec::new();
            command.spec.for_each_key(&args, |at, _| named.push(args[at].to_vec()));
            if named.is_empty() && command.spec.name != "select" {
                return None;
            }
            keys.extend(named);
        }
    }
    Some(())
}
