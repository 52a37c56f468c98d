//! Numbers as Redis reads and writes them.

use std::io::Write;

use rustc_apfloat::{Float, Round, ieee::Double};

/// Reads the canonical form only (no `+`, spaces, leading zeros or `-0`), so the number prints back as `text`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'-', b'0', ..] => None,
        [b'-', digits @ ..] => 0i64.checked_sub_unsigned(parse_canonical_u64(digits)?),
        digits => parse_canonical_u64(digits)?.try_into().ok(),
    }
}

#[inline]
fn parse_canonical_u64(digits: &[u8]) -> Option<u64> {
    if let [b'0', _, ..] = digits { None } else { parse_u64(digits) }
}

/// Reads decimal digits, leading zeros included.
#[inline]
pub fn parse_u64(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |sum, byte| {
        let digit = byte.checked_sub(b'0').filter(|digit| *digit < 10)?;
        sum.checked_mul(10)?.checked_add(digit.into())
    })
}

/// Reads a decimal or hexadecimal float, or an infinity. Refuses NaN, spaces, and what overflows or rounds to zero.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let value = parse_f64_saturating(text)?;
    let out_of_range = (value.is_infinite() || value == 0.0) && has_significant_digit(text);
    (!out_of_range).then_some(value)
}

/// As [`parse_f64`], but what is out of range becomes an infinity or zero.
pub fn parse_f64_saturating(text: &[u8]) -> Option<f64> {
    let text = std::str::from_utf8(text).ok()?;
    let value = text.parse().ok().or_else(|| Some(f64::from_bits(parse_hex::<Double>(text)?.to_bits() as u64)))?;
    (!value.is_nan()).then_some(value)
}

/// Applies `parse` as Redis applies C's `strtod` where it checks little: leading spaces pass, and no text is zero.
pub fn strtod(text: &[u8], parse: fn(&[u8]) -> Option<f64>) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse(text.trim_ascii_start()) }
}

/// Whether a valid float's text has a digit other than zero before its exponent.
pub(crate) fn has_significant_digit(text: &[u8]) -> bool {
    let hex = text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'x'));
    let (exponent_mark, radix) = if hex { (b'p', 16) } else { (b'e', 10) };
    let mut digits = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(&exponent_mark));
    digits.any(|&byte| char::from(byte).to_digit(radix).is_some_and(|digit| digit > 0))
}

/// Reads C's `0x1.8p3`, whose exponent is optional.
pub(crate) fn parse_hex<F: Float>(text: &str) -> Option<F> {
    const MAX_BYTES: usize = 128;
    if text.len() > MAX_BYTES {
        return None;
    }
    let text = text.to_ascii_lowercase();
    let (mantissa, exponent) = text.split_once('p').unwrap_or((&text, "0"));
    let digits = mantissa.strip_prefix(['+', '-']).unwrap_or(mantissa).strip_prefix("0x")?.replacen('.', "", 1);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return None;
    }
    let exponent = exponent.parse::<i64>().ok()?.clamp(-20_000, 20_000);
    Some(F::from_str_r(&format!("{mantissa}p{exponent}"), Round::NearestTiesToEven).ok()?.value)
}

/// A number's text, held on the stack.
#[derive(Clone, Copy)]
pub struct NumberText {
    bytes: [u8; 31],
    len: u8,
}

impl NumberText {
    const EMPTY: Self = Self { bytes: [0; 31], len: 0 };

    #[inline]
    fn with(mut self, part: &[u8]) -> Self {
        self.bytes[self.len.into()..][..part.len()].copy_from_slice(part);
        self.len += part.len() as u8;
        self
    }

    fn with_zeros(self, count: i32) -> Self {
        (0..count).fold(self, |text, _| text.with(b"0"))
    }
}

