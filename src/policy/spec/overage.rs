//! A quota's `overage` as it is written, and the checks that turn it into a [`Tariff`].

use schemars::JsonSchema;
use serde::Deserialize;

use crate::billing::{Currency, Price, Tariff, TariffError, Tier};
use crate::limit::Amount;
use crate::policy::limits::terms::OrNone;
use crate::policy::{Action, Limit, units};
use crate::source::{At, Problem, ShortOr, filled, text_value};

/// A price, `none`, or a map with tiers or a cap.
pub type OverageSpec = At<ShortOr<BarePrice, TariffSpec>>;

#[derive(Clone, Debug)]
pub struct BarePrice(Option<Price>);

fn bare_price(text: &str) -> Result<BarePrice, String> {
    let is_none = text.eq_ignore_ascii_case("none");
    Ok(BarePrice(if is_none { None } else { Some(units::price(text)?) }))
}

#[derive(Clone, Copy, Debug)]
struct Cap(Amount, Currency);

fn cap(text: &str) -> Result<Cap, String> {
    if text.contains('/') {
        return Err(format!(
            "a cap is for the quota's whole period, so `{text}` needs no `/`; write it like `200 USD`"
        ));
    }
    let (sum, currency) = units::money(text)?;
    let amount = sum
        .to_amount()
        .ok_or_else(|| format!("`{text}` has more than six decimal places; write fewer"))?;
    Ok(Cap(amount, currency))
}

text_value!(
    BarePrice,
    bare_price,
    "The price of units past the quota, such as 0.10 USD or 5 USD/1000, or none"
);
text_value!(Cap, cap, "An amount of money, such as 200 USD");

/// What units past the quota cost. It has exactly one of `price` and `tiers`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TariffSpec {
    price: Option<Price>,
    /// Graduated prices, in order. Each unit is priced by the tier that it falls in.
    tiers: Option<At<Vec<At<TierSpec>>>>,
    /// A request that would take the period's bill past this is refused.
    #[serde(default, deserialize_with = "filled")]
    cap: Option<At<Cap>>,
}

/// One step of a graduated price.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct TierSpec {
    /// The tier ends at this many units past the quota. The last tier has none.
    up_to: Option<Amount>,
    price: Price,
}

/// Refuses a cap that `limit` could not hold a bill to.
pub fn check_cap(spec: Option<&OverageSpec>, limit: &Limit) -> Result<(), Problem> {
    let Some(ShortOr::Full(TariffSpec { cap: Some(cap), .. })) = spec.map(|spec| &spec.value)
    else {
        return Ok(());
    };
    match limit.action {
        Action::Flag { .. } => Err(
            cap.problem("a limit that flags never refuses, so it cannot have a `cap`; remove this")
        ),
        _ if limit.count_refused => Err(cap.problem(
            "`count_refused` would bill refused requests past the `cap`; remove one of them",
        )),
        _ => Ok(()),
    }
}

pub fn tariff(spec: &OverageSpec) -> Result<OrNone<Tariff>, Problem> {
    let full = match &spec.value {
        ShortOr::Short(BarePrice(price)) => return Ok(OrNone(price.clone().map(Tariff::flat))),
        ShortOr::Full(full) => full,
    };
    let tier = |tier: &At<TierSpec>| Tier { up_to: tier.up_to, price: tier.price.clone() };
    let (tiers, written) = match (&full.price, &full.tiers) {
        (Some(price), None) => (vec![Tier { up_to: None, price: price.clone() }], &[][..]),
        (None, Some(tiers)) => (tiers.iter().map(tier).collect(), &tiers[..]),
        (None, None) => {
            return Err(
                spec.problem("this `overage` has no price; add `price: 0.10 USD`, or `tiers`")
            );
        }
        (Some(_), Some(tiers)) => {
            return Err(tiers.problem(
                "an `overage` has `price` or `tiers`, not both; move the price into the last tier",
            ));
        }
    };
    let tariff = Tariff::new(tiers, full.cap.as_ref().map(|cap| cap.0))
        .map_err(|error| explain(error, spec, written))?;
    match &full.cap {
        Some(cap) if cap.1 != tariff.currency() => {
            let (own, wanted) = (cap.1, tariff.currency());
            Err(cap.problem(format!(
                "the cap is in {own} and the price in {wanted}; write it in {wanted}"
            )))
        }
        _ => Ok(OrNone(Some(tariff))),
    }
}

fn explain(error: TariffError, spec: &OverageSpec, tiers: &[At<TierSpec>]) -> Problem {
    match error {
        TariffError::Empty => spec.problem("`tiers` is empty; add one such as `{ price: 4 USD/1000 }`"),
        TariffError::TooMany => {
            spec.problem(format!("there are more than {} tiers; merge some", Tariff::MAX_TIERS))
        }
        TariffError::OtherCurrency(index) => {
            let (own, first) = (tiers[index].price.currency, tiers[0].price.currency);
            tiers[index].problem(format!(
                "this tier is in {own} and the first in {first}; write every price in one currency"
            ))
        }
        TariffError::OutOfOrder(index) => {
            let start = tiers[..index].last().and_then(|tier| tier.up_to).unwrap_or_default();
            tiers[index].problem(format!(
                "tiers go in rising order, and `up_to` counts from the first unit past the quota; write more than {start} here"
            ))
        }
        TariffError::NoEnd(index) => tiers[index].problem(
            "only the last of the `tiers` can lack an `up_to`; add one such as `up_to: 100k`, or move this tier to the end",
        ),
        TariffError::LastEnds(index) => tiers[index].problem(
            "units past the last of the `tiers` would have no price; remove its `up_to`, or add a tier without one. To stop there, set a `cap`",
        ),
    }
}
