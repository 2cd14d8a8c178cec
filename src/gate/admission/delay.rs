//! `action: delay`: waiting in a queue until a request fits.

use crate::gate::queue::QueuePosition;
use crate::gate::request::context::RequestContext;
use crate::gate::{BodySource, Gate, Refused, Verdict};
use crate::limit::{Retry, Rule};
use crate::policy::{Action, Cause, Limit, LimitId, Policy, Selector};
use crate::store::{Batch, Check, CounterId, Decision, Mode};
use crate::time::{Moment, Span};

/// Nobody knows when a request in flight will end, so the first in a queue asks this often.
const SLOT_POLL: Span = Span::millis(10);

/// The queue that a request stands in.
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

pub fn may_delay(verdict: &Verdict<'_>) -> bool {
    verdict.checks.iter().any(|check| {
        matches!(verdict.policy.limit(LimitId(check.group)).action, Action::Delay { .. })
    })
}

/// Where and until when a refused request should wait, if only limits that delay refused it.
fn next_attempt<'a>(verdict: &Verdict<'a>, decision: &Decision) -> Option<(Queue<'a>, Moment)> {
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

impl Gate {
    /// Admits the request when its turn comes. If that cannot be within `max_wait`, it is decided
    /// at once like any other, so only that last attempt can count as a refusal.
    pub(in crate::gate) async fn admit_or_queue<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        let started = verdict.now;
        let tenant = match (verdict.caller.account, facts.unnamed_key.as_deref()) {
            (Some(account), _) => self.hasher.account(&account.name),
            (None, None) => self.hasher.address(facts.request.address),
            (None, key) => self.hasher.value(key),
        };
        let priority = verdict.caller.plan.map_or(0, |plan| plan.priority);
        let join = |queue: Queue<'a>| {
            Some((queue, self.queues.join(queue.counter, tenant, priority, queue.max_queue)?))
        };
        // A newcomer does not try ahead of those who are waiting.
        let busy = (verdict.checks.iter())
            .filter_map(|check| queue_for(verdict.policy, &verdict.checks, check.group))
            .find(|queue| self.queues.has_queue(queue.counter));
        let mut standing: Option<(Queue<'a>, QueuePosition<'_>)> = busy.and_then(join);
        let mut has_room = busy.is_none() || standing.is_some();
        while has_room {
            if let Some((queue, place)) = &standing {
                let left = (started + queue.max_wait) - self.store.now();
                if tokio::time::timeout(left.duration(), place.until_first()).await.is_err() {
                    break;
                }
                self.refresh_checks(verdict, facts, body).await?;
            }
            let batch = Batch { checks: &verdict.checks, patient: true };
            let decision = self.store.admit(batch, verdict.now).await;
            let decision = decision.map_err(|_| Refused::because(Cause::StoreUnavailable))?;
            if decision.admitted {
                let (decision, states) = decision.swap(());
                verdict.states = states;
                verdict.accept(decision);
                return Ok(());
            }
            let Some((queue, moment)) = next_attempt(verdict, &decision) else { break };
            if moment > started + queue.max_wait {
                break;
            }
            // A place is kept, lest the request lose its turn between two queues, unless others
            // would then wait for a counter that is not theirs.
            if standing.as_ref().is_none_or(|(held, _)| !held.shares(&queue)) {
                standing = join(queue);
                has_room = standing.is_some();
            }
            if has_room {
                self.store.clock().sleep(moment - decision.now).await;
            }
        }
        self.refresh_checks(verdict, facts, body).await?;
        self.charge(verdict).await
    }

    /// Brings the checks up to the present, since a quota's period may have ended during a wait.
    async fn refresh_checks<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut impl BodySource,
    ) -> Result<(), Refused<'a>> {
        let now = self.store.now();
        verdict.now = now;
        let has_ended = |check: &Check<'_>| matches!(check.rule, Rule::Quota { period, .. } if period.end <= now);
        if !verdict.checks.iter().any(has_ended) {
            return Ok(());
        }
        verdict.checks.clear();
        self.select(verdict, facts, body).await
    }
}