impl std::ops::Deref for NumberText {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// An integer of up to 64 bits in decimal.
#[inline]
pub fn format_int(value: impl itoa::Integer) -> NumberText {
    NumberText::EMPTY.with(itoa::Buffer::new().format(value).as_bytes())
}

/// The shortest text that reads back as `value`, laid out as Redis 7.2 lays out scores.
pub fn format_f64(value: f64) -> NumberText {
    lay_out(value, (1u64 << 62) as f64)
}

/// As [`format_f64`], but whole numbers get no more digits than others do, and may have an exponent.
pub fn format_f64_tersely(value: f64) -> NumberText {
    lay_out(value, 0.0)
}

fn lay_out(value: f64, max_printed_in_full: f64) -> NumberText {
    if value.is_nan() {
        return NumberText::EMPTY.with(b"nan");
    }
    let text = NumberText::EMPTY.with(if value.is_sign_negative() { b"-" } else { b"" });
    let value = value.abs();
    if value.is_infinite() {
        return text.with(b"inf");
    }
    if value <= max_printed_in_full && value as u64 as f64 == value {
        return text.with(&format_int(value as u64));
    }
    let (digits, exponent) = shortest_digits(value);
    let count = digits.len() as i32;
    let decimals = count - 1 - exponent;
    if (-7..=0).contains(&decimals) {
        text.with(&digits).with_zeros(-decimals)
    } else if decimals < 0 || (decimals >= 7 && exponent.abs() >= 4) {
        let point: &[u8] = if count > 1 { b"." } else { b"" };
        let mark = if exponent < 0 { b"e-" } else { b"e+" };
        text.with(&digits[..1]).with(point).with(&digits[1..]).with(mark).with(&format_int(exponent.abs()))
    } else if exponent < 0 {
        text.with(b"0.").with_zeros(-exponent - 1).with(&digits)
    } else {
        let (whole, fraction) = digits.split_at(exponent as usize + 1);
        text.with(whole).with(b".").with(fraction)
    }
}

/// As C's `%.17g` prints `value`.
pub fn format_f64_17g(value: f64) -> NumberText {
    let trimmed = |text: &str| {
        let digits = if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text };
        NumberText::EMPTY.with(digits.as_bytes())
    };
    let scientific = format!("{value:.16e}");
    let Some((digits, exponent)) = scientific.split_once('e') else { return format_f64(value) };
    match exponent.parse::<i32>().unwrap_or(0) {
        exponent @ -4..17 => trimmed(&format!("{value:.0$}", (16 - exponent) as usize)),
        exponent => trimmed(digits).with(format!("e{exponent:+03}").as_bytes()),
    }
}

/// The significant digits of a positive, finite `value`, and the power of ten of the first.
fn shortest_digits(value: f64) -> (NumberText, i32) {
    let mut cursor = std::io::Cursor::new([0u8; 32]);
    write!(cursor, "{value:e}").expect("a double's scientific form fits in 32 bytes");
    let scientific = &cursor.get_ref()[..cursor.position() as usize];
    let mark = scientific.iter().position(|&byte| byte == b'e').expect("the scientific form has an exponent");
    let digits = NumberText::EMPTY.with(&scientific[..1]).with(scientific.get(2..mark).unwrap_or_default());
    (digits, parse_i64(&scientific[mark + 1..]).unwrap_or(0) as i32)
}

/// Reads a size as redis.conf writes it: `100`, `1k` (1000), `1kb` (1024), and likewise `m` and `g`, in any case.
pub fn parse_memory(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let scale: u64 = match unit.to_ascii_lowercase().as_slice() {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    parse_u64(digits)?.checked_mul(scale)
}

/// As INFO shows sizes, such as `2.50K`.
pub fn format_memory(bytes: usize) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(5);
    let (amount, unit) = (bytes as f64 / 1024f64.powi(power as i32), ["B", "K", "M", "G", "T", "P"][power as usize]);
    format!("{amount:.*}{unit}", if power == 0 { 0 } else { 2 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_must_be_canonical() {
        for value in [0, 7, -1, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(&format_int(value)), Some(value));
        }
        for text in ["", "-", "-0", "01", "+1", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_read_as_in_c() {
        for (text, value) in [("1.5", 1.5), (".5", 0.5), ("+1e3", 1e3), ("-INF", f64::NEG_INFINITY), ("0x1.8p1", 3.0)] {
            assert_eq!(parse_f64(text.as_bytes()), Some(value), "{text}");
        }
        assert_eq!(parse_f64(b"0e5"), Some(0.0));
        for text in ["", " 1", "1 ", "nan", "1e999", "1e-999", "0x", "0x.p1", "0x1p99999999999", "1e", "1\0"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_print_as_in_redis() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (-3.0, "-3"),
            (0.1, "0.1"),
            (1234.5, "1234.5"),
            (0.000001, "0.000001"),
            (1e-7, "1e-7"),
            (0.00012345, "1.2345e-4"),
            (1e18, "1000000000000000000"),
            (1e19, "1e+19"),
            (1.2345678901234567e22, "12345678901234568000000"),
            (12345.1234567, "1.23451234567e+4"),
            (f64::MIN, "-1.7976931348623157e+308"),
            (f64::INFINITY, "inf"),
        ] {
            assert_eq!(String::from_utf8_lossy(&format_f64(value)), text);
        }
    }

    #[test]
    fn floats_print_with_17_digits_as_in_c() {
        for (value, text) in [
            (1.1, "1.1000000000000001"),
            (-100.0, "-100"),
            (0.0, "0"),
            (1e16, "10000000000000000"),
            (1e17, "1e+17"),
            (1e-5, "1.0000000000000001e-05"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(String::from_utf8_lossy(&format_f64_17g(value)), text);
        }
    }

    #[test]
    fn sizes_take_units() {
        for (text, size) in [("1k", Some(1000)), ("2MB", Some(2 << 20)), ("mb", None), ("-1", None), ("1t", None)] {
            assert_eq!(parse_memory(text.as_bytes()), size, "{text}");
        }
    }
}
