//! Lines of words with quotes and escapes, as in redis.conf and inline commands.

use std::fmt::Write;

/// Splits at white space, honouring `"double"` quotes with C escapes and `'single'` quotes. Gives `None` when a quote
/// is left open, or is closed in the middle of a word.
pub fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut words = Vec::new();
    loop {
        line = &line[line.iter().take_while(|&&byte| is_space(byte)).count()..];
        if line.is_empty() {
            return Some(words);
        }
        let bare = line.iter().take_while(|byte| !b" \t\r\n\"'".contains(byte)).count();
        let mut word = line[..bare].to_vec();
        line = &line[bare..];
        if let [quote @ (b'"' | b'\''), rest @ ..] = line {
            line = read_quoted(*quote, rest, &mut word)?;
            if line.first().is_some_and(|&byte| !is_space(byte)) {
                return None;
            }
        }
        words.push(word);
    }
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Appends the quoted text to `word`, and returns what follows the closing quote.
fn read_quoted<'a>(quote: u8, mut line: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (quote, line) {
            (_, []) => return None,
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex(*high)? << 4 | hex(*low)?, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => {
                (ESCAPES.iter().find(|escape| escape.0 == *letter).map_or(*letter, |escape| escape.1), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) if *byte == quote => return Some(rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        line = rest;
    }
}

/// The letter after a backslash, and the byte that it stands for.
const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 7), (b'b', 8), (b'"', b'"'), (b'\\', b'\\')];

/// `word` in double quotes and printable ASCII, such that [`split`] reads it back whatever it holds.
pub fn quote(word: &[u8]) -> String {
    format!("\"{}\"", escape(word))
}

/// What [`quote`] puts between its quotes.
pub fn escape(word: &[u8]) -> String {
    let mut text = String::new();
    for &byte in word {
        if let Some(&(letter, _)) = ESCAPES.iter().find(|escape| escape.1 == byte) {
            text.extend(['\\', letter.into()]);
        } else if (b' '..=b'~').contains(&byte) {
            text.push(byte.into());
        } else {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// In lower case.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(line: &str, expected: Option<&[&str]>) {
        let expected = expected.map(|words| words.iter().map(|word| word.as_bytes().to_vec()).collect::<Vec<_>>());
        assert_eq!(split(line.as_bytes()), expected, "{line}");
    }

    #[test]
    fn splits_and_unquotes() {
        check("  set\tk  v \r\n", Some(&["set", "k", "v"]));
        check(r#"a "" 'b c' d"e f""#, Some(&["a", "", "b c", "de f"]));
        check(r#""\x41\n\q\"" 'it\'s\n'"#, Some(&["A\nq\"", "it's\\n"]));
        check("\"open", None);
        check("\"a\"b", None);
    }

    #[test]
    fn every_byte_survives_quoting() {
        let word: Vec<u8> = (0..=255).collect();
        assert_eq!(split(quote(&word).as_bytes()), Some(vec![word]));
    }
}
