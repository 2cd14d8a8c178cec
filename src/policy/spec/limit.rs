//! A limit as it is written, and the checks that turn it into a [`Limit`].

use indexmap::IndexMap;
use ring::digest;
use schemars::JsonSchema;
use serde::Deserialize;

use super::cost::{CostSpec, EachSchema, EachSpec, RetriesSpec, by_route, cost, each, retries};
use super::overage::{OverageSpec, check_cap, tariff};
use crate::limit::{Amount, Rate};
use crate::policy::limits::condition::ConditionSpec;
use crate::policy::limits::header_templates::{self, HeadersSpec};
use crate::policy::limits::limit::Statuses;
use crate::policy::limits::refusal::RefusalSpec;
use crate::policy::limits::terms::{BurstSpec, counted_by};
use crate::policy::{
    Action, Algorithm, Allowance, Ban, Cause, Charge, Condition, Cost, Limit, LimitId,
    LimitOverride, Percent, Quota, Refusal, Resets, Route, Selector, Starts, Terms,
};
use crate::source::{At, List, Problem, filled};
use crate::time::Span;

const DEFAULT_MAX_WAIT: Span = Span::seconds(10);
const DEFAULT_MAX_QUEUE: usize = 1000;

/// One limit. It has exactly one of `rate`, `quota`, `concurrent` and `max`, and all but a `max` have `per`.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct LimitSpec {
    /// Whose counter a request is charged to.
    per: Option<At<List<Selector>>>,
    rate: Option<Rate>,
    algorithm: Option<At<Algorithm>>,
    #[serde(default, deserialize_with = "filled")]
    starts: Option<At<Starts>>,
    /// The most that a bucket admits at once. Default: the rate's number.
    capacity: Option<Amount>,
    #[serde(default, deserialize_with = "filled")]
    burst: Option<BurstSpec>,
    quota: Option<Quota>,
    #[serde(default, deserialize_with = "filled")]
    resets: Option<At<Resets>>,
    #[serde(default, deserialize_with = "filled")]
    overage: Option<OverageSpec>,
    /// The most requests in flight at once.
    concurrent: Option<Amount>,
    /// The most that one request may cost. It has no counter.
    max: Option<Amount>,
    /// The routes that the limit applies to. Default: all.
    #[serde(default, deserialize_with = "filled")]
    routes: Option<At<List<Route>>>,
    /// Routes that the limit does not apply to.
    #[serde(default)]
    pub except: List<Route>,
    /// Conditions that must all hold for the limit to apply.
    #[serde(default)]
    #[schemars(with = "std::collections::BTreeMap<String, ConditionSpec>")]
    when: IndexMap<Selector, At<ConditionSpec>>,
    /// What a request costs. Default: 1.
    #[serde(default, deserialize_with = "filled")]
    cost: Option<CostSpec>,
    /// The routes that the limit applies to, each with its own cost, in place of `routes` and `cost`.
    #[schemars(with = "Option<std::collections::BTreeMap<String, CostSpec>>")]
    #[serde(default, deserialize_with = "filled")]
    costs: Option<At<IndexMap<Route, CostSpec>>>,
    #[serde(default, deserialize_with = "filled")]
    retries: Option<At<RetriesSpec>>,
    /// Applies the limit once for each element at this path, which `@` names. Or a map of route to path.
    #[schemars(with = "Option<EachSchema>")]
    #[serde(default, deserialize_with = "filled")]
    each: Option<EachSpec>,
    /// The origin's statuses that keep the charge. Default: always for rates, all but 5xx for quotas.
    #[serde(default, deserialize_with = "filled")]
    charge: Option<At<List<Statuses>>>,
    /// Refused requests spend this limit too.
    count_refused: Option<At<bool>>,
    #[serde(default, deserialize_with = "filled")]
    action: Option<At<ActionName>>,
    /// Sent to the origin with a flag.
    score: Option<At<u32>>,
    /// How long `action: delay` may hold a request. Default: 10s.
    max_wait: Option<At<Span>>,
    /// How many requests `action: delay` may hold for one counter. Default: 1000.
    max_queue: Option<At<usize>>,
    #[serde(default, deserialize_with = "filled")]
    ban: Option<At<Ban>>,
    /// Shares of the limit at which a webhook event is sent.
    #[serde(default)]
    alert_at: List<Percent>,
    refusal: Option<RefusalSpec>,
    /// Extra response headers. Their values are templates.
    #[serde(default)]
    #[schemars(with = "std::collections::BTreeMap<String, String>")]
    headers: HeadersSpec,
    /// Whether the standard headers show this limit when it does not refuse. Default: true.
    advertise: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum ActionName {
    Refuse,
    /// Report what would be refused, unseen by the caller.
    Shadow,
    /// Forward the request with the limit's name and score.
    Flag,
    /// Hold the request until it fits, up to `max_wait`.
    Delay,
}

