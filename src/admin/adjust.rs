//! An operator's changes to a caller's counters: credit, resets and lifting bans.
//!
//! A change that may have taken effect is always in the audit log, with what the counter held before.

use std::sync::Arc;

use axum::extract::State;
use serde_json::json;
use tokio::runtime::Handle;
use tracing::warn;

use super::accounts::AccountOwner;
use super::counters::{limits, subject};
use super::error::ApiError;
use super::idempotency::{IdempotencyKey, IdempotentCall};
use super::input::Input;
use super::respond::{ApiResult, JSON, content, off_thread};
use crate::control::Node;
use crate::events::{AdminAction, AuditTarget, CounterChange};
use crate::gate::{CounterStatus, Found, Lookup, Part};
use crate::limit::{Amount, Balance};
use crate::policy::{Cause, Policy, units};
use crate::store::{Adjustment, AdjustmentToken, Unavailable};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    Credit(Amount),
    Reset,
    Unban,
}

pub async fn credit(
    State(node): State<Arc<Node>>,
    key: IdempotencyKey,
    mut input: Input,
) -> ApiResult {
    match units::allowance(&input.require("amount")?).map_err(ApiError::bad_request)? {
        Amount::ZERO => Err(ApiError::bad_request("a credit of 0 does nothing; write more")),
        amount => run(node, Change::Credit(amount), key, input).await,
    }
}

pub async fn reset(State(node): State<Arc<Node>>, key: IdempotencyKey, input: Input) -> ApiResult {
    run(node, Change::Reset, key, input).await
}

pub async fn unban(State(node): State<Arc<Node>>, key: IdempotencyKey, input: Input) -> ApiResult {
    run(node, Change::Unban, key, input).await
}

/// Runs on a thread of its own, so a client that hangs up cannot cancel it before its audit entry.
async fn run(node: Arc<Node>, change: Change, key: IdempotencyKey, input: Input) -> ApiResult {
    let work = move || {
        let request = json!([change.describe(), input.sorted()]).to_string();
        let call = key.0.map(|key| IdempotentCall::new(node.store(), &key, &request));
        Handle::current().block_on(apply(&node, change, call, input))
    };
    Ok(content(JSON, off_thread(work).await??))
}

/// Returns the response's body.
async fn apply(
    node: &Node,
    change: Change,
    call: Option<IdempotentCall<'_>>,
    mut input: Input,
) -> Result<String, ApiError> {
    if let Some(call) = &call
        && let Some(response) = call.earlier_response().await?
    {
        return Ok(response);
    }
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
    let owner = AccountOwner::take(node, rules, &mut input).await?;
    let subject = subject(&owner, input)?;
    let counters = choose(node.gate.look_up(rules, &subject, limits), change)?;
    // Only a valid request uses its key up.
    let reserved = match &call {
        Some(call) => Some((call, call.reserve().await?)),
        None => None,
    };
    let account = subject.account.map(|account| &*account.name);
    let mut statuses = Vec::new();
    for found in &counters {
        let token = call.as_ref().map(|call| call.token(&found.label()));
        let adjuster = CounterAdjuster { node, policy: &rules.policy, account, found, change };
        let status = adjuster.adjust(token).await;
        statuses
            .push(status.map_err(|failure| failure.into_error(statuses.len(), counters.len()))?);
    }
    let response = format!("{}\n", json!({ "counters": statuses }));
    Ok(match reserved {
        Some((call, reservation)) => call.finish(&reservation, response).await,
        None => response,
    })
}

impl Change {
    fn describe(self) -> String {
        match self {
            Self::Credit(amount) => format!("credit {amount}"),
            Self::Reset => "reset".into(),
            Self::Unban => "unban".into(),
        }
    }
}

/// One change to one counter.
struct CounterAdjuster<'a> {
    node: &'a Node,
    policy: &'a Policy,
    account: Option<&'a str>,
    found: &'a Found<'a>,
    change: Change,
}

/// Why one counter's change failed.
enum AdjustError {
    /// The credit would take the quota past the largest amount.
    TooLarge,
    /// The store failed, and the counter is as it was.
    Unchanged(Unavailable),
    /// The change was sent to Redis, which did not answer.
    Unconfirmed(Unavailable),
}

impl CounterAdjuster<'_> {
    async fn adjust(&self, token: Option<AdjustmentToken>) -> Result<CounterStatus, AdjustError> {
        let (store, check) = (self.node.store(), &self.found.check);
        // This keeps the change from being sent to a Redis that is already stalled, and gives the
        // old values in case it stalls next.
        let read = store.read(std::slice::from_ref(check)).await.map_err(AdjustError::Unchanged)?;
        let adjustment = match self.change {
            Change::Credit(amount) if read[0].allowed + amount == Amount::MAX => {
                return Err(AdjustError::TooLarge);
            }
            Change::Credit(amount) => Adjustment::Credit(amount),
            Change::Reset | Change::Unban => Adjustment::Reset,
        };
        let adjusted = match store.adjust(check, adjustment, token).await {
            Ok(adjusted) => adjusted,
            Err(cause) if store.is_shared() => {
                self.audit(read[0].balance(), true);
                return Err(AdjustError::Unconfirmed(cause));
            }
            Err(cause) => return Err(AdjustError::Unchanged(cause)),
        };
        self.node.gate.wake_queued();
        if !adjusted.is_repeat {
            self.audit(adjusted.before, false);
        }
        if self.change == Change::Reset
            && !self.policy.reporting.webhooks.is_empty()
            && let Err(cause) = self.node.events.note_reset(check).await
        {
            warn!("a counter was reset, but its alerts will not be sent again: {cause}");
        }
        Ok(self.found.standing(&adjusted.state, &self.policy.calendar))
    }

    fn audit(&self, before: Balance, is_unconfirmed: bool) {
        let target = AuditTarget {
            limit: &self.found.limit.name,
            account: self.account,
            key_id: self.found.key_id(),
            counter: Some(self.found.check.counter.to_string()),
        };
        let change = CounterChange { target, before: before.into(), unconfirmed: is_unconfirmed };
        self.node.events.audit(match self.change {
            Change::Credit(amount) => AdminAction::Credit { change, amount: amount.to_string() },
            Change::Reset => AdminAction::Reset(change),
            Change::Unban => AdminAction::Unban(change),
        });
    }
}

impl AdjustError {
    /// `done` of the request's `total` counters had been changed before this one.
    fn into_error(self, done: usize, total: usize) -> ApiError {
        let (cause, outcome) = match self {
            Self::TooLarge => {
                return ApiError::bad_request("the quota cannot hold that much credit; write less");
            }
            Self::Unchanged(cause) if done == 0 => return ApiError::unchanged(cause),
            Self::Unchanged(cause) => (cause, format!("{done} of {total} counters have changed")),
            Self::Unconfirmed(cause) => {
                (cause, "The change was sent and not confirmed, so it may take effect".into())
            }
        };
        ApiError::new(http::StatusCode::SERVICE_UNAVAILABLE, format!("{cause}. {outcome}"))
    }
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
