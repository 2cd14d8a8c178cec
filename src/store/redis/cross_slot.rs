//! A request whose counters are in several slots of a Cluster, which no one script can reach.
//!
//! Each slot's checks are reserved in turn, and all are refunded if any refuses. In between, another
//! request may find less room than there really is, but never more. Under `on_failure: local`, only
//! the checks of a slot that is down are decided locally.

use super::client::{Client, Completed, OperationKind, OperationResult};
use super::protocol::{HashTag, Step, StepAction};
use crate::limit::Amount;
use crate::store::{Batch, CounterState};
use crate::time::Moment;

/// The checks of one slot.
struct SlotGroup {
    tag: HashTag,
    /// Their positions in the request.
    indexes: Vec<usize>,
}

/// Decides as one call with all the `checks` would.
pub async fn decide(client: &Client, checks: Vec<Step>, will_retry: bool) -> OperationResult {
    let sent = client.time.monotonic();
    let outcome = reserve(client, &checks, will_retry).await;
    client.end_wait_for_leases(&mut client.state.lock(), &checks);
    let completed = outcome?;
    client.cache_refusal(&checks, &completed.decision, will_retry, sent);
    Ok(Completed { steps: checks, ..completed })
}

async fn reserve(client: &Client, checks: &[Step], will_retry: bool) -> OperationResult {
    let (groups, mut parts) = (group_by_slot(checks), Vec::<Completed>::new());
    let mut admitted = true;
    for group in &groups {
        let action = if admitted { StepAction::Check } else { StepAction::Read };
        match client.execute(group.steps(checks, |_| action), OperationKind::DecidePart).await {
            Ok(part) if !part.decision.states.is_empty() => {
                admitted &= part.decision.admitted;
                parts.push(part);
            }
            // The slot is down, and `on_failure` is `deny` or `allow`.
            outcome => {
                client.post_now(|_| parts.iter().flat_map(Completed::refunds).collect());
                return outcome;
            }
        }
    }
    if !admitted {
        let first = combine(&groups, &parts, admitted).decision.states;
        let plain: Vec<_> = checks.iter().map(Step::as_check).collect();
        let batch = Batch { checks: &plain, will_retry };
        let is_charged = |index| batch.charges(index, false, |other| first[other].fits);
        for (group, part) in groups.iter().zip(&mut parts) {
            refuse(client, checks, group, part, is_charged).await;
        }
    }
    Ok(combine(&groups, &parts, admitted))
}

/// Refunds what a group reserved, and charges it what a refusal is charged.
async fn refuse(
    client: &Client,
    checks: &[Step],
    group: &SlotGroup,
    part: &mut Completed,
    is_charged: impl Fn(usize) -> bool,
) {
    let has_reserved = part.steps[0].action == StepAction::Check && part.decision.admitted;
    if !has_reserved && !group.indexes.iter().copied().any(&is_charged) {
        return;
    }
    client.post(&mut client.state.lock(), part.refunds());
    let action = |index| if is_charged(index) { StepAction::Charge } else { StepAction::Read };
    // The refusal stands even if the slot goes down now. Its refunds are then sent later.
    let later = client.execute(group.steps(checks, action), OperationKind::DecidePart).await.ok();
    for (position, state) in part.decision.states.iter_mut().enumerate() {
        let later = later.as_ref().and_then(|later| later.decision.states.get(position));
        let unreserved = CounterState { receipt: None, ..*state };
        *state = CounterState { fits: state.fits, ..*later.unwrap_or(&unreserved) };
    }
}

/// Quotas come last, so that a request that a rate refuses never shows on a bill.
fn group_by_slot(checks: &[Step]) -> Vec<SlotGroup> {
    let mut groups: Vec<SlotGroup> = Vec::new();
    for (index, check) in checks.iter().enumerate() {
        let tag = HashTag::of(check.target.id);
        match groups.iter_mut().find(|group| group.tag == tag) {
            Some(group) => group.indexes.push(index),
            None => groups.push(SlotGroup { tag, indexes: vec![index] }),
        }
    }
    groups.sort_by_key(|group| group.indexes.iter().any(|&index| checks[index].target.is_quota()));
    groups
}

/// Puts the groups' states back in the request's order.
fn combine(groups: &[SlotGroup], parts: &[Completed], admitted: bool) -> Completed {
    let mut all: Vec<(usize, (CounterState, Amount))> = Vec::new();
    for (group, Completed { decision, taken, .. }) in groups.iter().zip(parts) {
        let results = decision.states.iter().copied().zip(taken.iter().copied());
        all.extend(group.indexes.iter().copied().zip(results));
    }
    all.sort_by_key(|(index, _)| *index);
    // Primaries' clocks differ a little. Measured from the earliest, no wait is too short.
    let now = parts.iter().map(|part| part.decision.now).min().unwrap_or(Moment::EPOCH);
    let mut whole = Completed::empty(now);
    whole.decision.admitted = admitted;
    (whole.decision.states, whole.taken) = all.into_iter().map(|(_, result)| result).unzip();
    whole
}

impl SlotGroup {
    fn steps(&self, checks: &[Step], action: impl Fn(usize) -> StepAction) -> Vec<Step> {
        let step = |&index: &usize| Step { action: action(index), ..checks[index].clone() };
        self.indexes.iter().map(step).collect()
    }
}
