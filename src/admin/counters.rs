//! Reads and changes one caller's counters: its standing, credit, resets and bans.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::State;
use serde_json::json;
use tokio::runtime::Handle;

use super::error::ApiError;
use super::input::Input;
use super::respond::{ApiResult, json, off_thread};
use crate::auth::{Account, Key, KeyState, Keys};
use crate::control::Node;
use crate::events::{AdminAction, AuditTarget};
use crate::gate::{Found, Lookup, Part, Rules, Subject};
use crate::limit::Amount;
use crate::policy::{Cause, Limit, Route, Selector, units};
use crate::source::nearest;
use crate::store::Adjustment;
use crate::time::{Calendar, Moment};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    Credit(Amount),
    Reset,
    Unban,
}

pub async fn standing(State(node): State<Arc<Node>>, mut input: Input) -> ApiResult {
    let (config, now) = (node.config(), node.store().now());
    let (rules, calendar) = (&config.loaded.rules, &config.loaded.rules.policy.calendar);
    let limits = limits(rules, input.take("limit"))?;
    let subject = subject(rules, input)?;
    let Lookup { counters, unknown, is_truncated } = node.gate.look_up(rules, &subject, limits);
    let keys =
        rules.keys.as_ref().zip(subject.account).map(|(keys, account)| keys.keys_of(account));
    let key = |key: &Arc<Key>| describe_key(rules, key, calendar, now);
    json(&json!({
        "account": subject.account.map(|account| describe_account(rules, account)),
        "keys": keys.unwrap_or_default().iter().map(key).collect::<Vec<_>>(),
        "counters": node.gate.read(&counters, calendar).await?,
        "unknown": unknown,
        "truncated": is_truncated,
    }))
}

pub fn describe_account(rules: &Rules, account: &Account) -> serde_json::Value {
    let networks = account.allow_ips.as_deref();
    json!({
        "name": &*account.name,
        "plan": account.plan.map(|plan| &*rules.policy.plans[plan].name),
        "status": account.status.name(),
        "allow_ips": networks.map(|all| Vec::from_iter(all.iter().map(|one| one.0.to_string()))),
    })
}

fn describe_key(rules: &Rules, key: &Key, calendar: &Calendar, now: Moment) -> serde_json::Value {
    json!({
        "id": &*key.id,
        "state": KeyState::of(key.revoked, key.expires, now),
        "plan": key.plan.map(|plan| &*rules.policy.plans[plan].name),
        "scopes": key.scopes,
        "expires": key.expires.map(|expires| calendar.rfc3339(expires)),
    })
}

pub async fn credit(State(node): State<Arc<Node>>, mut input: Input) -> ApiResult {
    match units::allowance(&input.require("amount")?).map_err(ApiError::bad_request)? {
        Amount::ZERO => Err(ApiError::bad_request("a credit of 0 does nothing; write more")),
        amount => change(node, Change::Credit(amount), input).await,
    }
}

pub async fn reset(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    change(node, Change::Reset, input).await
}

pub async fn unban(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    change(node, Change::Unban, input).await
}

/// Runs on a thread of its own, so a client that hangs up cannot cancel it before its audit entry.
async fn change(node: Arc<Node>, change: Change, input: Input) -> ApiResult {
    off_thread(move || Handle::current().block_on(apply(&node, change, input))).await?
}

async fn apply(node: &Node, change: Change, mut input: Input) -> ApiResult {
    let config = node.config();
    let rules = &config.loaded.rules;
    let name = match change {
        Change::Unban => input.take("limit"),
        Change::Credit(_) | Change::Reset => Some(input.require("limit")?),
    };
    let mut limits = limits(rules, name)?;
    limits.retain(|limit| change != Change::Unban || limit.ban.is_some());
    if limits.is_empty() {
        return Err(ApiError::bad_request("no such limit has a `ban`, so there is none to lift"));
    }
    let subject = subject(rules, input)?;
    let mut standings = Vec::new();
    for found in choose(node.gate.look_up(rules, &subject, limits), change)? {
        let target = AuditTarget {
            limit: &found.limit.name,
            account: subject.account.map(|account| &*account.name),
            key_id: found.key_id(),
            counter: Some(found.check.counter.to_string()),
        };
        let (adjustment, action) = match change {
            Change::Credit(amount) => (
                Adjustment::Credit(amount),
                AdminAction::Credit { target, amount: amount.to_string() },
            ),
            Change::Reset => (Adjustment::Reset, AdminAction::Reset { target }),
            Change::Unban => (Adjustment::Reset, AdminAction::Unban { target }),
        };
        let state = node.store().adjust(&found.check, adjustment, None).await?.state;
        node.gate.wake_queued();
        node.events.audit(action);
        if change == Change::Reset && !rules.policy.reporting.webhooks.is_empty() {
            // The reset has taken effect, so this failure is not the call's.
            if let Err(cause) = node.events.note_reset(&found.check).await {
                tracing::warn!(
                    "a counter was reset, but its alerts will not be sent again: {cause}"
                );
            }
        }
        standings.push(found.standing(&state, &rules.policy.calendar));
    }
    json(&json!({ "counters": standings }))
}

