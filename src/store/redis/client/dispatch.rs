//! Sending queued operations in script calls, and completing them from the replies.
//! All of this runs on the store's thread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::handoff;
use super::operation::{Completed, Operation, OperationKind};
use super::shared::{Client, ClientState, PendingCall};
use crate::limit::Amount;
use crate::store::redis::connection::CallError;
use crate::store::redis::protocol::{
    HashTag, IdempotencyToken, Reply, ScriptCall, Step, StepAction, StepGroup, StepResult,
    StepsCall,
};
use crate::store::{Batch, BatchDecision, CounterState};
use crate::time::Moment;

/// A call takes no further operation once it has this many steps, so none blocks Redis for long.
pub const STEPS_PER_CALL: usize = 256;

impl Client {
    /// Sends the queue whenever it is flushed. Never returns.
    pub async fn dispatch(self: &Arc<Self>) {
        loop {
            self.has_queued.notified().await;
            let queue = std::mem::take(&mut self.state.lock().queue);
            let mut calls = BTreeMap::<HashTag, (Vec<Operation>, usize)>::new();
            for operation in queue {
                let scope = self.scope(operation.steps[0].target.id);
                let (operations, steps) = calls.entry(scope).or_default();
                if *steps >= STEPS_PER_CALL {
                    self.start_call(scope, std::mem::take(operations));
                    *steps = 0;
                }
                *steps += operation.steps.len();
                operations.push(operation);
            }
            calls
                .into_iter()
                .for_each(|(scope, (operations, _))| self.start_call(scope, operations));
        }
    }

    fn start_call(self: &Arc<Self>, scope: HashTag, operations: Vec<Operation>) {
        let mut steps = operations.iter().flat_map(|operation| &operation.steps);
        let writes = steps.any(|step| !matches!(step.action, StepAction::Read | StepAction::Renew));
        let token = self.state.lock().tokens.issue(scope, writes);
        let has_request = operations.iter().any(|operation| {
            operation.reply_to.is_some() && operation.purpose != OperationKind::Admin
        });
        let timeout = if has_request { self.timeout() } else { self.background_timeout() };
        let groups = operations.iter().map(|operation| StepGroup {
            steps: &operation.steps,
            will_retry: operation.purpose.will_retry(),
        });
        let call = self.encode(token, groups);
        self.state.lock().in_flight.insert(token.serial, PendingCall { token, operations });
        let client = self.clone();
        tokio::spawn(async move {
            let reply = client.send(token, &call, timeout).await;
            client.finish_call(token, reply);
        });
    }

