//! Deciding a request: from a remembered refusal, from leases, in Redis, or by `on_failure`.

use std::sync::Arc;
use std::time::Instant;

use super::cache::{LeaseCache, LeasePlan};
use super::client::Client;
use super::cross_slot;
use super::protocol::{CounterSpec, HoldId, Reply, Step};
use crate::limit::Amount;
use crate::store::{
    Batch, Check, CounterState, CounterStates, Decision, JournalOffset, OnFailure, Settlement,
    Unavailable,
};
use crate::time::Moment;

/// A decision on its way to the request. If the request has gone, its charges are taken back.
struct RefundGuard {
    client: Arc<Client>,
    decision: Option<Decision>,
    checks: Vec<Check<'static>>,
}

impl Drop for RefundGuard {
    fn drop(&mut self) {
        let Some(decision) = self.decision.take() else { return };
        let refund = |(check, state): (&Check<'_>, &CounterState)| {
            let (rule, charged) = (check.rule, check.cost);
            // Hanging up is no way to dodge a counted refusal.
            let is_kept = !decision.admitted && !CounterSpec::of(check).is_concurrency();
            let receipt = state.receipt.filter(|_| !is_kept)?;
            Some(Settlement { receipt, rule, charged, due: Amount::ZERO })
        };
        let refunds = self.checks.iter().zip(&decision.states).filter_map(refund);
        self.client.settle_detached(&refunds.collect::<Vec<_>>());
    }
}

impl Client {
    pub async fn admit(
        self: &Arc<Self>,
        batch: Batch<'_>,
        now: Moment,
    ) -> Result<Decision, Unavailable> {
        let decided =
            |admitted, states| Decision { admitted, now, states, offset: JournalOffset::default() };
        if batch.checks.is_empty() {
            return Ok(decided(true, CounterStates::new()));
        }
        let leasable = self.settings.leases && LeaseCache::can_lease(batch.checks);
        let mut waiting_since = None;
        let call = loop {
            if !self.breaker.is_up()
                && let Err(cause) = self.breaker.connection()
            {
                return self.admit_without_redis(batch, cause);
            }
            let monotonic = self.time.monotonic();
            if let Some(states) = self.refusals.read().recall(batch, monotonic) {
                return Ok(decided(false, states));
            }
            if !leasable {
                break self.start(batch, Vec::new(), &[]);
            }
            let answered = self.lease_answered.notified();
            {
                let may_wait =
                    waiting_since.is_none_or(|since: Instant| since.elapsed() < self.timeout() / 4);
                let mut leases = self.leases.lock();
                match leases.plan(batch.checks, monotonic, may_wait) {
                    LeasePlan::Spent(states) => return Ok(decided(true, states)),
                    LeasePlan::Call { releases, asks } => break self.start(batch, releases, &asks),
                    LeasePlan::Wait => _ = waiting_since.get_or_insert_with(Instant::now),
                }
            }
            answered.await;
        };
        match call.await.map(|mut guard| guard.decision.take()) {
            Ok(decision) => decision.ok_or_else(|| Unavailable("it is closed".into())),
            Err(cause) => self.admit_without_redis(batch, cause),
        }
    }

    fn start(
        self: &Arc<Self>,
        batch: Batch<'_>,
        releases: Vec<Step>,
        asks: &[Amount],
    ) -> impl Future<Output = Result<RefundGuard, Unavailable>> + use<> {
        self.note_releases(&releases);
        let step = |(index, check)| {
            let mut step = Step::check(check);
            step.lease = asks.get(index).copied().unwrap_or_default();
            if step.target.is_concurrency() || !step.lease.is_zero() {
                step.hold = self.new_hold();
            }
            step
        };
        let checks: Vec<Step> = batch.checks.iter().enumerate().map(step).collect();
        let patient = batch.patient;
        self.run(move |client| client.decide(releases, checks, patient))
    }

    async fn decide(
        self: Arc<Self>,
        mut releases: Vec<Step>,
        steps: Vec<Step>,
        patient: bool,
    ) -> Result<RefundGuard, Unavailable> {
        let scope = |step: &Step| self.scope(step.target.id);
        let reply = if steps.iter().all(|step| scope(step) == scope(&steps[0])) {
            let skipped = releases.len();
            releases.extend_from_slice(&steps);
            self.call(&releases, patient, self.timeout()).await.map(|mut reply| {
                reply.results.drain(..skipped);
                reply
            })
        } else {
            cross_slot::decide(&self, releases, &steps, patient).await
        };
        self.end_wait_for_leases(&steps);
        let reply = reply?;
        let decision = self.decision(&steps, &reply);
        let checks: Vec<_> = steps.iter().map(Step::as_check).collect();
        if !decision.admitted {
            let batch = Batch { checks: &checks, patient };
            self.refusals.write().remember(batch, &decision, reply.sent);
        }
        Ok(RefundGuard { client: self, decision: Some(decision), checks })
    }

    fn end_wait_for_leases(&self, steps: &[Step]) {
        let mut asks = steps.iter().filter(|step| !step.lease.is_zero()).peekable();
        if asks.peek().is_some() {
            let (mut leases, now) = (self.leases.lock(), self.time.monotonic());
            asks.for_each(|step| leases.answered(step.target.id, now));
            drop(leases);
            self.lease_answered.notify_waiters();
        }
    }

    fn decision(&self, steps: &[Step], reply: &Reply) -> Decision {
        let Reply { admitted, now, .. } = *reply;
        let mut states = CounterStates::new();
        for (step, result) in steps.iter().zip(&reply.results) {
            let receipt = result.receipt(step);
            if receipt.is_some() && step.target.is_concurrency() {
                self.slots.lock().add(step);
                self.fallback.add(&step.target, step.amount, now);
            }
            let next_cost = if admitted { Amount::ZERO } else { step.amount };
            let state = result.state(&step.target.rule, next_cost, now);
            states.push(CounterState { fits: result.fits, receipt, ..state });
        }
        Decision { admitted, now, states, offset: JournalOffset::default() }
    }

    #[cold]
    fn admit_without_redis(
        &self,
        batch: Batch<'_>,
        cause: Unavailable,
    ) -> Result<Decision, Unavailable> {
        let now = self.time.now();
        match self.settings.on_failure {
            _ if self.breaker.is_refused() => Err(cause),
            OnFailure::Deny => Err(cause),
            OnFailure::Allow => Ok(Decision {
                admitted: true,
                now,
                states: CounterStates::new(),
                offset: JournalOffset::default(),
            }),
            OnFailure::Local => {
                let mut decision = self.fallback.tables.admit(batch, now, |_| {});
                for (check, state) in batch.checks.iter().zip(&mut decision.states) {
                    let Some(receipt) = &mut state.receipt else { continue };
                    receipt.token = HoldId::LOCAL.0;
                    let target = CounterSpec { id: receipt.counter, ..CounterSpec::of(check) };
                    if target.is_quota() {
                        self.backlog.lock().owe(target, check.cost, Amount::ZERO);
                    }
                }
                Ok(decision)
            }
        }
    }
}
