//! The numbers of a limit, and how a plan or an account changes them.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::units::{self, Quota};
use super::{Algorithm, Limit, Selector};
use crate::billing::Price;
use crate::limit::{Amount, Rate};
use crate::source::{At, Problem, ShortOr, text_value};
use crate::time::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub allowance: Allowance,
    /// The allowance is not enforced. A quota is still counted, so that its use can be billed.
    pub unlimited: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Rate { rate: Rate, burst: Option<Rate>, capacity: Option<Amount> },
    Quota { quota: Quota, overage: Option<Price> },
    Concurrent(Amount),
}

/// A setting that `none` switches off.
#[derive(Clone, Copy, Debug)]
pub struct OrNone<T>(pub Option<T>);

fn or_none<T>(text: &str, parse: impl Fn(&str) -> Result<T, String>) -> Result<OrNone<T>, String> {
    if text.eq_ignore_ascii_case("none") {
        Ok(OrNone(None))
    } else {
        parse(text).map(Some).map(OrNone)
    }
}

pub type BurstSpec = OrNone<Rate>;
pub type OverageSpec = OrNone<Price>;
text_value!(BurstSpec, |text| or_none(text, units::rate), "A rate over a shorter window, or none");
text_value!(
    OverageSpec,
    |text| or_none(text, units::price),
    "The price of a unit past the quota, such as 0.10 USD, or none"
);

/// The numbers to use in place of the limit's own. What is left out stays as it is.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitOverride {
    pub rate: Option<Rate>,
    pub burst: Option<BurstSpec>,
    pub capacity: Option<Amount>,
    pub quota: Option<Quota>,
    pub overage: Option<OverageSpec>,
    pub concurrent: Option<Amount>,
    #[serde(skip)]
    pub unlimited: bool,
}

/// A new rate, quota or number in flight, or `unlimited`.
#[derive(Clone, Debug)]
pub struct ShortOverride(pub String);

text_value!(
    ShortOverride,
    |text: &str| Ok::<_, String>(ShortOverride(text.into())),
    "A rate, a quota, a number, or unlimited"
);

pub type OverrideSpec = At<ShortOr<ShortOverride, LimitOverride>>;

impl LimitOverride {
    /// Reads a change to `limit`.
    pub fn compile(spec: &OverrideSpec, limit: &Limit) -> Result<Self, Problem> {
        let change = match &spec.value {
            ShortOr::Full(change) => Ok(*change),
            ShortOr::Short(ShortOverride(text)) => Self::short(text, limit.terms),
        };
        let change = change.map_err(|message| spec.problem(message))?;
        change
            .suits(limit.terms, limit.algorithm, &limit.per)
            .map_err(|message| spec.problem(format!("`{}` {message}", limit.name)))?;
        Ok(change)
    }

    fn short(text: &str, base: Terms) -> Result<Self, String> {
        let mut change = Self::default();
        match base.allowance {
            _ if text.eq_ignore_ascii_case("unlimited") => change.unlimited = true,
            Allowance::Rate { .. } => change.rate = Some(units::rate(text)?),
            Allowance::Quota { .. } => change.quota = Some(units::quota(text)?),
            Allowance::Concurrent(_) => change.concurrent = Some(units::allowance(text)?),
        }
        Ok(change)
    }

    /// Whether every field that is set means something for such a limit.
    pub fn suits(&self, base: Terms, algorithm: Algorithm, per: &[Selector]) -> Result<(), String> {
        let is_billed =
            per.iter().any(Selector::names_caller) || per.iter().all(Selector::is_shared_by_many);
        let kind = base.allowance.kind();
        let fields = [
            ("rate", self.rate.is_some(), "rate"),
            ("burst", self.burst.is_some(), "rate"),
            ("capacity", self.capacity.is_some(), "rate"),
            ("quota", self.quota.is_some(), "quota"),
            ("overage", self.overage.is_some(), "quota"),
            ("concurrent", self.concurrent.is_some(), "concurrent"),
        ];
        if let Some((field, ..)) =
            fields.iter().find(|(_, is_set, wanted)| *is_set && *wanted != kind)
        {
            return Err(format!(
                "is a `{kind}` limit, so it cannot have `{field}`; remove that, or add another limit"
            ));
        }
        match base.with(Some(self)).allowance {
            _ if self.capacity.is_some() && algorithm != Algorithm::Bucket => {
                Err("has a `capacity`, which needs `algorithm: bucket`".into())
            }
            Allowance::Quota { overage: Some(_), .. } if !is_billed => {
                Err("has an `overage` but nobody to bill; add `account` or `key` to its `per`"
                    .into())
            }
            Allowance::Rate { capacity: Some(most), .. } | Allowance::Concurrent(most)
                if most > Amount::MAX_RATE =>
            {
                Err("allows more than 9,000,000,000 at once; write less".into())
            }
            Allowance::Rate { rate, burst: Some(burst), .. }
                if burst.window >= rate.window && self.burst.is_some() =>
            {
                Err(format!(
                    "has a burst ({burst}) whose window is not shorter than its rate's ({rate}); shorten it"
                ))
            }
            _ => Ok(()),
        }
    }
}

impl Allowance {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Rate { .. } => "rate",
            Self::Quota { .. } => "quota",
            Self::Concurrent(_) => "concurrent",
        }
    }
}

impl Terms {
    /// Of the rate and of the burst.
    pub fn windows(&self) -> (Option<Span>, Option<Span>) {
        match self.allowance {
            Allowance::Rate { rate, burst, .. } => {
                (Some(rate.window), burst.map(|burst| burst.window))
            }
            Allowance::Quota { .. } | Allowance::Concurrent(_) => (None, None),
        }
    }

    pub fn with(self, change: Option<&LimitOverride>) -> Self {
        let Some(change) = change else { return self };
        let allowance = match self.allowance {
            Allowance::Rate { rate, burst, capacity } => Allowance::Rate {
                rate: change.rate.unwrap_or(rate),
                burst: change.burst.map_or(burst, |burst| burst.0),
                capacity: change.capacity.or(capacity),
            },
            Allowance::Quota { quota, overage } => Allowance::Quota {
                quota: change.quota.unwrap_or(quota),
                overage: change.overage.map_or(overage, |overage| overage.0),
            },
            Allowance::Concurrent(most) => Allowance::Concurrent(change.concurrent.unwrap_or(most)),
        };
        let renumbered =
            change.rate.is_some() || change.quota.is_some() || change.concurrent.is_some();
        Self { allowance, unlimited: change.unlimited || (self.unlimited && !renumbered) }
    }
}

impl fmt::Display for Terms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.allowance {
            _ if self.unlimited => f.write_str("unlimited"),
            Allowance::Rate { rate, burst, capacity } => {
                write!(f, "{rate}")?;
                capacity.map_or(Ok(()), |capacity| write!(f, ", capacity {capacity}"))?;
                burst.map_or(Ok(()), |burst| write!(f, ", burst {burst}"))
            }
            Allowance::Quota { quota, overage } => {
                write!(f, "{}/{}", quota.units, quota.unit)?;
                overage.map_or(Ok(()), |price| write!(f, ", then {price} each"))
            }
            Allowance::Concurrent(most) => write!(f, "{most} in flight"),
        }
    }
}
