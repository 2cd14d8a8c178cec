//! A unit of work for Redis, and its result.

use smallvec::SmallVec;

use super::handoff::Sender;
use crate::limit::{Amount, Balance};
use crate::store::redis::protocol::Step;
use crate::store::{BatchDecision, CounterStates, JournalOffset, Unavailable};
use crate::time::Moment;

/// Steps that run together, such as one request's checks. They share a scope, and are not empty.
pub struct Operation {
    pub steps: Vec<Step>,
    pub purpose: OperationKind,
    /// `None` if nobody waits for the outcome.
    pub reply_to: Option<Sender<OperationResult>>,
}

/// Decides an operation's timeout, and what it does when its slot is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OperationKind {
    /// All of a request's checks. `will_retry` is the batch's.
    Decide { will_retry: bool },
    /// The part of a request that is in one slot. If it refuses, it charges nothing.
    DecidePart,
    /// Settlements, lease releases and renewals.
    Settle,
    /// An operator's read or adjustment, which fails if its slot is down.
    Admin,
    /// Steps from the backlog, which the local fallback has already counted.
    Repay,
}

pub type OperationResult = Result<Completed, Unavailable>;

/// An operation that Redis or the local fallback has run.
pub struct Completed {
    pub steps: Vec<Step>,
    /// Has a state for each step, or none under `on_failure: allow`.
    pub decision: BatchDecision,
    /// What each step charged. Only for a bucket can that be less than the step's amount.
    pub taken: SmallVec<[Amount; 4]>,
    /// If the first step was an adjustment: what it found, and whether it was a repeat.
    pub adjusted: Option<(Balance, bool)>,
}

impl OperationKind {
    pub fn will_retry(self) -> bool {
        matches!(self, Self::Decide { will_retry: true } | Self::DecidePart)
    }

    pub fn is_decision(self) -> bool {
        matches!(self, Self::Decide { .. } | Self::DecidePart)
    }
}

impl Completed {
    /// Admitted, with no states yet.
    pub fn empty(now: Moment) -> Self {
        let (states, offset) = (CounterStates::new(), JournalOffset::default());
        let decision = BatchDecision { admitted: true, now, states, offset };
        Self { steps: Vec::new(), decision, taken: SmallVec::new(), adjusted: None }
    }

    /// The steps that take back what was charged.
    pub fn refunds(&self) -> impl Iterator<Item = Step> {
        let charges = self.steps.iter().zip(&self.decision.states).zip(&self.taken);
        charges.filter_map(|((step, state), taken)| Some(step.refund(state.receipt?, *taken)))
    }
}
