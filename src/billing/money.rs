//! Prices, and what a number of units costs at one.

use std::fmt;

use crate::limit::Amount;

/// A three-letter code such as `USD`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Currency([u8; 3]);

impl Currency {
    pub fn parse(code: &str) -> Option<Self> {
        let letters: [u8; 3] = code.as_bytes().try_into().ok()?;
        let valid = letters.iter().all(u8::is_ascii_alphabetic);
        valid.then(|| Self(letters.map(|letter| letter.to_ascii_uppercase())))
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// What one unit past a quota costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Price {
    pub per_unit: Amount,
    pub currency: Currency,
}

impl Price {
    pub fn of(self, units: Amount) -> Money {
        Money(u128::from(self.per_unit.millionths()) * u128::from(units.millionths()))
    }
}

impl fmt::Display for Price {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.of(Amount::ONE), self.currency.as_str())
    }
}

/// The product of two amounts, with all twelve decimal places: rounding is the invoice's business.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Money(u128);

impl std::ops::AddAssign for Money {
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.saturating_add(other.0);
    }
}

/// Shows two decimal places, or as many more as exactness takes.
impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SCALE: u128 = 1_000_000_000_000;
        let fraction = format!("{:012}", self.0 % SCALE);
        write!(f, "{}.{:0<2}", self.0 / SCALE, fraction.trim_end_matches('0'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owed(per_unit: &str, units: u64) -> String {
        let per_unit = Amount::parse_exact(per_unit).unwrap();
        let currency = Currency::parse("usd").unwrap();
        Price { per_unit, currency }.of(Amount::units(units)).to_string()
    }

    #[test]
    fn money_is_exact_and_shows_at_least_cents() {
        assert_eq!(owed("0.10", 250), "25.00");
        assert_eq!(owed("0.0015", 3), "0.0045");
        assert_eq!(owed("0.10", 0), "0.00");
    }
}
