//! The small values that sentinels exchange, and reading them from text that nobody has checked.

use std::{
    fmt::{self, Display},
    net::IpAddr,
};

use redoubt_base::{Millis, number::parse_i64};
use redoubt_resp::Frame;

/// A time so early that every period has passed since.
pub const LONG_AGO: Millis = i64::MIN / 4;
/// The longest period, which keeps sums of periods far from overflowing. It is over 30 years.
pub const MAX_PERIOD: Millis = 1 << 40;
pub const MAX_TERM: u64 = i64::MAX as u64;
const MAX_HOST_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub(crate) fn new(host: &[u8], port: &[u8]) -> Result<Self, &'static str> {
        let port = number(port, 1, 65535).ok_or("Invalid port number.")? as u16;
        Ok(Self { host: self::host(host).ok_or("Invalid IP address or hostname specified")?, port })
    }

    /// Reads `host:port`.
    pub(crate) fn parse(name: &[u8]) -> Option<Self> {
        let colon = name.iter().rposition(|byte| *byte == b':')?;
        Self::new(&name[..colon], &name[colon + 1..]).ok()
    }

    pub(crate) fn is_ip(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok()
    }
}

impl Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

/// A classic master's configuration epoch is a term with no turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub turn: u64,
}

impl Epoch {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let dot = text.iter().position(|byte| *byte == b'.')?;
        Some(Self { term: term(&text[..dot])?, turn: term(&text[dot + 1..])? })
    }
}

impl Display for Epoch {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}.{}", self.term, self.turn)
    }
}

pub fn number(text: &[u8], least: i64, most: i64) -> Option<i64> {
    parse_i64(text).filter(|number| (least..=most).contains(number))
}

pub fn term(text: &[u8]) -> Option<u64> {
    number(text, 0, i64::MAX).map(|term| term as u64)
}

pub fn host(text: &[u8]) -> Option<String> {
    let is_fit = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
    ((1..=MAX_HOST_BYTES).contains(&text.len()) && text.iter().all(is_fit)).then(|| lossy(text))
}

/// A run id or a sentinel's id.
pub fn id(text: &[u8]) -> Option<String> {
    (text.len() == 40 && text.iter().all(|byte| byte.is_ascii_graphic() && *byte != b',')).then(|| lossy(text))
}

pub fn lossy(text: &[u8]) -> String {
    String::from_utf8_lossy(text).into_owned()
}

pub fn spaced<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

/// The text of a field in a reply made of pairs, or nothing if it has none.
pub fn field<'a>(pairs: &'a Frame, name: &str) -> &'a [u8] {
    let pair = pairs.items().as_chunks::<2>().0.iter().find(|[key, _]| key.text() == Some(name.as_bytes()));
    pair.and_then(|[_, value]| value.text()).unwrap_or_default()
}
