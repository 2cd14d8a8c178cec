//! `action: delay`: waiting in line until a request fits.

use super::facts::Facts;
use super::queue::Place;
use super::{Gate, Refused, Verdict};
use crate::limit::{Moment, Retry, Rule, Span};
use crate::policy::{Action, LimitId, Policy};
use crate::store::{Check, CounterId, Decision, Mode};

/// Nobody knows when a request in flight will end, so the first in line asks this often.
const SLOT_POLL: Span = Span::millis(10);

/// The line that a request stands in.
#[derive(Clone, Copy)]
struct Line {
    counter: CounterId,
    max_wait: Span,
    max_queue: usize,
}

/// A limit's rate and burst share the line of its first counter.
fn line_for(policy: &Policy, checks: &[Check<'_>], group: u16) -> Option<Line> {
    let Action::Delay { max_wait, max_queue } = policy.limit(LimitId(group)).action else {
        return None;
    };
    let first = checks
        .iter()
        .find(|check| check.group == group && !matches!(check.rule, Rule::Ban { .. }))?;
    Some(Line { counter: first.counter, max_wait, max_queue })
}

pub fn may_delay(verdict: &Verdict<'_>) -> bool {
    verdict.checks.iter().any(|check| {
        matches!(verdict.policy.limit(LimitId(check.group)).action, Action::Delay { .. })
    })
}

/// Where and until when a refused request should wait, if only limits that delay refused it.
fn next_attempt(verdict: &Verdict<'_>, decision: &Decision) -> Option<(Line, Moment)> {
    let mut longest: Option<(Line, Moment)> = None;
    for (check, reading) in verdict.checks.iter().zip(&decision.readings) {
        if reading.fits || check.mode != Mode::Enforce {
            continue;
        }
        let moment = match (check.rule, reading.retry) {
            (Rule::Ban { .. }, _) | (_, Retry::Never) => return None,
            (Rule::Concurrent { .. }, _) | (_, Retry::Now) => decision.now + SLOT_POLL,
            (_, Retry::At(moment)) => moment,
        };
        let line = line_for(verdict.policy, &verdict.checks, check.group)?;
        if longest.is_none_or(|(_, latest)| moment > latest) {
            longest = Some((line, moment));
        }
    }
    longest
}

impl Gate {
    /// Admits the request when its turn comes. If that cannot be within `max_wait`, it is decided
    /// at once like any other, so only that last attempt can count as a refusal.
    pub(super) async fn admit_patiently<'a>(
        &self,
        verdict: &mut Verdict<'a>,
        facts: &Facts<'_>,
    ) -> Result<(), Refused<'a>> {
        let started = verdict.now;
        let join = |line: Line, verdict: &Verdict<'_>| {
            let party = match verdict.caller.account {
                Some(account) => self.naming.account(&account.name),
                None if facts.unnamed_key.is_some() => {
                    self.naming.value(facts.unnamed_key.as_deref())
                }
                None => self.naming.address(facts.request.address),
            };
            let priority = verdict.caller.plan.map_or(0, |plan| plan.priority);
            self.queues.join(line.counter, party, priority, line.max_queue)
        };
        // A newcomer does not try ahead of those who are waiting.
        let lines = verdict
            .checks
            .iter()
            .filter_map(|check| line_for(verdict.policy, &verdict.checks, check.group));
        let mut wanted = lines.clone().find(|line| self.queues.has_line(line.counter));
        let mut place: Option<Place<'_>> = None;
        loop {
            if let Some(line) = wanted {
                if place.as_ref().is_none_or(|place| place.counter != line.counter) {
                    place = join(line, verdict);
                }
                let Some(place) = &place else { break };
                let left = (started + line.max_wait) - self.store.now();
                if !place.is_first()
                    && tokio::time::timeout(left.duration(), place.until_first()).await.is_err()
                {
                    break;
                }
                self.select_again(verdict, facts)?;
            }
            let decision = self.ask_store(verdict, true).await?;
            if decision.admitted {
                verdict.accept(decision);
                return Ok(());
            }
            let Some((line, moment)) = next_attempt(verdict, &decision) else { break };
            if moment > started + line.max_wait {
                break;
            }
            // A place is kept until the request is admitted, lest it lose its turn between two lines.
            if place.is_none() {
                place = join(line, verdict);
                wanted = Some(line);
            }
            if place.is_none() {
                break;
            }
            self.store.clock().sleep(moment - decision.now).await;
        }
        self.select_again(verdict, facts)?;
        let decision = self.ask_store(verdict, false).await?;
        verdict.accept(decision);
        Ok(())
    }
}
