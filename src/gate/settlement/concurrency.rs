//! The slots of `concurrent` limits.

use std::sync::Arc;

use smallvec::SmallVec;

use super::charges::settlement;
use crate::gate::selection::Part;
use crate::gate::verdict::Verdict;
use crate::limit::{Amount, Rule};
use crate::store::{Settlement, Store};

/// One request's slots, which are freed when this is dropped.
pub struct ConcurrencyPermit {
    store: Arc<Store>,
    settlements: SmallVec<[Settlement; 1]>,
}

impl ConcurrencyPermit {
    /// `None` if the request met no `concurrent` limit.
    #[inline]
    pub fn of(store: &Arc<Store>, verdict: &Verdict<'_>) -> Option<Box<Self>> {
        let is_slot = |rule: &Rule| matches!(rule, Rule::Concurrent { .. });
        verdict.checks.iter().any(|check| is_slot(&check.rule)).then(|| {
            let slots = verdict
                .results()
                .filter(|result| is_slot(&result.check.rule) && result.part != Part::Unsettled);
            let settlements =
                slots.filter_map(|result| settlement(&result, Amount::ZERO)).collect();
            Box::new(Self { store: store.clone(), settlements })
        })
    }
}

impl Drop for ConcurrencyPermit {
    fn drop(&mut self) {
        if !self.settlements.is_empty() {
            self.store.settle_detached(&self.settlements);
        }
    }
}
