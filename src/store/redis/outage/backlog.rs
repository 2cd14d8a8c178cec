//! What Redis has yet to be told.
//!
//! Doubts and steps come only from requests and leases that were in flight when Redis failed, and
//! there is one debt for each quota counter in memory, so an outage of any length takes bounded room.

use std::collections::{BTreeMap, VecDeque};

use crate::limit::Amount;
use crate::store::CounterId;
use crate::store::redis::protocol::{Action, CounterSpec, IdempotencyToken, Step};

/// A call that got no answer, and so may or may not have run.
#[derive(Debug)]
pub struct InDoubtCall {
    pub token: IdempotencyToken,
    pub steps: Vec<Step>,
}

#[derive(Debug, Default)]
pub struct Backlog {
    pub in_doubt: Vec<InDoubtCall>,
    /// In order, since a refund must not overtake its charge.
    pub steps: VecDeque<Step>,
    debts: BTreeMap<CounterId, Step>,
}

impl Backlog {
    /// Records quota that was spent, or given back, on this node alone.
    pub fn owe(&mut self, target: CounterSpec, spent: Amount, back: Amount) {
        let new = || Step::new(Action::Settle, target.clone(), Amount::ZERO);
        let debt = self.debts.entry(target.id).or_insert_with(new);
        let (spent, back) = (debt.amount + spent, debt.back + back);
        (debt.amount, debt.back) = (spent - back, back - spent);
        if target.bill.is_some() {
            debt.target = target;
        }
    }

    pub fn len(&self) -> usize {
        self.in_doubt.len() + self.steps.len() + self.debts.len()
    }

    /// Everything but the doubts, oldest first.
    pub fn take_steps(&mut self) -> Vec<Step> {
        self.steps.drain(..).chain(std::mem::take(&mut self.debts).into_values()).collect()
    }

    /// Puts back steps that are older than all that are here. Debts go back to being merged.
    pub fn put_back(&mut self, steps: impl DoubleEndedIterator<Item = Step>) {
        for step in steps.rev() {
            if step.action == Action::Settle && step.target.is_quota() {
                self.owe(step.target, step.amount, step.back);
            } else {
                self.steps.push_front(step);
            }
        }
    }
}
