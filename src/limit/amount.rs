//! Exact quantities: requests, credits, sums of money.

use std::fmt;
use std::ops::{Add, AddAssign, Sub, SubAssign};

/// A non-negative decimal with six places. Sums stop at [`Amount::MAX`] and differences at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u64);

/// Why a text is no [`Amount`]. The message follows the text, or the name of its field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AmountError {
    #[error("is not a number")]
    NotANumber,
    #[error("is negative")]
    Negative,
    #[error("is above 9,000,000,000,000")]
    TooLarge,
    #[error("has more than six decimal places")]
    TooPrecise,
}

const PLACES: u32 = 6;
const SCALE: u64 = 10u64.pow(PLACES);

impl Amount {
    pub const ZERO: Self = Self(0);
    /// The least amount above zero.
    pub const LEAST: Self = Self(1);
    pub const ONE: Self = Self(SCALE);
    /// Fits a signed 64-bit integer, which is what SQLite and Redis count in.
    pub const MAX: Self = Self(9_000_000_000_000 * SCALE);
    /// The largest rate. In millionths it is still exact as a double, which Redis scripts use.
    pub const MAX_RATE: Self = Self(9_000_000_000 * SCALE);

    pub const fn units(units: u64) -> Self {
        Self::from_millionths(units.saturating_mul(SCALE))
    }

    pub const fn from_millionths(millionths: u64) -> Self {
        if millionths > Self::MAX.0 { Self::MAX } else { Self(millionths) }
    }

    pub const fn millionths(self) -> u64 {
        self.0
    }

    pub const fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// The product, rounded up so that no cost is free.
    pub fn times(self, other: Self) -> Self {
        let product = (u128::from(self.0) * u128::from(other.0)).div_ceil(SCALE.into());
        u64::try_from(product).map_or(Self::MAX, Self::from_millionths)
    }

    /// The whole units in this amount.
    pub const fn floor(self) -> u64 {
        self.0 / SCALE
    }

    pub const fn is_whole(self) -> bool {
        self.0.is_multiple_of(SCALE)
    }

    /// Reads a decimal such as `12`, `0.25` or `1e3`, refusing one that would need rounding.
    pub fn parse_exact(text: &str) -> Result<Self, AmountError> {
        match parse(text)? {
            Parsed { amount, rounded: false } => Ok(amount),
            Parsed { rounded: true, .. } => Err(AmountError::TooPrecise),
        }
    }

    /// Reads the stored form: a whole number of millionths.
    pub fn parse_millionths(text: &str) -> Option<Self> {
        text.parse().ok().map(Self).filter(|amount| *amount <= Self::MAX)
    }

    /// Reads a decimal from a caller or an origin. It rounds up, so that no cost is free.
    pub fn parse_rounding_up(text: &str) -> Result<Self, AmountError> {
        parse(text).map(|parsed| parsed.amount)
    }

    /// Appends the shortest exact decimal form.
    pub fn write_to(self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        out.extend_from_slice(digits.format(self.floor()).as_bytes());
        if !self.is_whole() {
            // The leading 1 keeps the fraction's own leading zeros.
            let fraction = digits.format(SCALE + self.0 % SCALE);
            out.push(b'.');
            out.extend_from_slice(fraction[1..].trim_end_matches('0').as_bytes());
        }
    }
}

struct Parsed {
    amount: Amount,
    rounded: bool,
}

fn parse(text: &str) -> Result<Parsed, AmountError> {
    let text = text.trim();
    let negative = text.starts_with('-');
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let (mantissa, exponent) = match unsigned.split_once(['e', 'E']) {
        Some((mantissa, exponent)) => {
            (mantissa, exponent.parse::<i32>().map_err(|_| AmountError::NotANumber)?)
        }
        None => (unsigned, 0),
    };
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = || whole.bytes().chain(fraction.bytes());
    if digits().next().is_none() || !digits().all(|digit| digit.is_ascii_digit()) {
        return Err(AmountError::NotANumber);
    }
    if negative && digits().any(|digit| digit != b'0') {
        return Err(AmountError::Negative);
    }

    // The power of ten, in millionths, that the next digit stands for.
    let mut power = whole.len() as i64 - 1 + i64::from(exponent) + i64::from(PLACES);
    let mut millionths = 0u128;
    let mut rounded = false;
    for digit in digits() {
        match (digit - b'0', power) {
            (0, _) => {}
            (_, ..0) => rounded = true,
            (_, 20..) => return Err(AmountError::TooLarge),
            (digit, _) => millionths += u128::from(digit) * 10u128.pow(power as u32),
        }
        power -= 1;
    }
    millionths += u128::from(rounded);
    if millionths > u128::from(Amount::MAX.0) {
        return Err(AmountError::TooLarge);
    }
    Ok(Parsed { amount: Amount(millionths as u64), rounded })
}

impl Add for Amount {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self::from_millionths(self.0.saturating_add(other.0))
    }
}

impl Sub for Amount {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl SubAssign for Amount {
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl std::iter::Sum for Amount {
    fn sum<I: Iterator<Item = Self>>(amounts: I) -> Self {
        amounts.fold(Self::ZERO, Add::add)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write_to(&mut text);
        f.pad(&String::from_utf8_lossy(&text))
    }
}

/// Exact, since `serde_json` is built to keep a number's digits.
impl From<Amount> for serde_json::Number {
    fn from(amount: Amount) -> Self {
        amount.to_string().parse().unwrap_or_else(|_| amount.floor().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        Amount::parse_rounding_up(text).unwrap().to_string()
    }

    #[test]
    fn decimals_add_exactly() {
        let sum = Amount::parse_exact("0.1").unwrap() + Amount::parse_exact("0.2").unwrap();
        assert_eq!(sum.to_string(), "0.3");
    }

    #[test]
    fn every_json_spelling_of_a_number_reads() {
        assert_eq!(shown("1e3"), "1000");
        assert_eq!(shown("12.50"), "12.5");
        assert_eq!(shown("125E-4"), "0.0125");
        assert_eq!(shown("-0.0"), "0");
        assert_eq!(shown("0e999999"), "0");
    }

    #[test]
    fn a_tiny_amount_is_not_free() {
        assert_eq!(shown("1e-400"), "0.000001");
        assert_eq!(Amount::parse_exact("0.0000001"), Err(AmountError::TooPrecise));
    }

    #[test]
    fn bad_amounts_say_why() {
        assert_eq!(Amount::parse_exact("-1"), Err(AmountError::Negative));
        assert_eq!(Amount::parse_exact("1e400"), Err(AmountError::TooLarge));
        assert_eq!(Amount::parse_exact("9000000000001"), Err(AmountError::TooLarge));
        for text in ["", ".", "NaN", "1,5", "0x10", "1e", "--1"] {
            assert_eq!(Amount::parse_exact(text), Err(AmountError::NotANumber), "{text}");
        }
    }
}