    pub(super) fn encode<'a>(
        &self,
        token: IdempotencyToken,
        groups: impl Iterator<Item = StepGroup<'a>> + Clone,
    ) -> ScriptCall {
        let run = self.router.server_run(self.slot(token.tag));
        let terms_changed_at = Moment::from_micros(self.terms_changed_at.load(Relaxed));
        StepsCall {
            keys: &self.keys,
            node: &self.id,
            time: &self.time,
            token,
            run,
            terms_changed_at,
        }
        .encode(groups)
    }

    pub(super) async fn send(
        &self,
        token: IdempotencyToken,
        call: &ScriptCall,
        timeout: Duration,
    ) -> Result<Reply, CallError> {
        self.calls.fetch_add(1, Relaxed);
        let sent = self.time.monotonic();
        let bytes: Vec<u8> = call.send(&self.router, self.slot(token.tag), timeout).await?;
        Reply::parse(&bytes, sent)
    }

    fn finish_call(&self, token: IdempotencyToken, reply: Result<Reply, CallError>) {
        let mut state = self.state.lock();
        // If its slot went down meanwhile, the call is in doubt and its requests were decided locally.
        let Some(call) = state.in_flight.get(&token.serial) else { return };
        let steps: usize = call.operations.iter().map(|operation| operation.steps.len()).sum();
        let reply = reply.and_then(|reply| match reply.results.len() == steps {
            true => Ok(reply),
            false => Err(CallError::Unreachable("Redis gave the reply to another call".into())),
        });
        match reply {
            Ok(reply) => {
                state.tokens.retire(token);
                let call = state.in_flight.remove(&token.serial);
                drop(state);
                let operations = call.map(|call| call.operations).unwrap_or_default();
                self.record(
                    token,
                    operations.iter().flat_map(|operation| &operation.steps),
                    &reply,
                );
                self.complete_all(operations, &reply);
            }
            Err(error) => {
                drop(state);
                self.fail(self.slot(token.tag), &error);
            }
        }
    }

    pub(super) fn record<'a>(
        &self,
        token: IdempotencyToken,
        steps: impl Iterator<Item = &'a Step>,
        reply: &Reply,
    ) {
        let run = self.router.server_run(self.slot(token.tag));
        self.recent.lock().record(token, run.id, steps, reply);
    }

    fn complete_all(&self, operations: Vec<Operation>, reply: &Reply) {
        let (mut outcomes, mut foreign) = (Vec::with_capacity(operations.len()), Vec::new());
        let mut rest = reply.results.as_slice();
        for Operation { steps, purpose, reply_to } in operations {
            let results;
            (results, rest) = rest.split_at(steps.len());
            if results.iter().any(|result| result.has_failed) {
                foreign.push(Operation { steps, purpose, reply_to });
                continue;
            }
            if purpose != OperationKind::Repay && self.keeps_fallback() {
                let parts = steps.iter().zip(results);
                parts.for_each(|(step, result)| self.fallback.learn(step, result, reply.now));
            }
            let completed = completed(steps, results, reply.now);
            self.update_caches(&completed, purpose, results, reply);
            outcomes.extend(reply_to.map(|sender| (sender, Ok(completed))));
        }
        foreign.into_iter().for_each(|operation| self.fail_on_foreign_value(operation));
        self.flush();
        handoff::send_all(outcomes);
    }

    fn update_caches(
        &self,
        completed: &Completed,
        purpose: OperationKind,
        results: &[StepResult],
        reply: &Reply,
    ) {
        let Completed { steps, decision, .. } = completed;
        let state = &mut *self.state.lock();
        for (step, result) in steps.iter().zip(results) {
            if step.must_be_delivered() {
                self.refusals.write().forget(step.target.id);
            }
            if step.target.is_concurrency() && result.taken.is_some() {
                self.fallback.apply(step, reply.now);
                state.concurrency.add(step.clone(), true);
            }
            let release = state.leases.learn(step, result, reply);
            self.post(state, release);
        }
        if let OperationKind::Decide { will_retry } = purpose {
            self.end_wait_for_leases(state, steps);
            self.cache_refusal(steps, decision, will_retry, reply.sent);
        }
    }

    /// Wakes the requests that wait for the leases which `steps` asked for.
    pub fn end_wait_for_leases(&self, state: &mut ClientState, steps: &[Step]) {
        let mut asks = steps.iter().filter(|step| !step.lease.is_zero()).peekable();
        if asks.peek().is_some() {
            let now = self.time.monotonic();
            asks.for_each(|step| state.leases.answered(step.target.id, now));
            self.lease_answered.notify_waiters();
        }
    }

    /// Remembers a request's decision, if it is a refusal that can be repeated.
    pub fn cache_refusal(
        &self,
        steps: &[Step],
        decision: &BatchDecision,
        will_retry: bool,
        sent: Moment,
    ) {
        if !decision.admitted {
            let checks: Vec<_> = steps.iter().map(Step::as_check).collect();
            self.refusals.write().remember(Batch { checks: &checks, will_retry }, decision, sent);
        }
    }
}

fn completed(steps: Vec<Step>, results: &[StepResult], now: Moment) -> Completed {
    let mut completed = Completed::empty(now);
    completed.decision.admitted = results[0].is_admitted;
    completed.adjusted = results[0].adjusted;
    for (step, result) in steps.iter().zip(results) {
        let next_cost = match step.action {
            StepAction::Check if !result.is_admitted => step.amount,
            StepAction::Read | StepAction::Charge => step.amount,
            _ => Amount::ZERO,
        };
        let state = result.state(&step.target, next_cost, now);
        let fits = if step.action == StepAction::Check { result.fits } else { state.fits };
        completed.decision.states.push(CounterState {
            fits,
            receipt: result.receipt(step),
            ..state
        });
        completed.taken.push(result.taken.unwrap_or_default());
    }
    Completed { steps, ..completed }
}
