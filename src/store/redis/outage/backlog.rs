//! What Redis has yet to be told about the counters of one hash tag.
//!
//! Calls in doubt and undelivered steps come only from requests and leases that were in flight when
//! Redis failed, and debts are merged for each counter. So an outage of any length takes bounded room.

use std::collections::{BTreeMap, VecDeque};

use super::debts::Debts;
use crate::store::redis::protocol::{IdempotencyToken, Reply, Step};

/// A call that has had no reply, and so may or may not have run.
#[derive(Debug)]
pub struct InDoubtCall {
    pub token: IdempotencyToken,
    pub steps: Vec<Step>,
    /// It was taken from the backlog, so all of its steps are owed and none is to be undone.
    pub is_repayment: bool,
}

/// Redis is told in the order of the fields, so that a refund never overtakes its charge.
#[derive(Debug, Default)]
pub struct Backlog {
    /// Writes that Redis confirmed and then lost.
    pub lost: VecDeque<Step>,
    /// By serial number.
    pub in_doubt: BTreeMap<u64, InDoubtCall>,
    pub steps: VecDeque<Step>,
    pub debts: Debts,
}

impl Backlog {
    pub fn len(&self) -> usize {
        self.lost.len() + self.in_doubt.len() + self.steps.len() + self.debts.len()
    }

    /// Ends the doubt about a call, given Redis's reply to its token. If it never ran, what it had
    /// to deliver is queued again. If it ran, what its requests were charged is undone, since they
    /// were decided without it. Resolve later calls first. Returns the call, unless it was resolved already.
    pub fn resolve(&mut self, serial: u64, reply: &Reply) -> Option<InDoubtCall> {
        let call = self.in_doubt.remove(&serial)?;
        let corrections: Vec<_> = if reply.results.is_empty() {
            let is_owed = |step: &&Step| call.is_repayment || step.must_be_delivered();
            call.steps.iter().filter(is_owed).cloned().collect()
        } else {
            let results = call.steps.iter().zip(&reply.results).filter(|_| !call.is_repayment);
            results
                .flat_map(|(step, result)| [result.undo(step), result.release(step)])
                .flatten()
                .collect()
        };
        self.put_first(corrections);
        Some(call)
    }

    /// Queues steps that are older than all that are queued.
    pub fn put_first(
        &mut self,
        steps: impl IntoIterator<Item = Step, IntoIter: DoubleEndedIterator>,
    ) {
        steps.into_iter().rev().for_each(|step| self.steps.push_front(step));
    }
}
