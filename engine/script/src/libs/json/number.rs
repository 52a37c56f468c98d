//! Numbers as C's `%g` writes them and `strtod` reads them, which is what cjson's users see.

use crate::lua::{Buffer, Throw};

/// Appends a finite number with at most `precision` significant digits, 1 to 14.
pub fn write(out: &mut Buffer, number: f64, precision: i32) -> Result<(), Throw> {
    let integer = number as i64;
    if (integer as f64).to_bits() == number.to_bits() && integer.unsigned_abs() < 10u64.pow(precision as u32) {
        return out.extend(itoa::Buffer::new().format(integer).as_bytes());
    }
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision).contains(&exponent) {
        out.extend(trim(&format!("{number:.*}", (precision - 1 - exponent) as usize)).as_bytes())
    } else {
        out.extend(format!("{}e{exponent:+03}", trim(mantissa)).as_bytes())
    }
}

fn trim(decimal: &str) -> &str {
    if decimal.contains('.') { decimal.trim_end_matches('0').trim_end_matches('.') } else { decimal }
}

/// The longest number that `text` starts with, and its length.
pub fn read(text: &[u8]) -> Option<(f64, usize)> {
    let sign = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let (magnitude, length) = read_unsigned(&text[sign..])?;
    Some((if text[0] == b'-' { -magnitude } else { magnitude }, sign + length))
}

fn read_unsigned(text: &[u8]) -> Option<(f64, usize)> {
    if starts_with(text, "0x")
        && let Some((number, length)) = read_hex(&text[2..])
    {
        return Some((number, 2 + length));
    }
    let Some(digits) = mantissa_length(text, u8::is_ascii_digit) else {
        let words = [("infinity", f64::INFINITY), ("inf", f64::INFINITY), ("nan", f64::NAN)];
        return words.into_iter().find(|(word, _)| starts_with(text, word)).map(|(word, value)| (value, word.len()));
    };
    let length = digits + exponent_length(&text[digits..], "e");
    Some((str::from_utf8(&text[..length]).ok()?.parse().ok()?, length))
}

fn read_hex(text: &[u8]) -> Option<(f64, usize)> {
    let digits = mantissa_length(text, u8::is_ascii_hexdigit)?;
    let length = digits + exponent_length(&text[digits..], "p");
    let values = text[..digits].iter().filter_map(|&digit| char::from(digit).to_digit(16));
    let mantissa = values.fold(0.0, |sum, value| sum * 16.0 + f64::from(value));
    let fraction_digits = memchr::memchr(b'.', &text[..digits]).map_or(0, |point| digits - point - 1);
    let exponent = if length > digits { str::from_utf8(&text[digits + 1..length]).ok()?.parse().ok()? } else { 0.0 };
    let scale = f64::exp2(exponent - 4.0 * fraction_digits as f64);
    Some((if mantissa == 0.0 { 0.0 } else { mantissa * scale }, length))
}

/// Digits with an optional point; `None` if there is no digit.
fn mantissa_length(text: &[u8], is_digit: fn(&u8) -> bool) -> Option<usize> {
    let run = |from: usize| text[from..].iter().take_while(|byte| is_digit(byte)).count();
    let whole = run(0);
    let point = usize::from(text.get(whole) == Some(&b'.'));
    let fraction = run(whole + point);
    (whole + fraction > 0).then_some(whole + point + fraction)
}

fn exponent_length(text: &[u8], letter: &str) -> usize {
    if !starts_with(text, letter) {
        return 0;
    }
    let prefix = 1 + usize::from(matches!(text.get(1), Some(b'+' | b'-')));
    match text[prefix..].iter().take_while(|byte| byte.is_ascii_digit()).count() {
        0 => 0,
        digits => prefix + digits,
    }
}

/// Ignores case.
pub fn starts_with(text: &[u8], word: &str) -> bool {
    text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
}
