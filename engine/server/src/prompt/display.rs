//! Replies as redis-cli prints them.

use redoubt_base::words;
use redoubt_resp::Frame;

/// For scripts: bare values, one to a line.
pub fn raw(reply: &Frame) -> Vec<u8> {
    match reply {
        Frame::Error(text) => [text, &b"\n"[..]].concat(),
        Frame::Int(number) => number.to_string().into(),
        Frame::Boolean(value) => format!("({value})").into(),
        Frame::Map(items) => items
            .chunks(2)
            .map(|pair| pair.iter().map(raw).collect::<Vec<_>>().join(&b' '))
            .collect::<Vec<_>>()
            .join(&b'\n'),
        Frame::Attributed(items) => items.last().map(raw).unwrap_or_default(),
        _ => reply.text().map_or_else(|| reply.items().iter().map(raw).collect::<Vec<_>>().join(&b'\n'), Vec::from),
    }
}

/// For people. Lines after the first start with `indent` spaces.
pub fn described(reply: &Frame, indent: usize) -> String {
    let lossy = String::from_utf8_lossy;
    let (kind, mark, width) = match reply {
        Frame::Simple(_) | Frame::Verbatim(_) => return lossy(reply.text().unwrap_or_default()).into(),
        Frame::Error(text) => return format!("(error) {}", lossy(text)),
        Frame::Int(number) => return format!("(integer) {number}"),
        Frame::Bulk(bytes) => return words::quote(bytes),
        Frame::Null | Frame::NullArray => return "(nil)".into(),
        Frame::Double(text) => return format!("(double) {}", lossy(text)),
        Frame::BigNumber(text) => return format!("(big number) {}", lossy(text)),
        Frame::Boolean(value) => return format!("({value})"),
        Frame::Attributed(items) => return items.last().map(|reply| described(reply, indent)).unwrap_or_default(),
        Frame::Array(_) => ("array", ')', 1),
        Frame::Push(_) => ("push", ')', 1),
        Frame::Set(_) => ("set", '~', 1),
        Frame::Map(_) => ("hash", '#', 2),
    };
    let entries = reply.items().chunks(width);
    let digits = entries.len().to_string().len();
    let line = |(number, entry): (usize, &[Frame])| {
        let parts: Vec<_> = entry.iter().map(|part| described(part, indent + digits + 2)).collect();
        format!("{number:digits$}{mark} {}", parts.join(" => "))
    };
    let lines: Vec<_> = (1..).zip(entries).map(line).collect();
    if lines.is_empty() { format!("(empty {kind})") } else { lines.join(&format!("\n{:indent$}", "")) }
}