/// Refuses a field that is set although `applies` is false.
fn only_if<T>(applies: bool, field: &Option<At<T>>, message: &str) -> Result<(), Problem> {
    match field {
        Some(field) if !applies => Err(field.problem(message)),
        _ => Ok(()),
    }
}

impl LimitSpec {
    pub fn compile(
        self,
        id: LimitId,
        name: &At<String>,
        refusals: &[Refusal],
    ) -> Result<Limit, Problem> {
        // These come before the numbers, so that they are still checked when a number is mistyped.
        let action = self.action()?;
        let per = if self.max.is_some() { Vec::new() } else { self.per(name)? };
        let terms = self.terms(name)?;
        let cause = match terms.allowance {
            Allowance::Rate { .. } => Cause::Rate,
            Allowance::Quota { .. } => Cause::Quota,
            Allowance::Concurrent(_) => Cause::Concurrent,
            Allowance::Max(_) => Cause::Max,
        };
        if cause == Cause::Max {
            self.check_max(name, action)?;
        }
        self.check_fields_apply(cause, action)?;
        let is_per_caller = per.iter().any(Selector::names_caller);
        only_if(
            is_per_caller || self.resets.as_deref() != Some(&Resets::Anniversary),
            &self.resets,
            "an anniversary is an account's; write `per: account` or `per: key`, or remove this",
        )?;
        let default_charge =
            if cause == Cause::Quota { Statuses::BELOW_500 } else { Statuses::ALL };
        let mut seed = [0; 16];
        seed.copy_from_slice(&digest::digest(&digest::SHA256, name.as_bytes()).as_ref()[..16]);

        let mut limit = Limit {
            id,
            name: name.as_str().into(),
            seed: u128::from_be_bytes(seed),
            is_per_caller,
            counted_by: counted_by(&per),
            per,
            cost: self.cost(cause)?,
            retries: self.retries.as_ref().map(|spec| retries(spec, cause)).transpose()?,
            each: None,
            headers: header_templates::compile(&self.headers)?,
            advertise: self.advertise.unwrap_or(true),
            routes: match self.costs {
                Some(table) => table.value.into_keys().collect(),
                None => self.routes.map(|routes| routes.value.0).unwrap_or_default(),
            },
            when: self.when.into_iter().map(condition).collect::<Result<_, _>>()?,
            terms,
            algorithm: self.algorithm.map(|algorithm| algorithm.value).unwrap_or_default(),
            starts: self.starts.map(|starts| starts.value).unwrap_or_default(),
            resets: self.resets.map(|resets| resets.value).unwrap_or_default(),
            charge: Charge(self.charge.map_or(vec![default_charge], |charge| charge.value.0)),
            count_refused: self.count_refused.is_some_and(|count| count.value),
            action,
            ban: self.ban.map(|ban| ban.value),
            alert_at: self.alert_at.0,
            cause,
            refusal: refusals[cause as usize].amended(cause, &self.refusal.unwrap_or_default())?,
            reads_body: false,
            reads_length: false,
            inputs: Vec::new(),
        };
        limit.each =
            self.each.as_ref().map(|its| each(its, &limit.routes, &limit.cost)).transpose()?;
        limit.list_inputs();
        // Conditions on the head go first, so that a body is read only if they hold.
        limit.when.sort_by_key(|condition| condition.selector.reads_body());
        check_cap(self.overage.as_ref(), &limit)?;
        check_route_selectors(&limit)
            .and_then(|()| check_element_selectors(&limit))
            .map_err(|message| name.problem(format!("`{}` {message}", limit.name)))?;
        Ok(limit)
    }

