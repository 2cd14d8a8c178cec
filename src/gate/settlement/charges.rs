//! Sends corrections to the store.

use super::outcome::{Due, Outcome};
use crate::gate::selection::Part;
use crate::gate::verdict::{CheckResult, Verdict};
use crate::limit::{Amount, Rule};
use crate::policy::Limit;
use crate::store::{CounterState, Settlement, Store};

/// Corrections to some of a verdict's checks.
#[derive(Default)]
pub struct Corrections {
    indexes: Vec<usize>,
    settlements: Vec<Settlement>,
}

impl Corrections {
    /// What makes the charges of the limits that are `settled` now match an outcome. The store takes
    /// one correction for each check at most, so no limit may be settled twice.
    #[inline]
    pub fn of(
        verdict: &mut Verdict<'_>,
        outcome: Outcome<'_>,
        settled: impl Fn(&Limit) -> bool,
    ) -> Self {
        let (mut corrections, mut missing) = (Self::default(), Vec::new());
        for result in verdict.results().filter(|result| settled(result.limit)) {
            if result.part == Part::Unsettled {
                corrections.add(verdict, result.index, Amount::ZERO);
            }
            if matches!(result.check.rule, Rule::Concurrent { .. } | Rule::Ban { .. }) {
                continue;
            }
            let due = outcome.due(verdict, &result);
            corrections.add(verdict, result.index, due.amount);
            if result.part == Part::Main && verdict.checks.notes().is_some() {
                corrections.add_retry_marker(verdict, &result, due);
                missing.extend(due.missing.map(|reason| (result.limit.id, reason)));
            }
        }
        for (limit, reason) in missing {
            let late = verdict.checks.notes_mut().late.iter_mut().find(|late| late.limit == limit);
            late.into_iter().for_each(|late| late.missing = Some(reason));
        }
        corrections
    }

    #[inline]
    fn add(&mut self, verdict: &Verdict<'_>, index: usize, due: Amount) {
        let check = &verdict.checks[index];
        if let Some(receipt) = verdict.states[index].receipt.filter(|_| due != check.cost) {
            self.indexes.push(index);
            self.settlements.push(Settlement::new(check, receipt, due));
        }
    }

    /// Sets the limit's marker if the request stays charged, and otherwise refunds it. A marker for
    /// which the store had no room went to a shared counter, which must never be set.
    fn add_retry_marker(&mut self, verdict: &Verdict<'_>, result: &CheckResult<'_>, due: Due) {
        let (checks, markers) = verdict.checks.split_markers();
        if let Some(at) = markers.iter().position(|marker| marker.group == result.check.group) {
            let index = checks.len() + at;
            let receipt = verdict.states[index].receipt;
            let is_own = receipt.is_some_and(|receipt| receipt.counter == markers[at].counter);
            let is_free = due.amount.is_zero() && result.limit.each.is_none();
            let is_set = due.is_kept && is_own && !is_free;
            self.add(
                verdict,
                index,
                if is_set { markers[at].cost + Amount::ONE } else { Amount::ZERO },
            );
        }
    }

    /// Sends them, and updates the verdict to match.
    #[inline]
    pub async fn settle(self, store: &Store, verdict: &mut Verdict<'_>) {
        if !self.settlements.is_empty() {
            Box::pin(self.send(store, verdict)).await;
        }
    }

    async fn send(self, store: &Store, verdict: &mut Verdict<'_>) {
        // First, so that the log has the costs even if the caller leaves during the call.
        self.estimate(verdict);
        let settled = store.settle(&self.settlements).await;
        verdict.offset = verdict.offset.max(settled.offset);
        for (&index, after) in self.indexes.iter().zip(&settled.states) {
            let state = &mut verdict.states[index];
            *state = CounterState { used: after.used, reset: after.reset, ..*state };
        }
    }

    /// Like [`Corrections::settle`], without waiting for the store.
    pub fn settle_detached(self, store: &Store, verdict: &mut Verdict<'_>) {
        if !self.settlements.is_empty() {
            self.estimate(verdict);
            store.settle_detached(&self.settlements);
        }
    }

    fn estimate(&self, verdict: &mut Verdict<'_>) {
        for (&index, Settlement { charged, due, .. }) in self.indexes.iter().zip(&self.settlements)
        {
            verdict.states[index].used = verdict.states[index].used - *charged + *due;
            verdict.checks[index].cost = *due;
        }
    }
}

/// `None` if the check was not charged.
pub(super) fn settlement(result: &CheckResult<'_>, due: Amount) -> Option<Settlement> {
    Some(Settlement::new(result.check, result.state.receipt?, due))
}
