//! `action: delay`: waiting in a queue until a request fits.

use super::limits::{Admission, Interrupted, Recheck};
use crate::gate::refused::Refused;
use crate::gate::request::{BodySource, RequestContext};
use crate::gate::verdict::Verdict;
use crate::limit::{Retry, Rule};
use crate::policy::{Action, Cause, Limit, LimitId, Policy, Selector};
use crate::store::{Batch, BatchDecision, Check, CounterId, Mode};
use crate::time::{Moment, Span};

/// When a request in flight will end is unknown, so the first in a queue tries this often.
const SLOT_POLL: Span = Span::millis(10);
/// A refund, or a credit on another node, can make room early, so the first in a queue tries at
/// least this often.
const LONGEST_SLEEP: Span = Span::SECOND;

/// A queue that a request can wait in.
#[derive(Clone, Copy)]
struct Queue<'a> {
    limit: &'a Limit,
    counter: CounterId,
    max_wait: Span,
    max_queue: usize,
}

impl Queue<'_> {
    /// Whether those who wait in this queue are likely to be waiting for `other` too.
    fn shares(&self, other: &Queue<'_>) -> bool {
        let per = |selector: &Selector| {
            *selector == Selector::Global || self.limit.per.contains(selector)
        };
        other.limit.per.iter().all(per)
    }
}

/// A limit's rate and burst share the queue of its first counter.
fn queue_for<'a>(policy: &'a Policy, checks: &[Check<'_>], group: u16) -> Option<Queue<'a>> {
    let limit = policy.limit(LimitId(group));
    let Action::Delay { max_wait, max_queue } = limit.action else { return None };
    let first = checks
        .iter()
        .find(|check| check.group == group && !matches!(check.rule, Rule::Ban { .. }))?;
    Some(Queue { limit, counter: first.counter, max_wait, max_queue })
}

/// Whether any of the request's checks could make it wait.
#[inline]
pub fn may_queue(verdict: &Verdict<'_>, context: &RequestContext<'_>) -> bool {
    let delays = |check: &Check<'_>| {
        matches!(verdict.policy.limit(LimitId(check.group)).action, Action::Delay { .. })
    };
    verdict.checks.iter().any(delays) && context.given().is_none_or(|given| !given.skips_queues)
}

/// Where and until when a refused request should wait, if only limits that delay refused it.
fn next_attempt<'a>(
    verdict: &Verdict<'a>,
    decision: &BatchDecision,
) -> Option<(Queue<'a>, Moment)> {
    let mut longest: Option<(Queue<'_>, Moment)> = None;
    for (check, state) in verdict.checks.iter().zip(&decision.states) {
        if state.fits || check.mode != Mode::Enforce {
            continue;
        }
        let moment = match (check.rule, state.retry) {
            (Rule::Ban { .. }, _) | (_, Retry::Never) => return None,
            (Rule::Concurrent { .. }, _) | (_, Retry::Now) => decision.now + SLOT_POLL,
            (_, Retry::At(moment)) => moment,
        };
        let queue = queue_for(verdict.policy, &verdict.checks, check.group)?;
        if longest.is_none_or(|(_, latest)| moment > latest) {
            longest = Some((queue, moment));
        }
    }
    longest
}

/// Admits the request when its turn comes. If that cannot be within `max_wait`, it is decided at
/// once like any other, so only that last attempt can count as a refusal. `earlier` is its wait so
/// far, under rules that were replaced.
pub async fn admit_or_queue<'a>(
    admission: &mut Admission<'a, '_, '_, impl BodySource>,
    earlier: Recheck,
) -> Result<(), Interrupted<'a>> {
    let (gate, verdict) = (admission.gate, &*admission.verdict);
    let queued_at = earlier.queued_at.unwrap_or(verdict.now);
    let tenant = match (verdict.caller.account, verdict.caller.unnamed_key) {
        (Some(account), _) => gate.hasher.account(&account.name),
        (None, None) => gate.hasher.address(admission.context.request.address),
        (None, key) => gate.hasher.value(key),
    };
    let priority = verdict.caller.plan.map_or(0, |plan| plan.priority);
    let join = |queue: Queue<'a>| {
        Some((queue, gate.queues.join(queue.counter, tenant, priority, queue.max_queue)?))
    };
    let mut queues = (verdict.checks.iter())
        .filter_map(|check| queue_for(verdict.policy, &verdict.checks, check.group));
    let mut waiting = earlier.position.and_then(|position| {
        Some((queues.clone().find(|queue| queue.counter == position.counter())?, position))
    });
    let mut has_room = true;
    // A new request does not try ahead of those that are waiting.
    if waiting.is_none()
        && let Some(queue) = queues.find(|queue| gate.queues.has_queue(queue.counter))
    {
        waiting = join(queue);
        has_room = waiting.is_some();
    }
    loop {
        let woken = gate.queues.woken();
        if admission.is_stale() {
            let position = waiting.map(|(_, position)| position);
            return Err(Interrupted::Recheck(
                Recheck { queued_at: Some(queued_at), position }.into(),
            ));
        } else if !has_room {
            break;
        }
        if let Some((queue, position)) = &waiting {
            if !position.is_first() {
                let left = (queued_at + queue.max_wait) - gate.store.now();
                tokio::select! {
                biased;
                () = position.until_first() => {}
                () = woken => {}
                () = tokio::time::sleep(left.duration()) => has_room = false,
                }
                continue;
            }
            refresh_checks(admission).await?;
        }
        let verdict = &mut *admission.verdict;
        let batch = Batch { checks: &verdict.checks, will_retry: true };
        let decision = gate.store.admit(batch, verdict.now).await;
        let decision = decision.map_err(|_| Refused::because(Cause::StoreUnavailable))?;
        if decision.admitted {
            let (decision, states) = decision.swap(());
            verdict.states = states;
            verdict.accept(decision);
            return Ok(());
        }
        let Some((queue, moment)) = next_attempt(verdict, &decision) else { break };
        if moment > queued_at + queue.max_wait {
            break;
        }
        // The request keeps its position so that it does not lose its turn between two queues,
        // unless those behind it would then wait for a counter that is not theirs.
        if waiting.as_ref().is_none_or(|(held, _)| !held.shares(&queue)) {
            waiting = join(queue);
            has_room = waiting.is_some();
        }
        if has_room {
            tokio::select! {
            biased;
            () = woken => {}
            () = gate.store.clock().sleep((moment - decision.now).min(LONGEST_SLEEP)) => {}
            }
        }
    }
    refresh_checks(admission).await?;
    Ok(admission.charge().await?)
}

/// Updates the time, and the checks too if a quota's period has ended during a wait.
async fn refresh_checks<'a>(
    admission: &mut Admission<'a, '_, '_, impl BodySource>,
) -> Result<(), Interrupted<'a>> {
    let now = admission.gate.store.now();
    admission.verdict.now = now;
    let has_ended =
        |check: &Check<'_>| matches!(check.rule, Rule::Quota { period, .. } if period.end <= now);
    if !admission.verdict.checks.iter().any(has_ended) {
        return Ok(());
    }
    admission.verdict.checks.clear();
    admission.select().await
}
