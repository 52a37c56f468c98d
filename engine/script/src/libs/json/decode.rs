//! `cjson.decode`.

use super::{Setting, Settings, number};
use crate::{
    arguments::until_nul,
    limits::MAX_NESTING,
    lua::{Buffer, Lua, Native, Throw},
};

pub fn decode(lua: Lua) -> Native {
    lua.require(lua.top() == 1, 1, "expected 1 argument")?;
    let text = lua.bytes_argument(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(lua.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    let settings = Settings::current(lua);
    let mut decoder = Decoder { lua, settings, text: until_nul(text), at: 0, token_start: 0, unescaped: lua.buffer() };
    let first = decoder.token()?;
    decoder.value(first, 0)?;
    match decoder.token()? {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", other)),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Punctuation(u8),
    /// Already pushed. It carries the name that messages give it.
    Scalar(&'static str),
    /// Already pushed.
    String,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    lua: Lua<'a>,
    settings: Settings,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or went wrong.
    token_start: usize,
    unescaped: Buffer<'a>,
}

impl Decoder<'_> {
    fn unexpected(&self, expected: &str, token: Token) -> Throw {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::End => "T_END",
            Token::Scalar(name) | Token::Invalid(name) => name,
        };
        self.lua.error(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    /// Leaves the value that starts with `token` on the stack.
    fn value(&mut self, token: Token, depth: usize) -> Result<(), Throw> {
        self.lua.reserve(0)?;
        match token {
            Token::Scalar(_) | Token::String => Ok(()),
            Token::Punctuation(b'{') => self.object(depth + 1),
            Token::Punctuation(b'[') => self.array(depth + 1),
            other => Err(self.unexpected("value", other)),
        }
    }

    /// Pushes the table for a container, and returns the first token inside it.
    fn open(&mut self, depth: usize) -> Result<Token, Throw> {
        if depth > MAX_NESTING.min(self.settings.get(Setting::DecodeDepth) as usize) || !self.lua.grow(5) {
            let message = format!("Found too many nested data structures ({depth}) at character {}", self.at);
            return Err(self.lua.error(message));
        }
        self.lua.push_table(0, 0);
        self.token()
    }

    fn object(&mut self, depth: usize) -> Result<(), Throw> {
        let mut token = self.open(depth)?;
        if token == Token::Punctuation(b'}') {
            return Ok(());
        }
        let mut count = 0;
        loop {
            if token != Token::String {
                return Err(self.unexpected("object key string", token));
            }
            token = self.token()?;
            if token != Token::Punctuation(b':') {
                return Err(self.unexpected("colon", token));
            }
            token = self.token()?;
            self.value(token, depth)?;
            self.lua.reserve_field(count)?;
            count += 1;
            self.lua.set(-3);
            token = match self.token()? {
                Token::Punctuation(b'}') => return Ok(()),
                Token::Punctuation(b',') => self.token()?,
                other => return Err(self.unexpected("comma or object end", other)),
            };
        }
    }

    fn array(&mut self, depth: usize) -> Result<(), Throw> {
        let mut token = self.open(depth)?;
        if token == Token::Punctuation(b']') {
            return Ok(());
        }
        let mut length = 0;
        loop {
            self.value(token, depth)?;
            self.lua.reserve_item(length as usize)?;
            length += 1;
            self.lua.set_item(-2, length);
            token = match self.token()? {
                Token::Punctuation(b']') => return Ok(()),
                Token::Punctuation(b',') => self.token()?,
                other => return Err(self.unexpected("comma or array end", other)),
            };
        }
    }

    fn token(&mut self) -> Result<Token, Throw> {
        self.at += self.text[self.at..].iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r')).count();
        self.token_start = self.at;
        let rest = &self.text[self.at..];
        let (token, length) = match rest {
            [] => return Ok(Token::End),
            [b'"', ..] => return self.string(),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Punctuation(*mark), 1),
            [b't', b'r', b'u', b'e', ..] | [b'f', b'a', b'l', b's', b'e', ..] => {
                self.lua.push_bool(rest[0] == b't');
                (Token::Scalar("T_BOOLEAN"), if rest[0] == b't' { 4 } else { 5 })
            }
            [b'n', b'u', b'l', b'l', ..] => {
                self.lua.push_null();
                (Token::Scalar("T_NULL"), 4)
            }
            _ => self.number(rest),
        };
        self.at += length;
        Ok(token)
    }

    /// JSON has no plus sign, leading zero, hexadecimal, infinity or NaN; a setting lets them in.
    fn number(&self, text: &[u8]) -> (Token, usize) {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let is_extension = text[0] == b'+'
            || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
            || number::starts_with(unsigned, "inf")
            || number::starts_with(unsigned, "nan");
        let is_allowed = !is_extension || self.settings.get(Setting::DecodeInvalid) != 0;
        if !(matches!(text[0], b'-' | b'0'..=b'9') || is_extension && is_allowed) {
            return (Token::Invalid("invalid token"), 0);
        }
        let Some((value, length)) = number::read(text).filter(|_| is_allowed) else {
            return (Token::Invalid("invalid number"), 0);
        };
        self.lua.push_number(value);
        (Token::Scalar("T_NUMBER"), length)
    }

    fn string(&mut self) -> Result<Token, Throw> {
        self.at += 1;
        self.unescaped.truncate(0);
        let fault = loop {
            let rest = &self.text[self.at..];
            let Some(plain) = memchr::memchr2(b'"', b'\\', rest) else {
                self.at = self.text.len();
                break "unexpected end of string";
            };
            self.at += plain;
            if rest[plain] == b'"' && self.unescaped.is_empty() {
                self.at += 1;
                self.lua.try_push_bytes(&rest[..plain])?;
                return Ok(Token::String);
            }
            self.unescaped.extend(&rest[..plain])?;
            let byte = match rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    self.lua.try_push_bytes(&self.unescaped)?;
                    return Ok(Token::String);
                }
                [_, b'u', ..] => {
                    let Some((character, length)) = unicode_escape(&rest[plain..]) else {
                        break "invalid unicode escape code";
                    };
                    self.unescaped.extend(character.encode_utf8(&mut [0; 4]).as_bytes())?;
                    self.at += length;
                    continue;
                }
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => byte,
                [_, b'b', ..] => 0x08,
                [_, b't', ..] => b'\t',
                [_, b'n', ..] => b'\n',
                [_, b'f', ..] => 0x0c,
                [_, b'r', ..] => b'\r',
                _ => break "invalid escape code",
            };
            self.unescaped.push(byte)?;
            self.at += 2;
        };
        self.token_start = self.at;
        Ok(Token::Invalid(fault))
    }
}

/// The character of one `\uXXXX`, or of a surrogate pair of them, and the bytes it takes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0u16, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([Some(unit(0)?), unit(6)].into_iter().flatten()).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}
