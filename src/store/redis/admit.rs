//! Deciding a request: from a cached refusal, from leases, or by an operation.

use std::sync::Arc;
use std::time::Instant;

use super::cache::{LeaseCache, LeasePlan};
use super::client::{Client, ClientState, OperationKind, OperationResult, Receiver, channel};
use super::cross_slot;
use super::protocol::Step;
use crate::limit::Amount;
use crate::store::{Batch, BatchDecision, CounterStates, JournalOffset, Unavailable};
use crate::time::Moment;

/// A decision on its way to a request. If the request is dropped first, its charges are refunded.
struct RefundGuard<'a> {
    client: &'a Arc<Client>,
    receiver: Option<Receiver<OperationResult>>,
}

impl Drop for RefundGuard<'_> {
    fn drop(&mut self) {
        let Some(receiver) = self.receiver.take() else { return };
        drop(self.client.run(|client| async move {
            if let Some(Ok(completed)) = receiver.await {
                // A counted refusal stays counted, so that hanging up does not avoid it.
                let is_refunded =
                    |step: &Step| completed.decision.admitted || step.target.is_concurrency();
                client.post_now(|_| completed.refunds().filter(is_refunded).collect());
            }
            Ok(())
        }));
    }
}

impl Client {
    pub async fn admit(
        self: &Arc<Self>,
        batch: Batch<'_>,
        now: Moment,
    ) -> Result<BatchDecision, Unavailable> {
        let decided = |admitted, states| BatchDecision {
            admitted,
            now,
            states,
            offset: JournalOffset::default(),
        };
        if batch.checks.is_empty() {
            return Ok(decided(true, CounterStates::new()));
        }
        let leasable = self.settings.leases && LeaseCache::can_lease(batch.checks);
        let mut waiting_since = None;
        let receiver = loop {
            let monotonic = self.time.monotonic();
            if let Some(states) = self.refusals.read().recall(batch, monotonic) {
                return Ok(decided(false, states));
            }
            if !leasable {
                let steps = self.check_steps(batch, &[]);
                break self.start_decision(&mut self.state.lock(), steps, batch.will_retry);
            }
            let answered = self.lease_answered.notified();
            {
                let may_wait =
                    waiting_since.is_none_or(|since: Instant| since.elapsed() < self.timeout() / 4);
                let state = &mut *self.state.lock();
                match state.leases.plan(batch.checks, monotonic, may_wait) {
                    LeasePlan::Spent(states) => return Ok(decided(true, states)),
                    LeasePlan::PendingCall { releases, asks } => {
                        self.post(state, releases);
                        let steps = self.check_steps(batch, &asks);
                        break self.start_decision(state, steps, batch.will_retry);
                    }
                    LeasePlan::Wait => _ = waiting_since.get_or_insert_with(Instant::now),
                }
            }
            answered.await;
        };
        let mut guard = RefundGuard { client: self, receiver: None };
        let outcome = self.wait(guard.receiver.insert(receiver)).await;
        guard.receiver = None;
        outcome.map(|completed| completed.decision)
    }

    /// Each check asks for the lease at its index in `asks`, if there is one.
    fn check_steps(&self, batch: Batch<'_>, asks: &[Amount]) -> Vec<Step> {
        let step = |(index, check)| {
            let mut step = Step::check(check);
            step.lease = asks.get(index).copied().unwrap_or_default();
            if step.target.is_concurrency() || !step.lease.is_zero() {
                step.hold = self.new_hold();
            }
            step
        };
        batch.checks.iter().enumerate().map(step).collect()
    }

    fn start_decision(
        self: &Arc<Self>,
        state: &mut ClientState,
        steps: Vec<Step>,
        will_retry: bool,
    ) -> Receiver<OperationResult> {
        let scope = |step: &Step| self.scope(step.target.id);
        if steps.iter().all(|step| scope(step) == scope(&steps[0])) {
            return self.submit(state, steps, OperationKind::Decide { will_retry });
        }
        // On the store's thread, it runs to its end even if the request is dropped.
        let (sender, receiver) = channel();
        drop(self.run(move |client| async move {
            sender.send(cross_slot::decide(&client, steps, will_retry).await);
            Ok(())
        }));
        receiver
    }
}