    fn terms(&self, name: &At<String>) -> Result<Terms, Problem> {
        let problem = |message: &str| name.problem(format!("`{}` {message}", name.value));
        let allowance = match (self.rate, self.quota, self.concurrent, self.max) {
            (Some(rate), None, None, None) => Allowance::Rate { rate, burst: None, capacity: None },
            (None, Some(quota), None, None) => Allowance::Quota { quota, overage: None },
            (None, None, Some(most), None) => Allowance::Concurrent(most),
            (None, None, None, Some(most)) => Allowance::Max(most),
            (None, None, None, None) => {
                return Err(problem(
                    "limits nothing; add `rate: 100/min`, `quota: 1000/month` or `concurrent: 10`",
                ));
            }
            (.., Some(_)) => {
                return Err(problem(
                    "has a `max`, which is a kind of limit; give it one of its own",
                ));
            }
            _ => {
                return Err(problem(
                    "has more than one of `rate`, `quota` and `concurrent`; give each its own limit",
                ));
            }
        };
        let base = Terms { allowance, unlimited: false };
        let extras = LimitOverride {
            burst: self.burst,
            capacity: self.capacity,
            overage: self.overage.as_ref().map(tariff).transpose()?,
            ..LimitOverride::default()
        };
        let algorithm = self.algorithm.as_deref().copied().unwrap_or_default();
        let per = self.per.as_ref().map_or(&[][..], |per| per);
        extras.validate(base, algorithm, per).map_err(|message| problem(&message))?;
        Ok(base.with(Some(&extras)))
    }

    fn action(&self) -> Result<Action, Problem> {
        let name = self.action.as_deref().copied().unwrap_or(ActionName::Refuse);
        // A limit that is tried in shadow keeps the fields of the action it will have.
        let is = |wanted| name == wanted || name == ActionName::Shadow;
        only_if(
            is(ActionName::Flag),
            &self.score,
            "`score` needs `action: flag`; add that, or remove this",
        )?;
        only_if(
            is(ActionName::Delay),
            &self.max_wait,
            "`max_wait` needs `action: delay`; add that, or remove this",
        )?;
        only_if(
            is(ActionName::Delay),
            &self.max_queue,
            "`max_queue` needs `action: delay`; add that, or remove this",
        )?;
        Ok(match name {
            ActionName::Refuse => Action::Refuse,
            ActionName::Shadow => Action::Shadow,
            ActionName::Flag => Action::Flag { score: self.score.as_deref().copied() },
            ActionName::Delay => Action::Delay {
                max_wait: self.max_wait.as_deref().copied().unwrap_or(DEFAULT_MAX_WAIT),
                max_queue: self.max_queue.as_deref().copied().unwrap_or(DEFAULT_MAX_QUEUE),
            },
        })
    }

    fn check_fields_apply(&self, cause: Cause, action: Action) -> Result<(), Problem> {
        let lasts = cause != Cause::Concurrent;
        only_if(
            cause == Cause::Rate,
            &self.algorithm,
            "only a `rate` has an `algorithm`; remove this",
        )?;
        only_if(
            self.algorithm.as_deref() == Some(&Algorithm::Fixed),
            &self.starts,
            "`starts` needs a `rate` with `algorithm: fixed`; add that, or remove this",
        )?;
        only_if(cause == Cause::Quota, &self.resets, "only a `quota` has `resets`; remove this")?;
        only_if(lasts, &self.charge, "a `concurrent` limit keeps no charge; remove this")?;
        only_if(lasts, &self.count_refused, "a refused request is never in flight; remove this")?;
        let refuses = !matches!(action, Action::Flag { .. });
        only_if(
            refuses,
            &self.ban,
            "a limit that flags never refuses, so it cannot ban; remove this",
        )?;
        let has_strikes = self.ban.as_ref().is_none_or(|ban| ban.after.units >= Amount::ONE);
        only_if(
            has_strikes,
            &self.ban,
            "a ban needs at least one refusal; write `after: 1/min` or more",
        )?;
        let has_routes = self.routes.as_ref().is_none_or(|routes| !routes.is_empty());
        only_if(
            has_routes,
            &self.routes,
            "`routes` is empty; list some, or remove it to cover them all",
        )?;
        let has_statuses = self.charge.as_ref().is_none_or(|charge| !charge.is_empty());
        only_if(
            has_statuses,
            &self.charge,
            "`charge` is empty; write statuses such as `[2xx]`, or `always`",
        )
    }

