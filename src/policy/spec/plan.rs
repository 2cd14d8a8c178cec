//! Plans and overrides as they are written, and their validation.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::overage::{OverageSpec, check_cap, tariff};
use crate::billing::PlanName;
use crate::limit::{Amount, Rate};
use crate::policy::compiled::{LimitOverrides, Plan, Policy};
use crate::policy::limits::terms::BurstSpec;
use crate::policy::limits::{Allowance, Limit, LimitOverride, Terms};
use crate::policy::name::check_name;
use crate::policy::units::{self, Quota};
use crate::source::{At, Problem, ShortOr, nearest, text_value};

/// In a plan, this name sets the plan's place in queues, so no limit may have it.
pub const PRIORITY: &str = "priority";

/// A new rate, quota or number in flight, or `unlimited`.
#[derive(Clone, Debug)]
pub struct ShortOverride(pub String);

text_value!(
    ShortOverride,
    |text: &str| Ok::<_, String>(ShortOverride(text.into())),
    "A rate, a quota, a number, or unlimited"
);

/// The numbers to use in place of the limit's own. What is left out stays as it is.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FullOverride {
    rate: Option<Rate>,
    burst: Option<BurstSpec>,
    capacity: Option<Amount>,
    quota: Option<Quota>,
    overage: Option<OverageSpec>,
    concurrent: Option<Amount>,
    max: Option<Amount>,
}

/// An override of one limit, in short or in full.
pub type OverrideSpec = At<ShortOr<ShortOverride, FullOverride>>;

pub fn compile_plan(
    name: &At<String>,
    spec: &IndexMap<At<String>, OverrideSpec>,
    policy: &Policy,
) -> Result<Plan, Problem> {
    check_name(name)?;
    let priority = match spec.iter().find(|(field, _)| field.value == PRIORITY) {
        Some((_, written)) => match &written.value {
            ShortOr::Short(ShortOverride(text)) => text.parse().ok(),
            ShortOr::Full(_) => None,
        }
        .ok_or_else(|| {
            written.problem(
                "a priority is a whole number, and the higher goes first; write one such as 10",
            )
        })?,
        None => 0,
    };
    let overrides = policy.overrides(spec.iter().filter(|(field, _)| field.value != PRIORITY))?;
    Ok(Plan { name: name.as_str().into(), billed_as: PlanName::new(name), priority, overrides })
}

impl Policy {
    /// Checks a plan's or an account's changes against the limits that they name.
    pub fn overrides<'a>(
        &self,
        written: impl Iterator<Item = (&'a At<String>, &'a OverrideSpec)>,
    ) -> Result<LimitOverrides, Problem> {
        let compile = |(name, spec): (&At<String>, &OverrideSpec)| {
            let limit = self.limit_named(name).ok_or_else(|| {
                let advice = nearest(name, self.limits.iter().map(|limit| &*limit.name));
                name.problem(format!("the policy has no limit named `{}`; {advice}", name.value))
            })?;
            Ok((limit.id, LimitOverride::compile(spec, limit)?))
        };
        let mut overrides = written.map(compile).collect::<Result<Box<[_]>, Problem>>()?;
        overrides.sort_by_key(|(id, _)| *id);
        Ok(LimitOverrides(overrides))
    }
}

impl LimitOverride {
    /// Reads an override of `limit`.
    pub fn compile(spec: &OverrideSpec, limit: &Limit) -> Result<Self, Problem> {
        let change = match &spec.value {
            &ShortOr::Full(FullOverride {
                rate,
                burst,
                capacity,
                quota,
                ref overage,
                concurrent,
                max,
            }) => {
                check_cap(overage.as_ref(), limit)?;
                let overage = overage.as_ref().map(tariff).transpose()?;
                Ok(Self {
                    rate,
                    burst,
                    capacity,
                    quota,
                    overage,
                    concurrent,
                    max,
                    unlimited: false,
                })
            }
            ShortOr::Short(ShortOverride(text)) => Self::short(text, limit.terms),
        };
        let change = change.map_err(|message| spec.problem(message))?;
        change
            .validate(limit.terms, limit.algorithm, &limit.per)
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
            Allowance::Max(_) => change.max = Some(units::allowance(text)?),
        }
        Ok(change)
    }
}
