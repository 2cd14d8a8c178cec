//! Refusals that a node repeats without asking Redis, so that a flood costs Redis one call a second.

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::billing::Tariff;
use crate::limit::{Amount, Retry, Rule};
use crate::store::redis::protocol::Monotonic;
use crate::store::{Batch, BatchDecision, CounterId, CounterStates, Mode};
use crate::time::Span;

/// Another node's refund, credit or reset is noticed this late at most.
const MAX_AGE: Span = Span::SECOND;
/// Each takes under 1 KiB for a request that meets four limits. Past this, Redis is asked.
const MAX_ENTRIES: usize = 16_384;

/// Recent refusals, each under the first counter that refused.
#[derive(Debug, Default)]
pub struct RefusalCache(HashMap<CounterId, CachedRefusal>);

#[derive(Debug)]
struct CachedRefusal {
    terms: SmallVec<[CheckTerms; 4]>,
    will_retry: bool,
    states: CounterStates,
    until: Monotonic,
}

type CheckTerms = (CounterId, Rule, Amount, Mode, bool, Option<Tariff>);

fn terms<'a>(batch: &'a Batch<'_>) -> impl Iterator<Item = CheckTerms> + 'a {
    let checks = batch.checks.iter();
    checks.map(|check| {
        (check.counter, check.rule, check.cost, check.mode, check.count_refused, check.tariff())
    })
}

impl RefusalCache {
    /// Keeps a refusal until any part of it could change by itself. One that was counted, or was a
    /// strike, must reach Redis each time, and a concurrency slot can be freed at any moment.
    pub fn remember(&mut self, batch: Batch<'_>, decision: &BatchDecision, sent: Monotonic) {
        let parts = || batch.checks.iter().zip(&decision.states);
        let unfit = || parts().filter(|(_, state)| !state.fits);
        let Some((first, _)) = unfit().find(|(check, _)| check.mode == Mode::Enforce) else {
            return;
        };
        if self.0.len() >= MAX_ENTRIES
            || parts().any(|(_, state)| state.receipt.is_some())
            || unfit().any(|(check, _)| matches!(check.rule, Rule::Concurrent { .. }))
        {
            return;
        }
        let waits = unfit().map(|(_, state)| match state.retry {
            Retry::Now => Span::ZERO,
            Retry::At(moment) => moment - decision.now,
            Retry::Never => MAX_AGE,
        });
        let until = sent + waits.fold(MAX_AGE, Span::min);
        let (terms, states) = (terms(&batch).collect(), decision.states.clone());
        self.0.insert(
            first.counter,
            CachedRefusal { terms, will_retry: batch.will_retry, states, until },
        );
    }

    pub fn recall(&self, batch: Batch<'_>, now: Monotonic) -> Option<CounterStates> {
        let mut filed = batch.checks.iter().filter_map(|check| self.0.get(&check.counter));
        let same = filed.find(|refusal| {
            now < refusal.until
                && refusal.will_retry == batch.will_retry
                && terms(&batch).eq(refusal.terms.iter().copied())
        });
        same.map(|refusal| refusal.states.clone())
    }

    pub fn forget(&mut self, counter: CounterId) {
        self.0.remove(&counter);
    }

    pub fn forget_all(&mut self) {
        self.0.clear();
    }

    pub fn sweep(&mut self, now: Monotonic) {
        self.0.retain(|_, refusal| now < refusal.until);
    }
}
