//! Keeps requests in flight from counting as failures.
//!
//! A limit such as `charge: [401]` charges every request and refunds those that succeed, so it can
//! be full of charges that are about to come back. A tracker is an extra counter beside it, which
//! holds each charge until that is settled. If a request would fit without what the tracker holds,
//! its refusal is no strike, and its wait is short. The tracker is in the store, so a fleet shares it.

use http::StatusCode;

use crate::gate::refused::Refused;
use crate::gate::selection::{Checks, Part};
use crate::gate::verdict::Verdict;
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Cause, Limit, LimitId, Policy};
use crate::store::{Batch, Check, CounterId, Mode, Store};
use crate::time::Span;

/// When a request in flight will end is unknown, so this is an estimate.
const SHORT_WAIT: Span = Span::SECOND;
/// Sets a tracker's id apart from that of its limit's counter.
const TRACKER_SEED: u128 = 0x75_6e73_6574_746c_6564;
const TRACKER_RULE: Rule = Rule::Concurrent { limit: Amount::MAX };

/// Whether a refund is what usually becomes of this limit's charges.
#[inline]
fn expects_refunds(limit: &Limit) -> bool {
    !limit.charge.keeps(StatusCode::OK)
}

#[inline]
fn needs_tracker(limit: &Limit) -> bool {
    let could_ban_wrongly =
        || limit.cause == Cause::Rate && limit.ban.is_some() && !limit.charge.is_always();
    (expects_refunds(limit) || could_ban_wrongly())
        && limit.cause != Cause::Max
        && limit.is_visible()
        && limit.each.is_none()
}

#[inline]
pub fn is_tracker(check: &Check<'_>) -> bool {
    check.mode == Mode::Meter && check.rule == TRACKER_RULE
}

/// Puts a tracker after the checks of each limit that needs one.
#[inline]
pub fn add_trackers(policy: &Policy, checks: &mut Checks<'_>) {
    for index in (0..checks.len()).rev() {
        let main = &checks[index];
        let is_first = index == 0 || checks[index - 1].group != main.group;
        if Part::of(&main.rule, is_first) == Part::Main
            && needs_tracker(policy.limit(LimitId(main.group)))
        {
            let end = index
                + checks[index..].iter().take_while(|check| check.group == main.group).count();
            let tracker = tracker(main);
            checks.insert(end, tracker);
        }
    }
}

#[cold]
fn tracker<'a>(main: &Check<'a>) -> Check<'a> {
    let beside = |id: CounterId| CounterId::new(id.tag(), id.bits() ^ TRACKER_SEED);
    Check {
        counter: beside(main.counter),
        overflow: main.overflow.map(beside),
        rule: TRACKER_RULE,
        mode: Mode::Meter,
        count_refused: false,
        ledger: None,
        ..*main
    }
}

/// Decides a request that has trackers. If it could earn a strike, a first attempt that counts no
/// refusal shows whether it should.
pub async fn charge(store: &Store, verdict: &mut Verdict<'_>) -> Result<(), Refused<'static>> {
    let mut will_retry = verdict.checks.iter().any(|check| matches!(check.rule, Rule::Ban { .. }));
    loop {
        verdict.states.clear();
        let batch = Batch { checks: &verdict.checks, will_retry };
        let decision = store.admit_into(batch, verdict.now, &mut verdict.states).await;
        let decision = decision.map_err(|_| Refused::because(Cause::StoreUnavailable))?;
        let excused = if decision.admitted { Vec::new() } else { full_of_unsettled(verdict) };
        if decision.admitted || !std::mem::take(&mut will_retry) {
            let soon = decision.now + SHORT_WAIT;
            for (check, state) in verdict.checks.iter().zip(&mut verdict.states) {
                let limit = verdict.policy.limit(LimitId(check.group));
                if excused.contains(&check.group)
                    && expects_refunds(limit)
                    && state.retry != Retry::Now
                {
                    (state.retry, state.reset) = (Retry::At(soon), soon);
                }
            }
            verdict.accept(decision);
            return Ok(());
        }
        verdict.checks.retain(|check| {
            !excused.contains(&check.group) || !matches!(check.rule, Rule::Ban { .. })
        });
    }
}

/// The limits that refuse the request only because of their unsettled charges.
fn full_of_unsettled(verdict: &Verdict<'_>) -> Vec<u16> {
    let trackers = verdict.results().filter(|result| result.part == Part::Unsettled);
    let is_excused = |group: u16, unsettled: Amount| {
        let mut refusing = verdict
            .results()
            .filter(|result| result.check.group == group && result.refuses())
            .peekable();
        refusing.peek().is_some()
            && refusing.all(|result| {
                let settled = result.state.used - unsettled;
                result.part != Part::Ban && result.check.cost <= result.state.allowed - settled
            })
    };
    let excused = trackers.filter(|tracker| is_excused(tracker.check.group, tracker.state.used));
    excused.map(|tracker| tracker.check.group).collect()
}
