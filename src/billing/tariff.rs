//! The prices of a quota's overage: graduated tiers, and a cap on their sum.

use std::fmt;

use internment::Intern;

use super::money::{Currency, Money, Price};
use crate::limit::Amount;

/// One step of a graduated price.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tier {
    /// The tier ends at this many units of overage, counted from the first. `None` on the last.
    pub up_to: Option<Amount>,
    pub price: Price,
}

/// What a quota's `overage` says. Equal tariffs share one allocation for the life of the process,
/// so a request copies and compares only a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tariff(Intern<Table>);

#[derive(Debug, PartialEq, Eq, Hash)]
struct Table {
    tiers: Vec<Tier>,
    cap: Option<Amount>,
    /// These two are worked out once, since every call to Redis sends them.
    encoded: String,
    flat_price: Option<Amount>,
}

/// Why tiers make no tariff. Each index is that of the tier at fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TariffError {
    Empty,
    TooMany,
    OtherCurrency(usize),
    OutOfOrder(usize),
    NoEnd(usize),
    LastEnds(usize),
}

impl Tariff {
    pub const MAX_TIERS: usize = 32;

    /// `cap` is in the tiers' currency.
    pub fn new(tiers: Vec<Tier>, cap: Option<Amount>) -> Result<Self, TariffError> {
        let currency = tiers.first().ok_or(TariffError::Empty)?.price.currency;
        if tiers.len() > Self::MAX_TIERS {
            return Err(TariffError::TooMany);
        }
        let mut start = Amount::ZERO;
        for (index, tier) in tiers.iter().enumerate() {
            match (tier.up_to, index + 1 == tiers.len()) {
                _ if tier.price.currency != currency => {
                    return Err(TariffError::OtherCurrency(index));
                }
                (Some(end), _) if end <= start => return Err(TariffError::OutOfOrder(index)),
                (Some(_), true) => return Err(TariffError::LastEnds(index)),
                (None, false) => return Err(TariffError::NoEnd(index)),
                (end, _) => start = end.unwrap_or(start),
            }
        }
        Ok(Self::intern(tiers, cap))
    }

    /// One price for every unit, with no cap.
    pub fn flat(price: Price) -> Self {
        Self::intern(vec![Tier { up_to: None, price }], None)
    }

    fn intern(tiers: Vec<Tier>, cap: Option<Amount>) -> Self {
        let bound = |amount: Option<Amount>| {
            amount.map_or("-".into(), |amount| amount.millionths().to_string())
        };
        let tier = |tier: &Tier| format!("{}:{}", bound(tier.up_to), tier.price.per_unit.encode());
        let steps: Vec<String> = tiers.iter().map(tier).collect();
        let encoded = format!("{} {} {}", tiers[0].price.currency, bound(cap), steps.join(","));
        let flat_price =
            tiers[0].price.per_unit.to_amount().filter(|_| tiers.len() == 1 && cap.is_none());
        Self(Intern::new(Table { tiers, cap, encoded, flat_price }))
    }

    /// At least one.
    pub fn tiers(self) -> &'static [Tier] {
        &self.0.as_ref().tiers
    }

    pub fn currency(self) -> Currency {
        self.tiers()[0].price.currency
    }

    /// One unit's price, if that is all that the tariff says and it has six decimal places at most.
    /// Format 1 can hold no other tariff.
    pub fn flat_price(self) -> Option<Amount> {
        self.0.flat_price
    }

    /// The most that a period's bill may come to.
    pub fn cap(self) -> Option<Amount> {
        self.0.cap
    }

    /// Splits `units` of overage that follow `earlier` ones into each tier's index and share.
    pub(super) fn split(
        self,
        earlier: Amount,
        units: Amount,
    ) -> impl Iterator<Item = (usize, Amount)> {
        let (mut position, mut left) = (earlier, units);
        self.tiers().iter().enumerate().filter_map(move |(index, tier)| {
            let share = tier.up_to.map_or(left, |end| left.min(end - position));
            (position, left) = (position + share, left - share);
            (!share.is_zero()).then_some((index, share))
        })
    }

    /// How many units of overage the cap pays for in a new period.
    pub fn capped_units(self) -> Amount {
        self.units_within_cap(Amount::ZERO, &Money::default())
    }

    /// How many units may follow `earlier` ones that cost `spent`, before the cap is passed.
    pub(super) fn units_within_cap(self, earlier: Amount, spent: &Money) -> Amount {
        let Some(cap) = self.cap() else { return Amount::MAX };
        let (mut budget, mut units) = (Money::from(cap).checked_sub(spent), Amount::ZERO);
        for (index, share) in self.split(earlier, Amount::MAX) {
            let Some(left) = budget else { break };
            let price = &self.tiers()[index].price;
            units += share.min(price.units_for(&left));
            budget = left.checked_sub(&price.of(share));
        }
        units
    }

    /// The stored form: `CURRENCY CAP END:PRICE,END:PRICE`, with `-` for no cap or no end.
    pub(super) fn encoded(self) -> &'static str {
        &self.0.as_ref().encoded
    }

    pub(super) fn decode(currency: &str, cap: &str, tiers: &str) -> Option<Self> {
        let currency = Currency::parse(currency)?;
        let bound = |text: &str| match text {
            "-" => Some(None),
            _ => Amount::parse_millionths(text).map(Some),
        };
        let tier = |text: &str| {
            let (end, price) = text.split_once(':')?;
            Some(Tier {
                up_to: bound(end)?,
                price: Price { per_unit: Money::decode(price)?, currency },
            })
        };
        Self::new(tiers.split(',').map(tier).collect::<Option<_>>()?, bound(cap)?).ok()
    }
}

impl fmt::Display for Tariff {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Tier { up_to, price } in self.tiers() {
            write!(f, "{price} each")?;
            up_to.map_or(Ok(()), |end| write!(f, " up to {end} over, then "))?;
        }
        let cap = self.cap().map(|cap| Price::each(cap, self.currency()));
        cap.map_or(Ok(()), |cap| write!(f, ", capped at {cap}"))
    }
}
