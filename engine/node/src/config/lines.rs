//! The text of a config or ACL file, however an editor saved it.

use std::borrow::Cow;

use super::Known;

/// Starts a line that only a server with its setting applies. To Redis and to earlier releases it is a comment.
const IF_KNOWN: &[u8] = b"#if-known ";

/// The bytes without a byte-order mark, and from UTF-16 if that is what they are. Any other bytes stay as they are.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, [u8]>, &'static str> {
    let (units, from_bytes): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, units @ ..] => (units, u16::from_le_bytes),
        [0xfe, 0xff, units @ ..] => (units, u16::from_be_bytes),
        [1..=255, 0, ..] => (bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => (bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, text @ ..] | text => return Ok(text.into()),
    };
    let (pairs, odd) = units.as_chunks();
    let text: Option<String> = char::decode_utf16(pairs.iter().copied().map(from_bytes)).map(Result::ok).collect();
    let text = text.filter(|text| odd.is_empty() && !text.contains('\0'));
    text.map(|text| text.into_bytes().into()).ok_or("it is neither UTF-8 nor UTF-16; save it as UTF-8")
}

/// Lines end in LF or CRLF, or in CR if the text has no LF.
pub fn split(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.split_inclusive(move |byte| *byte == end).map(<[u8]>::trim_ascii_end)
}

type Numbered = Vec<(usize, Vec<u8>)>;

/// The lines that are neither blank nor comments, with their numbers.
pub fn meaningful(bytes: &[u8]) -> Result<Numbered, &'static str> {
    numbered(bytes, |line| line)
}

/// The same for a config file, with the `#if-known` lines that this server knows.
pub fn of_config(bytes: &[u8]) -> Result<Numbered, &'static str> {
    let is_known = |rest: &&[u8]| rest.split(u8::is_ascii_whitespace).next().and_then(Known::find).is_some();
    numbered(bytes, |line| line.strip_prefix(IF_KNOWN).map(<[u8]>::trim_ascii_start).filter(is_known).unwrap_or(line))
}

fn numbered(bytes: &[u8], uncomment: impl Fn(&[u8]) -> &[u8]) -> Result<Numbered, &'static str> {
    let text = decode(bytes)?;
    let lines = (1..).zip(split(&text).map(|line| uncomment(line.trim_ascii_start())));
    Ok(lines
        .filter(|(_, line)| !matches!(line, [] | [b'#', ..] | [0x1a]))
        .map(|(number, line)| (number, line.to_vec()))
        .collect())
}