    fn check_max(&self, name: &At<String>, action: Action) -> Result<(), Problem> {
        const NO_COUNTER: &str = "a `max` limit is for one request and has no counter; remove this";
        only_if(false, &self.per, NO_COUNTER)?;
        only_if(false, &self.charge, NO_COUNTER)?;
        only_if(false, &self.count_refused, NO_COUNTER)?;
        only_if(false, &self.ban, NO_COUNTER)?;
        if !self.alert_at.is_empty() {
            return Err(name.problem("a `max` limit has no counter to alert on; remove `alert_at`"));
        }
        let waits = matches!(action, Action::Delay { .. });
        only_if(!waits, &self.action, "waiting cannot make a request fit a `max`; remove this")
    }

    fn per(&self, name: &At<String>) -> Result<Vec<Selector>, Problem> {
        let mut per = self.per.as_ref().map(|per| per.to_vec()).unwrap_or_default();
        if per.is_empty() {
            let advice = "add `per: ip`, `per: key`, `per: account` or `per: global`";
            return Err(
                name.problem(format!("`{}` does not say whom it counts; {advice}", name.value))
            );
        }
        per.sort_by_key(Selector::to_string);
        per.dedup();
        Ok(per)
    }

    fn cost(&self, cause: Cause) -> Result<Cost, Problem> {
        let Some(table) = &self.costs else {
            return self.cost.as_ref().map_or(Ok(Cost::Fixed(Amount::ONE)), |own| cost(own, cause));
        };
        if self.routes.is_some() || self.cost.is_some() || table.is_empty() {
            return Err(table.problem(
                "`costs` takes the place of both `routes` and `cost`; list each route in it alone",
            ));
        }
        by_route(table, cause)
    }
}

fn condition((selector, spec): (Selector, At<ConditionSpec>)) -> Result<Condition, Problem> {
    Condition::compile(selector, spec.value).map_err(|message| Problem::new(spec.position, message))
}

fn check_element_selectors(limit: &Limit) -> Result<(), String> {
    match limit.selectors().find(|selector| selector.names_element()) {
        Some(selector) if limit.each.is_none() => Err(format!(
            "uses `{selector}`, but `@` is an element of `each`; add that, or write `$`"
        )),
        _ if limit.ban.is_some() && limit.per.iter().any(Selector::names_element) => {
            Err("counts by elements, so a `ban` would have no one owner; remove it".into())
        }
        _ => Ok(()),
    }
}

fn check_route_selectors(limit: &Limit) -> Result<(), String> {
    let about_routes = limit.when.iter().filter(|condition| condition.selector == Selector::Route);
    let is_listed = |tested: &&str| limit.routes.iter().any(|route| route.identity() == *tested);
    if let Some(route) = about_routes.flat_map(Condition::literals).find(|route| !is_listed(route))
    {
        return Err(format!("tests for the route `{route}`, which is not in its `routes`; add it"));
    }
    for selector in limit.selectors() {
        match selector {
            Selector::Route if limit.routes.is_empty() => {
                return Err("uses `route` but lists none; add `routes`".into());
            }
            Selector::Path(name)
                if !limit.routes.iter().any(|route| route.parameter(name).is_some()) =>
            {
                return Err(format!(
                    "uses `path.{name}`, but none of its routes has `:{name}`; add one"
                ));
            }
            _ => {}
        }
    }
    Ok(())
}
