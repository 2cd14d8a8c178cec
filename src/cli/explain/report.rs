//! An explanation, in words.

use crate::gate::{AppliedLimit, Caller, Decision, Explanation, LimitFinding, Verdict};
use crate::http::ResponseHead;
use crate::limit::Rule;
use crate::policy::{Action, Allowance, Cost, KeyType, Limit, Route, Selector};

/// So many of a limit's routes, or of a selector's values, are shown.
const MOST_LISTED: usize = 3;

pub fn lines(explanation: &Explanation<'_>, decision: Decision<'_>) -> Vec<String> {
    let decision = match decision {
        Decision::Respond(local) if local.is_preflight() => {
            let mut head = ResponseHead::default();
            local.write(&mut head);
            return vec![format!(
                "This CORS preflight meets no limit, and is answered {}.",
                head.status
            )];
        }
        decision => decision,
    };
    let (verdict, findings) = (decision.verdict(), &explanation.findings);
    let mut lines =
        vec![format!("Caller: {}", caller(&verdict.caller)), access(explanation, verdict)];
    let (mut applying, mut skipped) = (Vec::new(), Vec::new());
    for (limit, finding) in findings {
        let reason = match finding {
            LimitFinding::Applies(how) => {
                applying.extend(application(limit, how, verdict));
                continue;
            }
            LimitFinding::Unreadable(refused) => {
                let detail = refused.detail.as_deref().unwrap_or(refused.cause.defaults().detail);
                applying.push(format!("  {}: cannot be decided. {detail}", limit.name));
                continue;
            }
            LimitFinding::OtherRoutes => format!(
                "it is only for {}",
                some_of(&limit.routes.iter().map(Route::in_full).collect::<Vec<_>>())
            ),
            LimitFinding::AllowanceRoute => "the allowance_route spends nothing".into(),
            LimitFinding::Excepted(route) => format!("it has {route} under `except`"),
            LimitFinding::NoKey => "it is per key or account, and this request has no key".into(),
            LimitFinding::NoElements => "it is for each element, and applies to none here".into(),
            LimitFinding::Unlimited => format!("it is unlimited{}", source(limit, &verdict.caller)),
            LimitFinding::Unmet(condition, values) => {
                format!("it applies when {condition}, and the request has {}", some_of(values))
            }
        };
        skipped.push(format!("  {}: {reason}", limit.name));
    }
    lines.push(if applying.is_empty() { "\nNo limit applies." } else { "\nApplies" }.into());
    lines.extend(applying);
    lines.extend((!skipped.is_empty()).then(|| "\nSkipped".into()));
    lines.extend(skipped);
    lines.extend(outcome(decision));
    lines
}

fn some_of(items: &[impl ToString]) -> String {
    let shown: Vec<String> = items.iter().take(MOST_LISTED).map(ToString::to_string).collect();
    let shown = shown.join(", ").replace(char::is_control, " ");
    match items.len() {
        0 => "none".into(),
        1..=MOST_LISTED => shown,
        all => format!("{shown} and {} more", all - MOST_LISTED),
    }
}

