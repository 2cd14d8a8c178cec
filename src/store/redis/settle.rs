//! Everything done to counters other than deciding: settling, reading and adjusting.

use futures_util::future::{join_all, try_join_all};

use super::client::{Client, ClientState, OperationKind, OperationResult, Receiver};
use super::protocol::{CounterSpec, HoldId, Step, StepAction};
use crate::limit::Amount;
use crate::store::{
    Adjusted, Adjustment, AdjustmentToken, Check, CounterState, CounterStates, Settlement,
    Unavailable,
};

/// A settlement that has been started.
enum Settling {
    /// It needed no call.
    Done(CounterState),
    Submitted(Receiver<OperationResult>),
}

impl Client {
    /// Returns a state for every settlement, or else none.
    pub async fn settle(&self, settlements: &[Settlement]) -> CounterStates {
        let start = |state: &mut ClientState, settlement| {
            if let Some(counter) = self.settle_in_lease(state, settlement) {
                return Settling::Done(counter);
            }
            let step = Step::settle(settlement);
            if self.prepare_settlement(state, &step) {
                Settling::Submitted(self.submit(state, vec![step], OperationKind::Settle))
            } else {
                Settling::Done(self.fallback.tables.read(&step.as_check(), self.time.now()))
            }
        };
        let started: Vec<_> = {
            let state = &mut *self.state.lock();
            settlements.iter().map(|settlement| start(state, settlement)).collect()
        };
        let finish = |settling| async {
            match settling {
                Settling::Done(state) => Some(state),
                Settling::Submitted(mut receiver) => {
                    self.wait(&mut receiver).await.ok()?.decision.states.pop()
                }
            }
        };
        join_all(started.into_iter().map(finish))
            .await
            .into_iter()
            .collect::<Option<_>>()
            .unwrap_or_default()
    }

    pub fn settle_detached(&self, settlements: &[Settlement]) {
        self.post_now(|state| {
            let unleased =
                settlements.iter().filter(|one| self.settle_in_lease(state, one).is_none());
            unleased.map(Step::settle).collect()
        });
    }

    fn settle_in_lease(
        &self,
        state: &mut ClientState,
        settlement: &Settlement,
    ) -> Option<CounterState> {
        let is_held = settlement.receipt.token >= HoldId::FIRST.0;
        is_held.then(|| state.leases.settle(settlement, self.time.monotonic()))?
    }

    pub async fn read(&self, checks: &[Check<'_>]) -> Result<CounterStates, Unavailable> {
        let read = |check: &Check<'_>| {
            let step = Step::new(StepAction::Read, CounterSpec::of(check), check.cost);
            self.execute(vec![step], OperationKind::Admin)
        };
        let completed = try_join_all(checks.iter().map(read)).await?;
        Ok(completed.into_iter().flat_map(|completed| completed.decision.states).collect())
    }

    pub async fn adjust(
        &self,
        check: &Check<'_>,
        adjustment: Adjustment,
        token: Option<AdjustmentToken>,
    ) -> Result<Adjusted, Unavailable> {
        self.post_now(|state| state.leases.end(check.counter).into_iter().collect());
        let target = CounterSpec::of(check);
        let change = match adjustment {
            Adjustment::Credit(credit) => Step::new(StepAction::Credit, target.clone(), credit),
            Adjustment::Reset => Step::new(StepAction::Reset, target.clone(), Amount::ZERO),
        };
        let steps = vec![Step { token, ..change }, Step::new(StepAction::Read, target, check.cost)];
        let mut completed = self.execute(steps, OperationKind::Admin).await?;
        self.refusals.write().forget_all();
        let results = completed.adjusted.zip(completed.decision.states.pop());
        let ((before, is_repeat), state) =
            results.ok_or_else(|| Unavailable("Redis gave no result".into()))?;
        Ok(Adjusted { before, state, is_repeat })
    }
}
