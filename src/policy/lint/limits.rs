//! Warnings about a limit's selectors, routes and actions.

use http::Method;

use crate::limit::Amount;
use crate::policy::compiled::Policy;
use crate::policy::limits::{Action, Allowance, Cost, Limit, Resets, Selector};
use crate::policy::routing::{Purpose, Route};
use crate::policy::settings::{ClientIp, EventKind};
use crate::source::Warnings;

pub fn check(policy: &Policy, limit: &Limit, warnings: &mut Warnings<'_>) {
    let mut add = |path: &[&str], message: &str| {
        warnings.add(&[&["limits", &limit.name], path].concat(), message)
    };
    for selector in &limit.per {
        if let Some(message) =
            never_present(policy, limit, selector).or_else(|| chosen_by_caller(selector))
        {
            add(&["per", &selector.to_string()], &message);
        }
    }
    check_exceptions(policy, limit, &mut add);
    check_alerts(policy, limit, &mut add);
    if limit.resets == Resets::Anniversary && !policy.auth.has_accounts() {
        add(
            &["resets"],
            "there are no accounts to have an anniversary, so this follows the calendar; add `auth: { keys: keys.yaml }`, or remove this",
        );
    }
    if matches!(limit.cost, Cost::Fixed(Amount::ZERO)) && limit.headers.is_empty() {
        add(
            &["cost"],
            "every request costs 0, so this limit is never reached; write a higher cost, or list free routes under `except`",
        );
    }
    if matches!(limit.action, Action::Delay { max_queue: 0, .. }) {
        add(
            &["max_queue"],
            "a queue of 0 holds no request; write 1 or more, or remove `action: delay`",
        );
    }
    let is_public = |route: &Route| {
        policy
            .router
            .routes_for(Purpose::Public)
            .any(|public| !public.is_open_ended() && public.covers(route))
    };
    if limit.is_per_caller && !limit.routes.is_empty() && limit.routes.iter().all(is_public) {
        add(
            &["per"],
            "all of this limit's routes are public, and it skips a request with no key; write `per: ip`, or for a login `per: lower(body.email)`. To count only callers with keys, list the routes under `auth.optional`",
        );
    }
    if matches!(limit.action, Action::Flag { .. })
        && warnings.is_written(&["limits", &limit.name, "refusal"])
    {
        warnings.add(
            &["limits", &limit.name, "refusal"],
            "a limit that flags never refuses, so this is never sent; remove it",
        );
    }
}

/// Why no request that meets `limit` has a value for `selector`.
pub fn never_present(policy: &Policy, limit: &Limit, selector: &Selector) -> Option<String> {
    let has_no_body = |route: &Route| matches!(route.method, Some(Method::GET | Method::HEAD));
    let reason = match selector.source() {
        Selector::Plan if policy.plans.is_empty() => "the policy has no `plans`; add some",
        Selector::Mode if policy.auth.prefixes.iter().all(|(_, kind)| kind.mode.is_none()) => {
            "no key has a mode; add `auth.prefixes`, such as `sk_test_: { mode: test }`"
        }
        Selector::Header(name) if name.as_str().replace('_', "-").starts_with("x-headgate-") => {
            "a caller's own `X-Headgate-` headers are dropped; write `account`, `key`, `plan` or `mode`"
        }
        Selector::Header(name)
            if matches!(name.as_str(), "connection" | "keep-alive" | "transfer-encoding") =>
        {
            "that header is about one connection, and is dropped; test another"
        }
        Selector::Json(_) | Selector::Body(..)
            if !limit.routes.is_empty() && limit.routes.iter().all(has_no_body) =>
        {
            "its routes are all GET, which has no body; write `query.NAME`, or another method"
        }
        _ => return None,
    };
    Some(format!("`{selector}` is absent from every request, since {reason}"))
}

fn chosen_by_caller(selector: &Selector) -> Option<String> {
    let Selector::Header(name) = selector.source() else { return None };
    let usual = ClientIp::USUAL_HEADERS.into_iter().find(|usual| *name == *usual)?;
    Some(format!(
        "a caller that reaches headgate can send any `{usual}`, and get a new counter with each; write \
         `per: ip`, with `trusted_proxies` and `client_ip_header: {usual}`"
    ))
}

fn check_exceptions(policy: &Policy, limit: &Limit, add: &mut impl FnMut(&[&str], &str)) {
    let exceptions = || policy.router.routes_for(Purpose::Except(limit.id));
    for route in &limit.routes {
        if let Some(exception) = exceptions().find(|exception| exception.covers(route)) {
            let message = format!(
                "this exempts all of the limit's route `{route}`; narrow it, or remove one of them"
            );
            add(&["except", exception.written()], &message);
        }
    }
    for exception in exceptions() {
        if limit.routes.is_empty() && exception.identity() == "/*" {
            add(
                &["except", exception.written()],
                "this exempts every route, so the limit never applies; narrow it, or write `action: shadow`",
            );
        } else if !limit.routes.is_empty()
            && !limit.routes.iter().any(|route| route.overlaps(exception))
        {
            add(
                &["except", exception.written()],
                "none of the limit's routes includes this one, so it exempts nothing; write its whole path, or remove it",
            );
        }
    }
}

fn check_alerts(policy: &Policy, limit: &Limit, add: &mut impl FnMut(&[&str], &str)) {
    if limit.alert_at.is_empty() {
        return;
    }
    if !policy.reporting.webhooks.iter().any(|webhook| webhook.wants(EventKind::Alert)) {
        add(
            &["alert_at"],
            "no webhook takes `alert` events, so these are never sent; add one under `webhooks`, or remove this",
        );
    }
    let plans = policy.plans.iter().map(|plan| plan.overrides.get(limit.id));
    let mut all_terms = plans.chain([None]).map(|change| limit.terms.with(change));
    let has_overage =
        all_terms.any(|terms| matches!(terms.allowance, Allowance::Quota { overage: Some(_), .. }));
    let stops_at_limit = limit.is_visible()
        && !has_overage
        && !limit.count_refused
        && matches!(limit.cost, Cost::Fixed(_));
    if stops_at_limit && limit.alert_at.iter().any(|share| share.0 > Amount::units(100)) {
        add(
            &["alert_at"],
            "this limit refuses at 100%, so a higher share is never reached; write 100% or less",
        );
    }
}
