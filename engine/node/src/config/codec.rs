//! The kinds of value that settings have, each with its text form and Redis's words for what is wrong with one.

use std::{ffi::OsStr, os::unix::ffi::OsStrExt, path::PathBuf};

use redoubt_base::{
    number::{parse_f64, parse_i64, parse_memory},
    words,
};
use redoubt_commands::{Error, args::Arg};

use crate::{
    Peer,
    notify::Notifications,
    session::{ClientClass, OutputLimit},
};

const TEXT_FORM: &str = "quotes around a value that has spaces";

pub type Parsed<T> = Result<T, String>;

pub trait Codec<T> {
    /// Whether the text is several words.
    const IS_LIST: bool = false;
    /// What to write, for where Redis's words, which CONFIG SET must give, leave that unsaid.
    const FORM: Option<&str> = None;

    fn parse(&self, text: &[u8], current: &T) -> Parsed<T>;

    fn show(&self, value: &T) -> Vec<u8>;
}

pub fn split(text: &[u8]) -> Parsed<Vec<Vec<u8>>> {
    words::split(text).ok_or_else(|| "unbalanced quotes".into())
}

fn within<T: TryFrom<i64>>(value: i64, min: i64, max: i64) -> Parsed<T> {
    let fitted = T::try_from(value).ok().filter(|_| (min..=max).contains(&value));
    fitted.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

fn size(text: &[u8]) -> Option<i64> {
    parse_memory(text)?.try_into().ok()
}

pub struct YesNo;

impl Codec<bool> for YesNo {
    fn parse(&self, text: &[u8], _: &bool) -> Parsed<bool> {
        if text.is("yes") || text.is("no") { Ok(text.is("yes")) } else { Err("argument must be 'yes' or 'no'".into()) }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

/// An integer from a least to a greatest.
pub struct Int(pub i64, pub i64);

impl<T: TryFrom<i64> + ToString> Codec<T> for Int {
    fn parse(&self, text: &[u8], _: &T) -> Parsed<T> {
        within(parse_i64(text).ok_or("argument couldn't be parsed into an integer")?, self.0, self.1)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A count that is pulled within its bounds when it is outside them.
pub struct Clamped(pub u16, pub u16);

impl Codec<u16> for Clamped {
    fn parse(&self, text: &[u8], _: &u16) -> Parsed<u16> {
        Ok(Int(0, i32::MAX.into()).parse(text, &0u32)?.clamp(self.0.into(), self.1.into()) as u16)
    }

    fn show(&self, value: &u16) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A positive count, of which no more than this takes effect.
pub struct Capped(pub usize);

impl Codec<usize> for Capped {
    fn parse(&self, text: &[u8], current: &usize) -> Parsed<usize> {
        Ok(Int(1, i32::MAX.into()).parse(text, current)?.min(self.0))
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A size with an optional unit, of at least this many bytes.
pub struct Bytes(pub i64);

impl Codec<usize> for Bytes {
    const FORM: Option<&str> = Some("a whole number with k, kb, m, mb, g, gb or no unit, and no space, as in 1536mb");

    fn parse(&self, text: &[u8], _: &usize) -> Parsed<usize> {
        within(size(text).ok_or("argument must be a memory value")?, self.0, i64::MAX)
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A size, or a percentage of another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Share {
    amount: usize,
    is_percent: bool,
}

impl Share {
    pub fn of(self, whole: usize) -> usize {
        if self.is_percent { (whole as u128 * self.amount as u128 / 100) as usize } else { self.amount }
    }
}

pub struct BytesOrPercent;

impl Codec<Share> for BytesOrPercent {
    const FORM: Option<&str> = Some("a size or a percentage, with no space, as in 100mb or 10%");

    fn parse(&self, text: &[u8], _: &Share) -> Parsed<Share> {
        let percent = text.strip_suffix(b"%");
        let amount = percent.map_or(size(text), parse_i64).and_then(|amount| usize::try_from(amount).ok());
        match (amount.ok_or("argument must be a memory or percent value")?, percent.is_some()) {
            (101.., true) => Err("percentage argument must be less or equal to 100".into()),
            (amount, is_percent) => Ok(Share { amount, is_percent }),
        }
    }

    fn show(&self, value: &Share) -> Vec<u8> {
        format!("{}{}", value.amount, if value.is_percent { "%" } else { "" }).into()
    }
}

/// File permissions.
pub struct Octal;

impl Codec<u32> for Octal {
    fn parse(&self, text: &[u8], _: &u32) -> Parsed<u32> {
        let mode = u32::from_str_radix(&String::from_utf8_lossy(text), 8).ok().filter(|mode| *mode <= 0o777);
        mode.ok_or_else(|| "argument must be an octal number between 0 and 777 inclusive".into())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

/// Any bytes.
pub struct Text;

impl Codec<Vec<u8>> for Text {
    const FORM: Option<&str> = Some(TEXT_FORM);

    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Parsed<Vec<u8>> {
        Ok(text.to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Codec<PathBuf> for Text {
    const FORM: Option<&str> = Some(TEXT_FORM);

    fn parse(&self, text: &[u8], _: &PathBuf) -> Parsed<PathBuf> {
        Ok(OsStr::from_bytes(text).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }
}

pub fn not_one_of(words: &[&str]) -> String {
    format!("argument(s) must be one of the following: {}", words.join(", "))
}

/// For a value that Redis or Valkey takes.
pub fn unsupported(feature: &str) -> String {
    format!("this server does not support {feature}")
}

/// One of some words, each standing for a value.
pub struct OneOf<T: 'static>(pub &'static [(&'static str, T)]);

impl<T: Copy + PartialEq> Codec<T> for OneOf<T> {
    fn parse(&self, text: &[u8], _: &T) -> Parsed<T> {
        let found = self.0.iter().find(|(name, _)| text.is(name)).map(|(_, value)| *value);
        found.ok_or_else(|| not_one_of(&self.0.iter().map(|(name, _)| *name).collect::<Vec<_>>()))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.iter().find(|(_, known)| known == value).map_or("", |(name, _)| name).into()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    #[default]
    Notice,
    Warning,
    Nothing,
}

pub const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

/// Who may use something that is dangerous.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Exposure {
    #[default]
    Nobody,
    Everybody,
    Local,
}

pub const EXPOSURES: OneOf<Exposure> =
    OneOf(&[("no", Exposure::Nobody), ("yes", Exposure::Everybody), ("local", Exposure::Local)]);

impl Exposure {
    pub(crate) fn admits(self, peer: &Peer) -> bool {
        self == Self::Everybody || (self == Self::Local && peer.is_local)
    }

    pub(crate) fn refusal(command: &str, setting: &str) -> Error {
        Error::new(format!(
            "ERR {command} command not allowed. If the {setting} option is set to \"local\", you can run it from a local \
             connection, otherwise you need to set this option in the configuration file, and then restart the server."
        ))
    }
}

/// Addresses to listen on.
pub struct Addresses;

impl Codec<Vec<String>> for Addresses {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<String>) -> Parsed<Vec<String>> {
        let addresses: Vec<_> = split(text)?.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect();
        if addresses.len() > 16 { Err("Too many bind addresses specified.".into()) } else { Ok(addresses) }
    }

    fn show(&self, value: &Vec<String>) -> Vec<u8> {
        value.join(" ").into()
    }
}

pub struct Percentiles;

impl Codec<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], _: &Vec<f64>) -> Parsed<Vec<f64>> {
        let percentile = |word: &Vec<u8>| match parse_f64(word) {
            Some(value @ 0.0..=100.0) => Ok(value),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into()),
            None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        split(text)?.iter().map(percentile).collect()
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        value.iter().map(f64::to_string).collect::<Vec<_>>().join(" ").into()
    }
}

pub struct EventClasses;

impl Codec<Notifications> for EventClasses {
    fn parse(&self, text: &[u8], _: &Notifications) -> Parsed<Notifications> {
        let missing_feature = |letter: &u8| match letter {
            b'o' => Some("events for overwritten keys (o)"),
            b'c' => Some("events for keys that change their type (c)"),
            b'a' => Some("events for arrays (a)"),
            b'S' | b'T' | b'I' | b'V' => Some("events that name a hash's fields (S, T, I and V)"),
            _ => None,
        };
        let ours: Vec<_> = text.iter().copied().filter(|letter| missing_feature(letter).is_none()).collect();
        let parsed = Notifications::parse(&ours).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        text.iter().find_map(missing_feature).map_or(Ok(parsed), |feature| Err(unsupported(feature)))
    }

    fn show(&self, value: &Notifications) -> Vec<u8> {
        value.letters()
    }
}

/// Limits for some classes of client. The others keep theirs.
pub struct OutputLimits;

impl Codec<[OutputLimit; 3]> for OutputLimits {
    const IS_LIST: bool = true;

    fn parse(&self, text: &[u8], current: &[OutputLimit; 3]) -> Parsed<[OutputLimit; 3]> {
        let mut limits = *current;
        for group in split(text)?.chunks(4) {
            let [class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = ClientClass::parse(class).and_then(|class| limits.get_mut(class as usize));
            let limit = limit.ok_or("Invalid client class specified in buffer limit configuration.")?;
            let (Some(hard), Some(soft), Some(Ok(soft_seconds))) =
                (size(hard), size(soft), parse_i64(seconds).map(u32::try_from))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            *limit = OutputLimit { hard_bytes: hard as usize, soft_bytes: soft as usize, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self, value: &[OutputLimit; 3]) -> Vec<u8> {
        let group = |(class, limit): (&str, &OutputLimit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
        };
        ["normal", "slave", "pubsub"].into_iter().zip(value).map(group).collect::<Vec<_>>().join(" ").into()
    }
}