/// The counters that a change is meant for. One that would do nothing, or too much, is an error.
fn choose(lookup: Lookup<'_>, change: Change) -> Result<Vec<Found<'_>>, ApiError> {
    let Lookup { mut counters, unknown, is_truncated } = lookup;
    counters.retain(|found| (found.part == Part::Ban) == (change == Change::Unban));
    let mistake: String = match (&counters[..], change, unknown.first()) {
        _ if is_truncated => "that is too many counters at once; name a `key` or a `route`".into(),
        ([], _, Some(unknown)) => {
            format!("`{}` counts by {}; give that too", unknown.limit, unknown.needs.join(" and "))
        }
        ([], Change::Unban, _) => "this caller has no ban to lift; try giving its `ip`".into(),
        ([], ..) => "the limit does not apply to this caller, or it has no key that works".into(),
        ([first, ..], Change::Reset, _) if first.limit.cause == Cause::Concurrent => {
            "slots in flight cannot be reset; they come back as their requests end".into()
        }
        ([first, ..], Change::Credit(_), _) if first.check.ledger.is_none() => {
            "credit can be given only on a quota that is billed to an account; reset this instead"
                .into()
        }
        ([only], Change::Credit(_), _) if only.is_unlimited() => {
            "this quota is unlimited here, so credit would do nothing".into()
        }
        ([_, _, ..], Change::Credit(_), _) => {
            "this caller has several counters on the limit; say which, by `key`, `route` or `mode`"
                .into()
        }
        _ => return Ok(counters),
    };
    Err(ApiError::bad_request(mistake))
}

/// The one that is named, or else all.
fn limits(rules: &Rules, name: Option<String>) -> Result<Vec<&Limit>, ApiError> {
    let all = &rules.policy.limits;
    let Some(name) = name else { return Ok(all.iter().collect()) };
    rules.policy.limit_named(&name).map(|limit| vec![limit]).ok_or_else(|| {
        let advice = nearest(&name, all.iter().map(|limit| &*limit.name));
        ApiError::not_found(format!("the policy has no limit named `{name}`; {advice}"))
    })
}

/// Every field is a selector, as a policy would write it, with the caller's value for it.
fn subject(rules: &Rules, mut input: Input) -> Result<Subject<'_>, ApiError> {
    let (account, key) = (input.take("account"), input.take("key"));
    let mut subject = match &rules.keys {
        Some(keys) => in_keys_file(keys, account, key)?,
        None => Subject { unnamed_key: key.or(account), ..Subject::default() },
    };
    for (name, value) in input.into_rest() {
        let selector = Selector::parse(&name).map_err(ApiError::bad_request)?;
        let value = match selector {
            Selector::Ip => {
                subject.address = Some(value.trim().parse::<IpAddr>().map_err(|_| {
                    ApiError::bad_request("`ip` is not an address; write one such as 192.0.2.1")
                })?);
                continue;
            }
            Selector::Account | Selector::Key => {
                return Err(ApiError::bad_request(format!("write `{name}` as `{selector}`")));
            }
            Selector::Route => Route::parse(&value).map_err(ApiError::bad_request)?.identity(),
            _ => value,
        };
        subject.values.push((selector, value));
    }
    Ok(subject)
}

/// `key` may be a secret that was given by mistake, so no message repeats it.
fn in_keys_file(
    keys: &Keys,
    account: Option<String>,
    key: Option<String>,
) -> Result<Subject<'_>, ApiError> {
    let Some(name) = account else {
        let alone =
            |_| Err(ApiError::bad_request("`key` is a key's id, so give its `account` too"));
        return key.map_or(Ok(Subject::default()), alone);
    };
    let account = keys.account_named(&name).ok_or_else(|| {
        ApiError::not_found(format!("the keys file has no account named `{name}`"))
    })?;
    let with_id = |id: String| {
        keys.keys_of(account).iter().find(|key| *key.id == id).ok_or_else(|| {
            let advice = nearest(&id, keys.keys_of(account).iter().map(|key| &*key.id));
            ApiError::not_found(format!("`{name}` has no key with that id; {advice}"))
        })
    };
    Ok(Subject {
        account: Some(account),
        key: key.map(with_id).transpose()?.map(|key| &**key),
        ..Subject::default()
    })
}
