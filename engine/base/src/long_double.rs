//! The x87 80-bit float of INCRBYFLOAT and HINCRBYFLOAT, in software so that results match Redis on x86-64 digit
//! for digit, whatever the processor.

use std::fmt::Write;

use rustc_apfloat::{Float, Round, ieee::X87DoubleExtended};

use crate::number::{has_significant_digit, parse_hex};

/// The longest text that is read as a number, in bytes.
const MAX_TEXT_BYTES: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;
const DECIMAL_SCALE: u128 = 10u128.pow(DECIMALS as u32);

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Accepts what [`crate::number::parse_f64`] accepts, over the wider range.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let text = std::str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let significant = has_significant_digit(bytes);
        let value = match text.parse::<f64>() {
            Ok(value) if value.is_nan() => return None,
            Ok(value) if !significant => {
                let size = if value == 0.0 { X87DoubleExtended::ZERO } else { X87DoubleExtended::INFINITY };
                if value.is_sign_negative() { -size } else { size }
            }
            Ok(_) => X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?.value,
            Err(_) => parse_hex(text)?,
        };
        (!significant || value.is_finite_non_zero()).then_some(Self(value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, unless it is infinite or not a number.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// A finite value rounded to 17 decimals, with no exponent and no trailing zeros.
    pub fn to_text(self) -> String {
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = ((bits >> 64) as i32 & 0x7fff) - 16383 - 63;
        let mut text = String::from(if self.0.is_negative() { "-" } else { "" });
        if exponent >= 0 {
            write_shifted(&mut text, mantissa, exponent.unsigned_abs());
            return text;
        }
        let scaled = shift_right_to_even(u128::from(mantissa) * DECIMAL_SCALE, exponent.unsigned_abs());
        if scaled == 0 {
            return "0".into();
        }
        let _ = write!(text, "{}.{:0DECIMALS$}", scaled / DECIMAL_SCALE, scaled % DECIMAL_SCALE);
        text.truncate(text.trim_end_matches('0').trim_end_matches('.').len());
        text
    }
}

fn shift_right_to_even(value: u128, bits: u32) -> u128 {
    let Some(kept) = value.checked_shr(bits) else { return 0 };
    let (dropped, half) = (value - (kept << bits), 1 << (bits - 1));
    kept + u128::from(dropped > half || (dropped == half && kept % 2 == 1))
}

/// Writes `mantissa * 2^bits` in decimal.
fn write_shifted(text: &mut String, mantissa: u64, mut bits: u32) {
    let mut limbs = vec![u128::from(mantissa) % DECIMAL_SCALE, u128::from(mantissa) / DECIMAL_SCALE];
    while bits > 0 {
        let step = bits.min(32);
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            (*limb, carry) = (wide % DECIMAL_SCALE, wide / DECIMAL_SCALE);
        }
        limbs.extend((carry > 0).then_some(carry));
        bits -= step;
    }
    for (index, limb) in limbs.iter().rev().enumerate() {
        let width = if index == 0 { 0 } else { DECIMALS };
        let _ = write!(text, "{limb:0width$}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_match_redis() {
        for (left, right, sum) in [
            ("0.1", "0.2", Some("0.3")),
            ("10.50", "0.1", Some("10.6")),
            ("5.0e3", "2.0e2", Some("5200")),
            ("1000.1", "0.1", Some("1000.19999999999999996")),
            ("1", "-1", Some("0")),
            ("-1e-30", "0", Some("0")),
            ("0x10", "-.5", Some("15.5")),
            ("1e30", "0", Some("1000000000000000000024696061952")),
            ("1", "+inf", None),
        ] {
            let parse = |text: &str| LongDouble::parse(text.as_bytes()).unwrap();
            assert_eq!(parse(left).checked_add(parse(right)).map(LongDouble::to_text).as_deref(), sum);
        }
    }

    #[test]
    fn refuses_what_is_no_number_or_out_of_range() {
        for text in ["", " 1", "nan", "1e5000", "1e-5000", "1e99999999999999999999", "abc"] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
