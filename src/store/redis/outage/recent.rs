//! The writes that Redis confirmed lately, kept in case a restart or a failover loses them.
//!
//! What survives either is a prefix of what was written, and includes the idempotency tokens. So a
//! call was lost if its serial number is above every one that the new server has for this node.

use std::collections::BTreeMap;

use crate::limit::Rule;
use crate::store::redis::protocol::{
    HashTag, IdempotencyToken, Monotonic, Reply, Step, StepAction, StepResult,
};
use crate::time::Span;

/// Writes are kept for this long, unless their slot is down.
const MAX_AGE: Span = Span::MINUTE;
/// Each takes about 300 bytes. The oldest are forgotten first.
const MAX_STEPS: usize = 65_536;
/// A rate with a window this short has mostly forgotten a charge before it could be sent again.
const BRIEF_WINDOW: Span = Span::seconds(1);

/// Confirmed calls, by serial number.
#[derive(Debug, Default)]
pub struct RecentWrites {
    calls: BTreeMap<u64, ConfirmedCall>,
    steps: usize,
}

#[derive(Debug)]
struct ConfirmedCall {
    scope: HashTag,
    /// The id of the `ServerRun` that has it, or zero if that is unknown.
    run: u64,
    sent: Monotonic,
    /// They repeat its effect, without deciding anything.
    steps: Vec<Step>,
}

impl RecentWrites {
    /// Records a call that the server `run` replied to.
    pub fn record<'a>(
        &mut self,
        token: IdempotencyToken,
        run: u64,
        steps: impl Iterator<Item = &'a Step>,
        reply: &Reply,
    ) {
        let effects =
            steps.zip(&reply.results).filter_map(|(step, result)| effect(step, result, reply));
        let mut steps: Vec<_> = effects.collect();
        if steps.is_empty() {
            return;
        }
        steps.shrink_to_fit();
        self.steps += steps.len();
        self.calls
            .insert(token.serial, ConfirmedCall { scope: token.tag, run, sent: reply.sent, steps });
        while self.steps > MAX_STEPS
            && let Some((_, oldest)) = self.calls.pop_first()
        {
            self.steps -= oldest.steps.len();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// Forgets old calls, in the scopes that `is_up`.
    pub fn sweep(&mut self, now: Monotonic, is_up: impl Fn(HashTag) -> bool) {
        let is_old = |call: &ConfirmedCall| call.sent + MAX_AGE <= now;
        let first_recent = self.calls.iter().find(|(_, call)| !is_old(call));
        let end = first_recent.map_or(u64::MAX, |(serial, _)| *serial);
        for (_, call) in self.calls.extract_if(..end, |_, call| is_up(call.scope)) {
            self.steps -= call.steps.len();
        }
    }

    /// The scopes with calls that the server `run` may lack, since another confirmed them.
    pub fn unverified(&self, run: u64) -> impl Iterator<Item = HashTag> {
        self.calls.values().filter(move |call| call.run != run || run == 0).map(|call| call.scope)
    }

    /// `highest` has the highest serial number that the server `run` holds, for some scopes.
    /// Removes the later calls of those scopes, and returns their steps in order.
    pub fn take_lost(&mut self, highest: &BTreeMap<HashTag, u64>, run: u64) -> Vec<Step> {
        let lost = self.calls.extract_if(.., |serial, call| {
            let Some(highest) = highest.get(&call.scope) else { return false };
            call.run = run;
            serial > highest
        });
        let steps: Vec<_> = lost.flat_map(|(_, call)| call.steps).collect();
        self.steps -= steps.len();
        steps
    }
}

/// The step that repeats what `step` did. Concurrency slots need none, since they are renewed.
fn effect(step: &Step, result: &StepResult, reply: &Reply) -> Option<Step> {
    let is_brief = matches!(step.target.rule, Rule::Sliding(rate) | Rule::Fixed(rate) | Rule::FromFirst(rate) if rate.window <= BRIEF_WINDOW);
    if result.has_failed || step.target.is_concurrency() || is_brief {
        return None;
    }
    match step.action {
        StepAction::Check | StepAction::Charge => {
            let amount = if step.target.is_quota() {
                result.taken.and(Some(step.amount))
            } else {
                result.taken
            }?;
            Some(Step {
                at: reply.now,
                ..Step::new(StepAction::Repay, step.target.clone(), amount)
            })
        }
        StepAction::Read | StepAction::Renew => None,
        StepAction::Credit | StepAction::Reset
            if result.adjusted.is_some_and(|(_, is_repeat)| is_repeat) =>
        {
            None
        }
        _ => Some(step.clone()),
    }
}
