//! Sends corrections to the store.

use crate::gate::verdict::{CheckResult, Verdict};
use crate::limit::{Amount, Rule};
use crate::store::{CounterState, Settlement, Store};

/// Makes each charge what is `due`, and updates the verdict's states to match. `due` gives a
/// check's own cost to leave it alone. The store takes one correction for each check at most.
#[inline]
pub async fn settle(
    store: &Store,
    verdict: &mut Verdict<'_>,
    due: impl Fn(&CheckResult<'_>) -> Amount,
) {
    let corrections = || {
        verdict
            .results()
            .filter_map(|result| Some((result.index, correction(&result, due(&result))?)))
    };
    if corrections().next().is_some() {
        let (indexes, settlements) = corrections().unzip();
        Box::pin(correct(store, verdict, indexes, settlements)).await;
    }
}

async fn correct(
    store: &Store,
    verdict: &mut Verdict<'_>,
    indexes: Vec<usize>,
    settlements: Vec<Settlement>,
) {
    let settled = store.settle(&settlements).await;
    verdict.offset = verdict.offset.max(settled.offset);
    for (position, (index, settlement)) in indexes.into_iter().zip(settlements).enumerate() {
        let before = verdict.states[index];
        let estimate =
            CounterState { used: before.used - settlement.charged + settlement.due, ..before };
        let after = settled.states.get(position).unwrap_or(&estimate);
        verdict.states[index] = CounterState { used: after.used, reset: after.reset, ..before };
        verdict.checks[index].cost = settlement.due;
    }
}

/// Refunds everything, for a request that was admitted and then abandoned before it was sent.
#[cold]
pub fn refund_unsent(store: &Store, verdict: &Verdict<'_>) {
    let refunds: Vec<Settlement> =
        verdict.results().filter_map(|result| correction(&result, Amount::ZERO)).collect();
    if !refunds.is_empty() {
        store.settle_detached(&refunds);
    }
}

/// `None` if the check was not charged.
pub(super) fn settlement(result: &CheckResult<'_>, due: Amount) -> Option<Settlement> {
    Some(Settlement::new(result.check, result.state.receipt?, due))
}

/// The settlement that makes a rate's or quota's charge `due`, unless it is that already.
#[inline]
fn correction(result: &CheckResult<'_>, due: Amount) -> Option<Settlement> {
    let is_lasting = !matches!(result.check.rule, Rule::Concurrent { .. } | Rule::Ban { .. });
    if is_lasting && due != result.check.cost { settlement(result, due) } else { None }
}
