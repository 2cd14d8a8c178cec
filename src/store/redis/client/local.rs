//! What becomes of an operation whose slot is down.

use super::operation::{Completed, Operation, OperationKind, OperationResult};
use super::shared::{Client, ClientState};
use crate::limit::{Amount, Rule};
use crate::store::redis::connection::CallError;
use crate::store::redis::protocol::{CounterSpec, HoldId, Step, StepAction};
use crate::store::{Batch, Check, CounterState, Mode, OnFailure, Receipt};
use crate::time::Moment;

impl Client {
    /// Ends an operation without Redis. If it `was_sent`, its steps are not added to the backlog.
    pub(super) fn run_locally(
        &self,
        state: &mut ClientState,
        operation: Operation,
        cause: &CallError,
        was_sent: bool,
    ) {
        let Operation { steps, purpose, reply_to } = operation;
        if let OperationKind::Decide { .. } = purpose {
            self.end_wait_for_leases(state, &steps);
        }
        let outcome = if purpose.is_decision() {
            self.decide_locally(state, steps, purpose, cause)
        } else {
            let completed = self.defer(state, steps, purpose, was_sent);
            if purpose == OperationKind::Admin { Err(cause.clone().into()) } else { Ok(completed) }
        };
        if let Some(sender) = reply_to {
            sender.send(outcome);
        }
    }

    /// Counts settlements and releases in the fallback, and keeps them until Redis is back.
    fn defer(
        &self,
        state: &mut ClientState,
        steps: Vec<Step>,
        purpose: OperationKind,
        was_sent: bool,
    ) -> Completed {
        let now = self.time.now();
        let mut completed = Completed::empty(now);
        for step in steps.into_iter().filter(Step::must_be_delivered) {
            self.refusals.write().forget(step.target.id);
            if self.keeps_fallback()
                && purpose == OperationKind::Settle
                && !step.target.is_concurrency()
            {
                completed.decision.states.extend(self.fallback.apply(&step, now));
            }
            if !was_sent {
                let backlog = state.backlogs.entry(self.scope(step.target.id)).or_default();
                let is_local = step.hold == HoldId::LOCAL && purpose == OperationKind::Settle;
                let step = if is_local { backlog.debts.settle(step, now) } else { Some(step) };
                backlog.steps.extend(step);
            }
        }
        completed
    }

    fn decide_locally(
        &self,
        state: &mut ClientState,
        steps: Vec<Step>,
        purpose: OperationKind,
        cause: &CallError,
    ) -> OperationResult {
        if let Some(refusal) = &state.refusal {
            return Err(refusal.clone().into());
        }
        let mut completed = Completed::empty(self.time.now());
        match self.settings.on_failure {
            OnFailure::Deny => return Err(cause.clone().into()),
            OnFailure::Allow => return Ok(completed),
            OnFailure::Local => {}
        }
        let decision = &mut completed.decision;
        if steps[0].action == StepAction::Check {
            let checks: Vec<_> = steps.iter().map(Step::as_check).collect();
            let batch = Batch { checks: &checks, will_retry: purpose.will_retry() };
            *decision = self.fallback.tables.admit(batch, decision.now, |_| {});
        } else {
            decision.states =
                steps.iter().map(|step| self.charge_or_read(step, decision.now)).collect();
        }
        for (step, counter) in steps.iter().zip(&mut decision.states) {
            self.record_local_charge(state, step, counter, decision.now);
        }
        completed.taken = steps.iter().map(|step| step.amount).collect();
        Ok(Completed { steps, ..completed })
    }

    /// Runs a step of a request that another slot has refused.
    fn charge_or_read(&self, step: &Step, now: Moment) -> CounterState {
        let read = || self.fallback.tables.read(&step.as_check(), now);
        if step.action != StepAction::Charge {
            return read();
        }
        let check = step.as_check();
        let receipt = match check.rule {
            Rule::Ban { .. } => {
                self.fallback.apply(&Step { amount: Amount::ONE, ..step.clone() }, now);
                Some(Receipt::new(check.counter, now, 0))
            }
            _ => {
                let checks = &[Check { mode: Mode::Meter, ..check }];
                self.fallback.tables.admit(Batch { checks, will_retry: false }, now, |_| {}).states
                    [0]
                .receipt
            }
        };
        CounterState { receipt, ..read() }
    }

    fn record_local_charge(
        &self,
        state: &mut ClientState,
        step: &Step,
        counter: &mut CounterState,
        now: Moment,
    ) {
        let Some(receipt) = &mut counter.receipt else { return };
        let target = CounterSpec { id: receipt.counter, ..step.target.clone() };
        if target.is_concurrency() {
            receipt.token = step.hold.0;
            state.concurrency.add(Step { target, ..step.clone() }, false);
        } else {
            receipt.token = HoldId::LOCAL.0;
            // The fallback's ledger numbers its runs apart from the one in Redis.
            receipt.position.run = 0;
            let backlog = state.backlogs.entry(self.scope(target.id)).or_default();
            backlog.debts.charge(target, step.amount, counter, now);
        }
    }
}
