//! The numbers of a limit, and how a plan or an account changes them.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::selector::Selector;
use crate::billing::{CountedBy, Tariff, is_billed};
use crate::limit::{Amount, Rate};
use crate::policy::units::{self, Quota};
use crate::source::{InvalidValue, text_value};
use crate::time::Span;

/// What a limit allows one caller, after any overrides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub allowance: Allowance,
    /// The allowance is not enforced. A quota is still counted, so that its use can be billed.
    pub unlimited: bool,
}

/// The kind of a limit, with its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    Rate {
        rate: Rate,
        burst: Option<Rate>,
        capacity: Option<Amount>,
    },
    Quota {
        quota: Quota,
        overage: Option<Tariff>,
    },
    Concurrent(Amount),
    /// The most that one request may cost.
    Max(Amount),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Algorithm {
    /// At most N in any interval of one window.
    #[default]
    Sliding,
    /// At most N in each window, aligned to the clock.
    Fixed,
    /// Up to `capacity` at once, refilled evenly.
    Bucket,
}

/// A setting that `none` switches off.
#[derive(Clone, Copy, Debug)]
pub struct OrNone<T>(pub Option<T>);

fn or_none<T>(
    text: &str,
    parse: impl Fn(&str) -> Result<T, InvalidValue>,
) -> Result<OrNone<T>, InvalidValue> {
    if text.eq_ignore_ascii_case("none") {
        Ok(OrNone(None))
    } else {
        parse(text).map(Some).map(OrNone)
    }
}

pub type BurstSpec = OrNone<Rate>;
text_value!(BurstSpec, |text| or_none(text, units::rate), "A rate over a shorter window, or none");

/// The numbers to use in place of the limit's own. What is left out stays as it is.
#[derive(Clone, Copy, Debug, Default)]
pub struct LimitOverride {
    pub rate: Option<Rate>,
    pub burst: Option<BurstSpec>,
    pub capacity: Option<Amount>,
    pub quota: Option<Quota>,
    pub overage: Option<OrNone<Tariff>>,
    pub concurrent: Option<Amount>,
    pub max: Option<Amount>,
    pub unlimited: bool,
}

impl LimitOverride {
    /// Checks that every field that is set applies to this kind of limit.
    pub fn validate(
        &self,
        base: Terms,
        algorithm: Algorithm,
        per: &[Selector],
    ) -> Result<(), String> {
        let kind = base.allowance.kind();
        let fields = [
            ("rate", self.rate.is_some(), "rate"),
            ("burst", self.burst.is_some(), "rate"),
            ("capacity", self.capacity.is_some(), "rate"),
            ("quota", self.quota.is_some(), "quota"),
            ("overage", self.overage.is_some(), "quota"),
            ("concurrent", self.concurrent.is_some(), "concurrent"),
            ("max", self.max.is_some(), "max"),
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
            Allowance::Quota { overage: Some(_), .. } if !is_billed(counted_by(per), true) => {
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

pub fn counted_by(per: &[Selector]) -> CountedBy {
    if per.iter().any(Selector::names_caller) {
        CountedBy::Caller
    } else if per.iter().all(Selector::is_shared_by_many) {
        CountedBy::PolicyValues
    } else {
        CountedBy::RequestValues
    }
}

impl Allowance {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Rate { .. } => "rate",
            Self::Quota { .. } => "quota",
            Self::Concurrent(_) => "concurrent",
            Self::Max(_) => "max",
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
            Allowance::Quota { .. } | Allowance::Concurrent(_) | Allowance::Max(_) => (None, None),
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
            Allowance::Max(most) => Allowance::Max(change.max.unwrap_or(most)),
        };
        let renumbered = change.rate.is_some()
            || change.quota.is_some()
            || change.concurrent.is_some()
            || change.max.is_some();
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
                overage.map_or(Ok(()), |tariff| write!(f, ", then {tariff}"))
            }
            Allowance::Concurrent(most) => write!(f, "{most} in flight"),
            Allowance::Max(most) => write!(f, "at most {most} for one request"),
        }
    }
}
