//! The kinds of value that the settings of persistence have.

use redoubt_base::number::parse_i64;
use redoubt_commands::args::Arg;

use super::codec::{Codec, OneOf, Parsed, split};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fsync {
    #[default]
    EverySecond,
    Always,
    Never,
}

pub const FSYNCS: OneOf<Fsync> =
    OneOf(&[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::Never)]);

/// The value says whether the versions after the known ones are tried too.
pub const VERSION_CHECKS: OneOf<bool> = OneOf(&[("strict", false), ("relaxed", true)]);

/// Whose payloads Redis checks in full. This server checks everyone's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Sanitize {
    #[default]
    All,
    Clients,
    None,
}

pub const SANITIZE: OneOf<Sanitize> =
    OneOf(&[("yes", Sanitize::All), ("clients", Sanitize::Clients), ("no", Sanitize::None)]);

/// Save once this long has passed since the last save, if there have been this many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: i64,
    pub changes: u64,
}

pub struct SaveRules;

impl Codec<Vec<SaveRule>> for SaveRules {
    const IS_LIST: bool = true;
    const FORM: Option<&str> = Some("pairs of seconds and changes, as in 300 100");

    fn parse(&self, text: &[u8], _: &Vec<SaveRule>) -> Parsed<Vec<SaveRule>> {
        let rule = |pair: &[Vec<u8>]| {
            let [seconds, changes] = pair else { return None };
            Some(SaveRule {
                seconds: parse_i64(seconds).filter(|seconds| *seconds > 0)?,
                changes: parse_i64(changes)?.try_into().ok()?,
            })
        };
        let words = Some(split(text)?).filter(|words| words != &[b""]).unwrap_or_default();
        words.chunks(2).map(rule).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, value: &Vec<SaveRule>) -> Vec<u8> {
        value.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)).collect::<Vec<_>>().join(" ").into()
    }
}

/// A name within `dir`.
pub struct FileName;

impl Codec<String> for FileName {
    const FORM: Option<&str> = Some("a name within dir, in quotes if it has spaces");

    fn parse(&self, text: &[u8], _: &String) -> Parsed<String> {
        let name = str::from_utf8(text)
            .ok()
            .filter(|name| !name.contains(['/', '\\', '\0']) && !matches!(*name, "" | "." | ".."));
        name.map(String::from).ok_or_else(|| "it can't be a path or empty, just a filename".into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

pub struct FileNameOrNone;

impl Codec<String> for FileNameOrNone {
    const FORM: Option<&str> = FileName::FORM;

    fn parse(&self, text: &[u8], current: &String) -> Parsed<String> {
        if text.is_empty() {
            return Ok(String::new());
        }
        FileName.parse(text, current).map_err(|_| "it can't be a path, just a filename".into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        FileName.show(value)
    }
}

bitflags::bitflags! {
    /// The options of SHUTDOWN.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Shutdown: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl Shutdown {
    pub(crate) fn parse(words: &[impl AsRef<[u8]>]) -> Option<Self> {
        let flag = |word: &[u8]| Self::all().iter_names().find(|(name, _)| word.is(name)).map(|(_, flag)| flag);
        let flags: Self = words.iter().map(|word| flag(word.as_ref())).collect::<Option<_>>()?;
        (!flags.contains(Self::SAVE | Self::NOSAVE)).then_some(flags)
    }
}

pub struct ShutdownOptions;

impl Codec<Shutdown> for ShutdownOptions {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Shutdown) -> Parsed<Shutdown> {
        let mut words = split(text)?;
        if words.iter().any(|word| word.is("safe") || word.is("failover")) {
            return Err(super::codec::unsupported("Valkey's options safe and failover"));
        }
        let has_words = !words.is_empty();
        words.retain(|word| !word.is("default"));
        Shutdown::parse(&words)
            .filter(|_| has_words)
            .ok_or_else(|| "argument(s) must be among the following: default, save or nosave, now, force".into())
    }

    fn show(&self, value: &Shutdown) -> Vec<u8> {
        let names: Vec<_> = value.iter_names().map(|(name, _)| name.to_lowercase()).collect();
        if names.is_empty() { "default".into() } else { names.join(" ").into() }
    }
}
