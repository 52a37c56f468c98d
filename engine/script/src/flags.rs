//! What a script or function declares about itself, and the `#!` line that carries it.

use redoubt_base::words;

use crate::{arguments::until_nul, error::Error};

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
    pub struct Flags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(Flags, &str); 5] = [
    (Flags::NO_WRITES, "no-writes"),
    (Flags::ALLOW_OOM, "allow-oom"),
    (Flags::ALLOW_STALE, "allow-stale"),
    (Flags::NO_CLUSTER, "no-cluster"),
    (Flags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl Flags {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        NAMES.iter().find(|(_, known)| known.as_bytes() == name).map(|&(flag, _)| flag)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter(move |&(flag, _)| self.contains(flag)).map(|(_, name)| name)
    }

    /// The flags in a script's `#!` line, or `None` if it has no such line.
    pub fn declared_by(script: &[u8]) -> Result<Option<Self>, Error> {
        Ok(split_script(script)?.0)
    }
}

/// The first line and the rest. The rest keeps the line break, so that errors have the right line numbers.
pub fn split_first_line(source: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b'\n', until_nul(source)).map(|end| source.split_at(end))
}

/// A script's flags, if it has a `#!` line, and its Lua code.
pub fn split_script(script: &[u8]) -> Result<(Option<Flags>, &[u8]), Error> {
    if !script.starts_with(b"#!") {
        return Ok((None, script));
    }
    let (line, code) = split_first_line(script).ok_or_else(|| Error::new("Invalid script shebang"))?;
    let words = words::split(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or_else(|| Error::new("Invalid engine in script shebang"))?;
    if engine != b"#!lua" {
        return Err(Error::quoting("Unexpected engine in script shebang: ", engine, ""));
    }
    let mut flags = Flags::empty();
    for option in options {
        let names = option.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| Error::quoting("Unknown lua shebang option: ", option, ""))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            flags |=
                Flags::named(name).ok_or_else(|| Error::quoting("Unexpected flag in script shebang: ", name, ""))?;
        }
    }
    Ok((Some(flags), code))
}