fn caller(caller: &Caller<'_>) -> String {
    let parts = [
        Some(caller.account.map_or("no account".into(), |its| format!("account {}", its.name))),
        caller.key.map(|key| format!("key {}", key.id)),
        caller.plan.map(|plan| format!("plan {}", plan.name)),
        caller.kind.mode.map(|mode| format!("{} mode", mode.name())),
        (caller.kind.key_type == KeyType::Publishable).then(|| "publishable".into()),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn access(
    Explanation { needs_key, is_key_optional, scopes, .. }: &Explanation<'_>,
    verdict: &Verdict<'_>,
) -> String {
    let mut line = String::from(if *needs_key { "Needs:  a key" } else { "Needs:  no key" });
    if *is_key_optional {
        line += ", but a wrong one is refused";
    }
    for scope in scopes.iter().filter(|_| *needs_key) {
        let standing = match verdict.caller.key.map(|key| key.scopes.as_deref()) {
            None => "",
            Some(Some(held)) if !held.iter().any(|held| held == scope) => ", which this key lacks",
            Some(_) => ", which this key has",
        };
        line += &format!("; the scope {scope}{standing}");
    }
    line
}

/// Where the caller's terms come from, if not from the limit itself.
fn source(limit: &Limit, caller: &Caller<'_>) -> String {
    let account = caller.account.filter(|account| account.overrides.get(limit.id).is_some());
    match (account, caller.plan.filter(|plan| plan.overrides.get(limit.id).is_some())) {
        (Some(account), _) => format!(" for the account {}", account.name),
        (None, Some(plan)) => format!(" on the plan {}", plan.name),
        (None, None) => String::new(),
    }
}

fn application(limit: &Limit, how: &AppliedLimit<'_>, verdict: &Verdict<'_>) -> Vec<String> {
    let (terms, source) = (verdict.caller.terms(limit), source(limit, &verdict.caller));
    let route = how.route.as_ref();
    let matched = route.map_or("it covers every route".into(), |route| format!("{route} matches"));
    let reasons = [matched].into_iter().chain(limit.when.iter().map(ToString::to_string));
    let owner = how.owner.iter().map(|(selector, values)| match (selector, route) {
        (Selector::Global, _) => "one for all callers".into(),
        (Selector::Route, Some(route)) => format!("route = {route}"),
        _ => format!("{selector} = {}", some_of(values)),
    });
    let period = match how.rule {
        Some(Rule::Quota { period, .. }) if period.is_lifetime() => {
            Some("a lifetime: it never resets".into())
        }
        Some(Rule::Quota { period, .. }) => {
            let time = |moment| verdict.policy.calendar.rfc3339(moment);
            Some(format!("{} to {}", time(period.start), time(period.end)))
        }
        _ => None,
    };
    let refusals = if limit.count_refused { ", even if refused" } else { "" };
    let elements: Vec<_> = (how.elements.iter())
        .map(|path| path.map_or("the whole body".into(), |path| format!("each of {path}")))
        .collect();
    let missing = limit
        .cost
        .of_response()
        .map(|cost| cost.missing.as_ref().map_or("what was reserved".into(), ToString::to_string));
    let retries = limit
        .retries
        .as_ref()
        .map(|retries| format!("free for {} with the same {}", retries.within, retries.by));
    let rows = [
        ("because", Some(reasons.collect::<Vec<_>>().join(", and "))),
        ("for", (!elements.is_empty()).then(|| elements.join(", and "))),
        ("counter", (!limit.per.is_empty()).then(|| owner.collect::<Vec<_>>().join(", "))),
        ("cost", Some(format!("{}{}{refusals}", how.cost, measure(&limit.cost, route)))),
        ("missing", missing),
        ("retries", retries),
        ("period", period),
        ("if over", (!terms.unlimited).then(|| past(limit, verdict))),
    ];
    let rows = rows.into_iter().filter_map(|(name, text)| Some(format!("    {name:<8} {}", text?)));
    [format!("  {}: {terms}{source}", limit.name)].into_iter().chain(rows).collect()
}

fn measure(cost: &Cost, route: Option<&Route>) -> String {
    match cost {
        Cost::Fixed(_) => String::new(),
        Cost::Response(late) => match &late.reserve {
            Cost::Fixed(_) => format!(" reserved, then {cost}"),
            reserve => format!(" reserved ({reserve}), then {cost}"),
        },
        Cost::Count(_) | Cost::Sum(_) | Cost::RequestBytes(_) | Cost::Total(_) => {
            format!(", {cost}")
        }
        Cost::ByRoute(costs) => {
            let own = route.and_then(|route| costs.get(&route.identity()));
            own.map(|cost| measure(cost, None)).unwrap_or_default()
        }
    }
}

/// What becomes of a request that does not fit.
fn past(limit: &Limit, verdict: &Verdict<'_>) -> String {
    let allowance = verdict.caller.terms(limit).allowance;
    let refusal = format!("refused with {}", limit.refusal.status.as_u16());
    let fate = match limit.action {
        Action::Shadow => return "reported, unseen by the caller".into(),
        Action::Flag { score: None } => return "flagged".into(),
        Action::Flag { score: Some(score) } => return format!("flagged, with the score {score}"),
        Action::Delay { max_wait, .. } => format!("queued for up to {max_wait}, then {refusal}"),
        Action::Refuse => refusal,
    };
    let is_billed = limit.is_billed(verdict.caller.account.is_some());
    let overage = if is_billed {
        "admitted, and billed as overage"
    } else {
        "admitted, and not billed, since the caller has no account"
    };
    let fate = match allowance {
        Allowance::Quota { overage: Some(tariff), .. } if tariff.cap().is_none() => {
            return overage.into();
        }
        Allowance::Quota { overage: Some(_), .. } => format!("{overage}; past the cap, {fate}"),
        _ => fate,
    };
    match limit.ban {
        Some(ban) => format!("{fate}; {} refusals earn a ban of {}", ban.after, ban.duration),
        None => fate,
    }
}

fn outcome(decision: Decision<'_>) -> Vec<String> {
    let (mut head, mut body) = (ResponseHead::default(), Vec::new());
    let summary = match decision {
        Decision::Forward(permit) => {
            permit.add_origin_headers(&mut head.fields);
            if head.fields.is_empty() { "admitted" } else { "admitted, and the origin is told" }
                .into()
        }
        Decision::Respond(local) => {
            let what = match (local.verdict().refuser(), &local.verdict().refused) {
                (Some(result), _) => format!("refused by {}", result.limit.name),
                (None, Some(refused)) => format!("refused for {}", refused.cause.name()),
                (None, None) => "answered by headgate".into(),
            };
            body = local.write(&mut head);
            format!("{what} with {}", head.status)
        }
    };
    let text = |bytes| String::from_utf8_lossy(bytes);
    let mut lines = vec![format!("\nWith nothing yet spent, it is {summary}")];
    lines.extend(
        head.fields.iter().map(|(name, value)| format!("  {}: {}", text(name), text(value))),
    );
    lines.extend((!body.is_empty()).then(|| format!("  {}", text(body.trim_ascii_end()))));
    lines
}
