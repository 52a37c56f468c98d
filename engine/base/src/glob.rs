//! The glob patterns of KEYS, SCAN, PSUBSCRIBE and ACL: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.

/// Whether `pattern` matches all of `text`. It takes at most `pattern.len() * text.len()` steps and no stack.
/// As in Redis, not even a star matches the empty text.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte)
}

/// As [`matches`], but a lone star selects even the empty name, as in KEYS and SCAN.
pub fn selects(pattern: &[u8], name: &[u8]) -> bool {
    pattern == b"*" || matches(pattern, name)
}

/// As [`matches`], ignoring ASCII case.
pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte.to_ascii_lowercase())
}

fn matches_with(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    if text.is_empty() {
        return pattern.is_empty();
    }
    // Only the latest star needs retrying: whatever an earlier one could swallow, it can swallow too.
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            retry = Some((rest, later));
        } else if let Some(rest) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, resume)) = retry {
            (pattern, text) = (after_star, resume);
            retry = resume.get(1..).map(|next| (after_star, next));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// What is left of `pattern` if its first element accepts `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (accepted, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    };
    accepted.then_some(rest)
}

/// A class with no closing bracket runs to the end of the pattern.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (first, last, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (*literal, *literal, rest),
            [from, b'-', to, rest @ ..] => (*from.min(to), *from.max(to), rest),
            [literal, rest @ ..] => (*literal, *literal, rest),
        };
        found |= (fold(first)..=fold(last)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_glob_rules() {
        for (pattern, text, expected) in [
            ("*", "", false),
            ("", "", true),
            ("", "a", false),
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "heeello", true),
            ("*a*b", "xaxbxb", true),
            ("*a*b", "xaxbx", false),
            ("*ab", "aab", true),
            ("a*", "a", true),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
            ("[]a", "a", false),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a\\", "a\\", true),
            ("A", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(selects(b"*", b""));
        assert!(matches_ignoring_case(b"MAX[A-Z]*", b"maxmemory"));
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(("a*".repeat(200) + "b").as_bytes(), &[b'a'; 2000]));
    }
}
