//! The node's health and its accounts, at a glance.

use std::sync::Arc;

use axum::extract::{Extension, State};
use serde_json::{Number, json};

use super::counters::describe_account;
use super::input::Input;
use super::respond::{ApiResult, json, off_thread};
use super::token::Access;
use crate::billing::{Bill, Periods, Usage, UsageQuery};
use crate::control::Node;
use crate::gate::{Gate, Rules, Subject};
use crate::limit::Amount;
use crate::policy::Action;

const MAX_ACCOUNTS: usize = 20;
const MAX_QUOTAS: usize = 10;

pub async fn status(
    State(node): State<Arc<Node>>,
    Extension(access): Extension<Access>,
    input: Input,
) -> ApiResult {
    let [] = input.only([])?;
    let (config, health, reload) = (node.config(), node.store().health(), node.reload_status());
    let policy = &config.loaded.rules.policy;
    let limits = policy.limits.iter().map(|limit| {
        let action = match limit.action {
            Action::Refuse => "refuse",
            Action::Shadow => "shadow",
            Action::Flag { .. } => "flag",
            Action::Delay { .. } => "delay",
        };
        json!({
            "name": &*limit.name,
            "terms": limit.terms.to_string(),
            "per": limit.per.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "action": action,
        })
    });
    let failure = reload.failure.map(
        |(time, failure)| json!({ "time": policy.calendar.rfc3339(time), "message": failure.0 }),
    );
    json(&json!({
        "headgate": env!("CARGO_PKG_VERSION"),
        "version": node.history.number_of(&config.loaded.source.text),
        "loaded_at": policy.calendar.rfc3339(config.since),
        "reload_error": failure,
        "needs_restart": reload.needs_restart,
        "store": {
            "location": node.store_location().to_string(),
            "up": health.available,
            "counters": health.counters,
        },
        "origin": {
            "url": config.loaded.origin.to_string(),
            "up": node.events.metrics.origin_up.get() == 1,
        },
        "access": access,
        "plans": Vec::from_iter(policy.plans.iter().map(|plan| &*plan.name)),
        "limits": limits.collect::<Vec<_>>(),
    }))
}

pub async fn accounts(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    let [search] = input.only(["search"])?;
    let (config, search) = (node.config(), search.unwrap_or_default());
    off_thread(move || {
        let (rules, lower) = (&config.loaded.rules, search.to_lowercase());
        let all = rules.keys.iter().flat_map(|keys| keys.accounts());
        let mut found: Vec<_> =
            all.filter(|one| one.name.to_lowercase().contains(&lower)).collect();
        found.sort_by_key(|account| (*account.name != search, account.name.len(), &account.name));
        let listed =
            found.iter().take(MAX_ACCOUNTS).map(|account| describe_account(rules, account));
        json(&listed.collect::<Vec<_>>())
    })
    .await?
}

/// The quotas of this period with the largest share spent.
pub async fn nearest_quota(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    let [] = input.only([])?;
    let query =
        UsageQuery { periods: Periods::Holding(node.store().now()), ..UsageQuery::default() };
    let usage = node.store().usage(&query).await?;
    off_thread(move || {
        let (config, now) = (node.config(), node.store().now());
        let rules = &config.loaded.rules;
        let open =
            usage.iter().filter(|usage| usage.bill.period.contains(now) && !usage.used.is_zero());
        let mut spent: Vec<(&Usage, Amount)> = open
            .filter_map(|usage| Some((usage, allowed_now(&node.gate, rules, &usage.bill)?)))
            .collect();
        let share = |(usage, allowed): &(&Usage, Amount)| {
            usage.used.millionths() as f64 / allowed.millionths() as f64
        };
        spent.sort_by(|first, second| share(second).total_cmp(&share(first)));
        let row = |&(Usage { bill, used }, allowed): &(&Usage, Amount)| {
            json!({
                "account": &*bill.account,
                "key": bill.key.as_deref(),
                "limit": &*bill.limit,
                "used": Number::from(*used),
                "allowed": Number::from(allowed),
                "reset": bill.billing_period(rules.policy.calendar.zone()).end_text(),
            })
        };
        json(&spent.iter().take(MAX_QUOTAS).map(row).collect::<Vec<_>>())
    })
    .await?
}

/// By the account's plan as it is now, which may not be that of its last charge. `None` if the
/// quota is unlimited or gone.
fn allowed_now(gate: &Gate, rules: &Rules, bill: &Bill) -> Option<Amount> {
    let limit = rules.policy.limit_named(&bill.limit)?;
    let account = rules.keys.as_ref().and_then(|keys| keys.account_named(&bill.account));
    let counters =
        gate.look_up(rules, &Subject { account, ..Subject::default() }, [limit]).counters;
    let mut billed =
        counters.iter().filter_map(|found| Some((found.check.ledger?, found.check.rule)));
    let same = billed.find(|(ledger, _)| ledger.key == bill.key.as_ref());
    let quota = same.map_or(bill.ledger.terms.quota, |(_, rule)| rule.limit());
    (quota != Amount::MAX).then(|| bill.ledger.allowed(quota))
}
