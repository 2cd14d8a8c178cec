//! Prices, and what a number of units costs at one.

use std::fmt;
use std::sync::LazyLock;

use num_bigint::BigUint;

use crate::limit::Amount;

/// A unit price has at most this many decimal places: enough for any price that is written with
/// six, divided by any [`Amount`] that leaves a terminating decimal.
const PRICE_PLACES: u32 = 54;
/// A price times an amount has six more.
const PLACES: u32 = PRICE_PLACES + 6;
const MILLION: u32 = 1_000_000;

/// A three-letter code such as `USD`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

impl fmt::Display for Currency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// What one unit past a quota costs.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Price {
    pub per_unit: Money,
    pub currency: Currency,
}

impl Price {
    /// A sum for every `units`, or `None` if one unit has no exact decimal price.
    pub fn per(Money(total): Money, units: u64, currency: Currency) -> Option<Self> {
        let is_exact = units > 0 && &total % (BigUint::from(units) * MILLION) == BigUint::ZERO;
        is_exact.then(|| Self { per_unit: Money(total / units), currency })
    }

    pub fn each(amount: Amount, currency: Currency) -> Self {
        Self { per_unit: amount.into(), currency }
    }

    pub fn of(&self, units: Amount) -> Money {
        Money(&self.per_unit.0 * units.millionths() / MILLION)
    }

    /// The most units that `budget` pays for.
    pub(super) fn units_for(&self, budget: &Money) -> Amount {
        if self.per_unit.is_zero() {
            return Amount::MAX;
        }
        u64::try_from(&budget.0 * MILLION / &self.per_unit.0)
            .map_or(Amount::MAX, Amount::from_millionths)
    }
}

impl fmt::Display for Price {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.per_unit, self.currency)
    }
}

/// An exact sum of any size. It is never rounded: that is the invoice's business.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Money(BigUint);

/// A millionth, in the units of [`Money`].
static MILLIONTH: LazyLock<BigUint> = LazyLock::new(|| BigUint::from(10u8).pow(PRICE_PLACES));

impl Money {
    pub fn is_zero(&self) -> bool {
        self.0 == BigUint::ZERO
    }

    /// Reads digits with an optional decimal point, and as many places as a unit price may have.
    pub fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        Self::decode(&format!("{whole}{fraction}e-{}", fraction.len()))
    }

    /// The same number, if it has no more than six decimal places.
    pub fn to_amount(&self) -> Option<Amount> {
        let amount = Amount::from_millionths(u64::try_from(&self.0 / &*MILLIONTH).ok()?);
        (Self::from(amount) == *self).then_some(amount)
    }

    /// What is left after paying `other`, or `None` if that is more than this.
    pub(super) fn checked_sub(&self, other: &Self) -> Option<Self> {
        (other <= self).then(|| Self(&self.0 - &other.0))
    }

    /// The stored form of a unit price: `5e-3` is 0.005.
    pub(super) fn encode(&self) -> String {
        let (whole, fraction) = self.digits();
        let digits = format!("{whole}{fraction}");
        format!("{:0>1}e-{}", digits.trim_start_matches('0'), fraction.len())
    }

    pub(super) fn decode(text: &str) -> Option<Self> {
        let (digits, places) = text.split_once("e-")?;
        let places = places.parse().ok().filter(|places: &u32| *places <= PRICE_PLACES)?;
        Some(Self(digits.parse::<BigUint>().ok()? * BigUint::from(10u8).pow(PLACES - places)))
    }

    /// The digits before the point, and those after it without trailing zeros.
    fn digits(&self) -> (String, String) {
        let mut whole = format!("{:0>width$}", self.0.to_string(), width = PLACES as usize + 1);
        let fraction = whole.split_off(whole.len() - PLACES as usize);
        (whole, fraction.trim_end_matches('0').into())
    }
}

impl From<Amount> for Money {
    fn from(amount: Amount) -> Self {
        Self(&*MILLIONTH * amount.millionths())
    }
}

impl std::ops::AddAssign<&Self> for Money {
    fn add_assign(&mut self, other: &Self) {
        self.0 += &other.0;
    }
}

/// Shows two decimal places, or as many more as exactness takes.
impl fmt::Display for Money {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (whole, fraction) = self.digits();
        write!(f, "{whole}.{fraction:0<2}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn price(amount: &str, units: u64) -> Option<Price> {
        Price::per(Money::parse(amount).unwrap(), units, Currency::parse("usd").unwrap())
    }

    fn owed(per_unit: &str, units: u64) -> String {
        price(per_unit, 1).unwrap().of(Amount::units(units)).to_string()
    }

    #[test]
    fn money_is_exact_and_shows_at_least_cents() {
        assert_eq!(owed("0.10", 250), "25.00");
        assert_eq!(owed("0.0015", 3), "0.0045");
        assert_eq!(owed("0.10", 0), "0.00");
        assert_eq!(owed("9000000000000", 9_000_000_000_000), "81000000000000000000000000.00");
    }

    #[test]
    fn a_price_for_many_units_is_exact_for_the_least_part_of_one() {
        let least = Amount::from_millionths(1);
        assert_eq!(price("0.15", 1_000_000).unwrap().of(least).to_string(), "0.00000000000015");
        let per_gib = price("0.09", 1 << 30).unwrap();
        assert_eq!(per_gib.of(Amount::units(1 << 30)).to_string(), "0.09");
        assert!(price("0.000001", 1 << 43).is_some());
        assert_eq!(price("3", 60), price("0.05", 1));
    }

    #[test]
    fn a_price_that_would_need_rounding_is_refused() {
        assert_eq!((price("1", 3), price("1", 0)), (None, None));
    }

    #[test]
    fn a_stored_price_reads_back() {
        for (amount, units) in [("0", 1), ("100", 1), ("5", 1000), ("0.000001", 1 << 43)] {
            let per_unit = price(amount, units).unwrap().per_unit;
            assert_eq!(Money::decode(&per_unit.encode()), Some(per_unit));
        }
    }
}
