//! Slips of typing that would otherwise be reported as some other mistake, or pass as part of a value.

pub const TRAILING_COMMENT: &str = "a comment needs a line of its own";
pub const CURLY_QUOTES: &str = "it has curly quotes, which count as letters; use straight ones";
const MAY_BE_COMMENT: &str = "if the # starts a comment, that needs a line of its own";
const ODD_SPACE: &str = "it has a no-break space, or another that is not ASCII";

/// Whether the words after a directive's name end in `# some words`. The first may be a password, whatever it is.
pub fn has_comment(args: &[Vec<u8>]) -> bool {
    matches!(args, [_, middle @ .., _] if middle.iter().any(|word| word == b"#"))
}

/// Whether a word, or what follows the sign of an ACL rule, opens with a curly quote.
pub fn opens_with_curly_quote(word: &[u8]) -> bool {
    let text = String::from_utf8_lossy(word);
    text.trim_start_matches(['>', '~', '&', '(']).starts_with(['“', '”', '„', '‘', '’', '«'])
}

/// What to add to a refusal of a line with these words.
pub fn hint<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> String {
    words.into_iter().find_map(slip).map(|slip| format!("; {slip}")).unwrap_or_default()
}

fn slip(word: &[u8]) -> Option<&'static str> {
    // In an ACL rule, # starts the digest of a password.
    let may_be_digest = |rest: &[u8]| rest.len() >= 32 && rest.iter().all(u8::is_ascii_alphanumeric);
    if word.strip_prefix(b"#").is_some_and(|rest| !may_be_digest(rest)) {
        Some(MAY_BE_COMMENT)
    } else if opens_with_curly_quote(word) {
        Some(CURLY_QUOTES)
    } else if String::from_utf8_lossy(word).contains(|letter: char| letter.is_whitespace() && !letter.is_ascii()) {
        Some(ODD_SPACE)
    } else {
        None
    }
}
