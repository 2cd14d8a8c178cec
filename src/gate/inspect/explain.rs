//! What a request would meet, and why: the gate's own selection, with its reasons kept.

use bytes::Bytes;
use indexmap::IndexSet;

use crate::gate::refused::Refused;
use crate::gate::request::{KeyRule, RequestContext, SelectorScope};
use crate::gate::selection::{Checks, Selection, Skipped};
use crate::gate::state::Gate;
use crate::gate::verdict::Verdict;
use crate::limit::{Amount, Rule};
use crate::policy::{Condition, Limit, Purpose, Route, Selector};

/// Why a request met the limits that it did.
pub struct Explanation<'a> {
    pub needs_key: bool,
    /// It needs no key, but a wrong one is refused.
    pub is_key_optional: bool,
    /// The scopes that the request's routes need.
    pub scopes: Vec<&'a str>,
    /// One for each limit, in the file's order.
    pub findings: Vec<(&'a Limit, LimitFinding<'a>)>,
}

/// Whether one limit applies to a request, and if not, why.
pub enum LimitFinding<'a> {
    Applies(AppliedLimit<'a>),
    OtherRoutes,
    /// The request is for the `allowance_route`, which spends nothing.
    AllowanceRoute,
    Excepted(Route),
    /// It is per key or account, and the request is on a public route with no key.
    NoKey,
    Unlimited,
    /// Its `each` selects no element that passes its `when`.
    NoElements,
    /// The first condition that does not hold, and the values that it was tried on.
    Unmet(&'a Condition, Vec<String>),
    /// A value that the limit needs cannot be read, so the request is refused.
    Unreadable(Refused<'static>),
}

/// How a limit applies.
pub struct AppliedLimit<'a> {
    /// `None` for a limit on all routes.
    pub route: Option<Route>,
    /// Each `per` selector with its values.
    pub owner: Vec<(&'a Selector, Vec<String>)>,
    /// `None` for a `max` that the request fits.
    pub rule: Option<Rule>,
    /// With `each`, that of all the elements, or for a `max` the highest.
    pub cost: Amount,
    /// With `each`, where the elements are. `None` is the whole body.
    pub elements: Vec<Option<&'a Selector>>,
}

impl<'a> Explanation<'a> {
    /// Explains the verdict that `context` got. A request that was refused for its key still has
    /// its limits explained.
    pub async fn of(
        gate: &Gate,
        verdict: &Verdict<'a>,
        context: &mut RequestContext<'_>,
        mut body: Bytes,
    ) -> Self {
        let policy = verdict.policy;
        let (is_public, candidates) = (context.is_public(policy), context.candidates(policy));
        let mut findings = Vec::new();
        for limit in &policy.limits {
            let finding = if context.asks_for_allowance(policy) {
                LimitFinding::AllowanceRoute
            } else if candidates.contains(&limit.id) {
                let found = Self::examine(gate, limit, verdict, context, &mut body).await;
                found.unwrap_or_else(LimitFinding::Unreadable)
            } else {
                off_route(limit, context)
            };
            findings.push((limit, finding));
        }
        let scopes = context.matches.hits.iter().filter_map(|hit| match hit.listing.purpose {
            Purpose::Scope(index) if !is_public => Some(policy.auth.scopes[index].as_str()),
            _ => None,
        });
        let mut scopes: Vec<&str> = scopes.collect();
        scopes.sort_unstable();
        scopes.dedup();
        let verifies_keys = verdict.keys.is_some() || policy.auth.has_accounts();
        let is_key_optional = verifies_keys && context.key_rule(policy) == KeyRule::Optional;
        Self { needs_key: verifies_keys && !is_public, is_key_optional, scopes, findings }
    }

    async fn examine(
        gate: &Gate,
        limit: &'a Limit,
        verdict: &Verdict<'a>,
        context: &mut RequestContext<'_>,
        body: &mut Bytes,
    ) -> Result<LimitFinding<'a>, Refused<'static>> {
        let (policy, caller) = (verdict.policy, &verdict.caller);
        let before_body = Selection::new(policy, &gate.hasher, context, caller, verdict.now);
        let mut skipped = before_body.skips(limit, false)?;
        if skipped.is_none() {
            context.prepare_limit(limit, caller, policy, body).await?;
        }
        let selection = Selection::new(policy, &gate.hasher, context, caller, verdict.now);
        let mut checks = Checks::new();
        if skipped.is_none() {
            skipped = selection.skips(limit, true)?;
            selection.add(limit, &mut checks)?;
        }
        let hit = context.matches.first(Purpose::Limit(limit.id));
        let values = |selector: &Selector| match selector {
            // With no keys file, these would be the key itself.
            Selector::Key | Selector::Account if caller.unnamed_key.is_some() => {
                vec!["the key that was sent".into()]
            }
            _ if selector.names_element() => element_values(limit, selector, verdict, context),
            _ => {
                context.limit_values(limit, selector, caller).into_iter().map(Into::into).collect()
            }
        };
        let within_max = checks.notes().and_then(|notes| notes.within_max.first());
        let stride = 1 + usize::from(caller.terms(limit).windows().1.is_some());
        let counters = checks.iter().filter(|check| !matches!(check.rule, Rule::Ban { .. }));
        let cost = counters.step_by(stride).map(|check| check.cost).reduce(|sum, cost| sum + cost);
        Ok(match (skipped, cost.or(within_max.map(|&(_, cost)| cost))) {
            (Some(Skipped::NoKey), _) => LimitFinding::NoKey,
            (Some(Skipped::When(unmet)), _) => LimitFinding::Unmet(unmet, values(&unmet.selector)),
            (Some(Skipped::Unlimited), _) => LimitFinding::Unlimited,
            (None, None) => LimitFinding::NoElements,
            (None, Some(cost)) => LimitFinding::Applies(AppliedLimit {
                route: hit.map(|hit| hit.listing.route.clone()),
                owner: limit.per.iter().map(|selector| (selector, values(selector))).collect(),
                rule: checks.first().map(|check| check.rule),
                cost,
                elements: limit
                    .each
                    .iter()
                    .flat_map(|_| context.element_selectors(limit))
                    .collect(),
            }),
        })
    }
}

/// The different values that an `@` selector has in a limit's elements.
fn element_values(
    limit: &Limit,
    selector: &Selector,
    verdict: &Verdict<'_>,
    context: &RequestContext<'_>,
) -> Vec<String> {
    let mut values = IndexSet::new();
    // Selecting the limit has reported any element that cannot be read.
    let _ = context.for_each_element(limit, verdict.policy, |element| {
        let scope = SelectorScope { caller: &verdict.caller, hit: None, element: Some(element) };
        values.extend(context.each_value(selector, scope).map(String::from));
        Ok(())
    });
    values.into_iter().collect()
}

fn off_route<'a>(limit: &Limit, context: &RequestContext<'_>) -> LimitFinding<'a> {
    let is_listed = limit.routes.is_empty() || context.matches.has(Purpose::Limit(limit.id));
    match context.matches.first(Purpose::Except(limit.id)) {
        Some(hit) if is_listed => LimitFinding::Excepted(hit.listing.route.clone()),
        _ => LimitFinding::OtherRoutes,
    }
}
