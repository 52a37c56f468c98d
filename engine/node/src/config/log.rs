//! The kinds of value that the settings of the log have.

use super::codec::OneOf;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum LogFormat {
    #[default]
    Legacy,
    Logfmt,
    Json,
}

pub const LOG_FORMATS: OneOf<LogFormat> =
    OneOf(&[("legacy", LogFormat::Legacy), ("logfmt", LogFormat::Logfmt), ("json", LogFormat::Json)]);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum TimestampFormat {
    #[default]
    Legacy,
    Iso8601,
    Milliseconds,
}

pub const TIMESTAMP_FORMATS: OneOf<TimestampFormat> = OneOf(&[
    ("legacy", TimestampFormat::Legacy),
    ("iso8601", TimestampFormat::Iso8601),
    ("milliseconds", TimestampFormat::Milliseconds),
]);

/// With their numbers in RFC 5424.
pub const SYSLOG_FACILITIES: OneOf<u8> = OneOf(&[
    ("user", 1),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
]);
