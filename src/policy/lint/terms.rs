//! Warnings about a limit's numbers, as the limit has them and as each plan does.

use crate::limit::{Amount, Rate};
use crate::policy::compiled::Policy;
use crate::policy::limits::{Action, Algorithm, Allowance, Cost, Limit, Terms};
use crate::source::Warnings;
use crate::time::{CalendarUnit, Span};

/// The field that a warning points at, and its message.
type Finding = (&'static str, String);

pub fn check(policy: &Policy, limit: &Limit, warnings: &mut Warnings<'_>) {
    let own = findings(policy, limit, limit.terms);
    for plan in &policy.plans {
        let Some(change) = plan.overrides.get(limit.id) else { continue };
        let found = findings(policy, limit, limit.terms.with(Some(change)));
        for (field, message) in found.into_iter().filter(|finding| !own.contains(finding)) {
            warnings.add(&["plans", &plan.name, &limit.name, field], message);
        }
    }
    for (field, message) in own {
        warnings.add(&["limits", &limit.name, field], message);
    }
}

fn findings(policy: &Policy, limit: &Limit, terms: Terms) -> Vec<Finding> {
    let found = match terms.allowance {
        _ if terms.unlimited => return Vec::new(),
        Allowance::Rate { rate, burst, capacity } => {
            let is_bucket = limit.algorithm == Algorithm::Bucket;
            let at_once = capacity.unwrap_or(rate.units);
            [
                never_fits(limit, if capacity.is_some() { "capacity" } else { "rate" }, at_once),
                burst.and_then(|burst| never_fits(limit, "burst", burst.units)),
                burst.and_then(|burst| check_burst(rate, burst, is_bucket.then_some(at_once))),
                check_fixed_day(policy, limit, rate),
            ]
            .to_vec()
        }
        Allowance::Quota { overage: Some(_), .. } => {
            let is_free =
                limit.action != Action::Shadow && !limit.is_billed(policy.auth.has_accounts());
            let message = "there are no accounts to bill, so use past the quota is free and \
                           unlimited; add `auth: { keys: keys.yaml }`, or remove `overage`";
            vec![is_free.then(|| ("overage", message.into()))]
        }
        // Credit tops up a balance, so its own number says little.
        Allowance::Quota { quota, .. } if quota.unit == CalendarUnit::Lifetime => Vec::new(),
        Allowance::Quota { quota, .. } => vec![never_fits(limit, "quota", quota.units)],
        Allowance::Concurrent(most) => vec![never_fits(limit, "concurrent", most)],
        Allowance::Max(most) if matches!(limit.cost, Cost::Fixed(cost) if cost <= most) => {
            let message = "every request costs the same and fits this `max`; add a cost that \
                           varies, such as `cost: { count: \"$.items[*]\" }`";
            // A plan may be what it is for, as a way to close a route to that plan.
            let has_plans = policy.plans.iter().any(|plan| plan.overrides.get(limit.id).is_some());
            vec![(!has_plans).then(|| ("max", message.into()))]
        }
        Allowance::Max(most) => vec![never_fits(limit, "max", most)],
    };
    found.into_iter().flatten().collect()
}

/// A limit of 0 refuses everything on purpose.
fn never_fits(limit: &Limit, field: &'static str, most: Amount) -> Option<Finding> {
    let fixed = |cost: &Cost| if let Cost::Fixed(amount) = cost { Some(*amount) } else { None };
    let cost = match &limit.cost {
        Cost::ByRoute(costs) => costs.values().filter_map(fixed).max(),
        Cost::Response(cost) => fixed(&cost.reserve),
        cost => fixed(cost),
    };
    let cost = cost.filter(|&cost| cost > most && !most.is_zero())?;
    let advice = match field {
        "rate" | "burst" if cost == Amount::ONE => {
            "write a longer window, such as `1/2s` for `0.5/s`"
        }
        _ => "raise it, or lower the cost",
    };
    Some((
        field,
        format!(
            "a request costs {cost}, and this `{field}` allows only {most} at once, so none can fit; {advice}"
        ),
    ))
}

/// `capacity` is that of a bucket.
fn check_burst(rate: Rate, burst: Rate, capacity: Option<Amount>) -> Option<Finding> {
    let scaled =
        |units: Amount, window: Span| u128::from(units.millionths()) * window.micros() as u128;
    let refill = if capacity.is_some() { scaled(rate.units, burst.window) } else { 0 };
    let most_in_burst = scaled(capacity.unwrap_or(rate.units), rate.window) + refill;
    let bursts_in_window = (rate.window.micros() as u128).div_ceil(burst.window.micros() as u128);
    let message = if rate.units.is_zero() {
        return None;
    } else if burst.window < rate.window && scaled(burst.units, rate.window) >= most_in_burst {
        format!(
            "the burst of {burst} is never reached, since the rate of {rate} refuses first; lower it, or remove it"
        )
    } else if burst.window >= rate.window
        && scaled(burst.units, rate.window) < scaled(rate.units, burst.window)
        || u128::from(burst.units.millionths()) * bursts_in_window
            < u128::from(rate.units.millionths())
    {
        format!(
            "the rate of {rate} is never reached, since the burst of {burst} allows less; raise the burst, or write `burst: none`"
        )
    } else {
        return None;
    };
    Some(("burst", message))
}

fn check_fixed_day(policy: &Policy, limit: &Limit, rate: Rate) -> Option<Finding> {
    let is_local = policy.calendar.zone().iana_name().is_some_and(|name| !name.ends_with("UTC"));
    let message = "a fixed window of a day starts at midnight UTC, whatever `timezone` says; write \
                   a `quota` per day to follow the time zone";
    (limit.algorithm == Algorithm::Fixed && rate.window == Span::DAY && is_local)
        .then(|| ("rate", message.into()))
}
