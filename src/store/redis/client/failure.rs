//! Taking slots down when a call fails, and the other calls that can do so.

use std::sync::atomic::Ordering::Relaxed;

use redis::{Cmd, FromRedisValue};

use super::operation::Operation;
use super::shared::{Client, ClientState, PendingCall};
use crate::store::redis::connection::{CallError, Slot};
use crate::store::redis::outage::InDoubtCall;
use crate::store::redis::protocol::{ScriptCall, Step};
use crate::store::{OnFailure, Unavailable};

impl Client {
    /// Runs a command that only reads `key`. It also works on a Redis that is full.
    /// Call it on the store's thread, through [`Client::run`].
    pub async fn query<T: FromRedisValue>(
        &self,
        key: &str,
        command: &Cmd,
    ) -> Result<T, Unavailable> {
        let slot = self.router.slot_of(key);
        let send = async { Ok(self.router.send(slot, command, self.background_timeout()).await??) };
        self.guarded(slot, send).await
    }

    /// Runs a script whose keys share a slot with `key`. After an error it may have run.
    /// Call it on the store's thread, through [`Client::run`].
    pub async fn eval<T: FromRedisValue>(
        &self,
        key: &str,
        call: &ScriptCall,
    ) -> Result<T, Unavailable> {
        let slot = self.router.slot_of(key);
        self.guarded(slot, call.send(&self.router, slot, self.background_timeout())).await
    }

    /// Fails if the slot of `key` is down, for a caller that must know that nothing was sent.
    pub fn ensure_up(&self, key: &str) -> Result<(), Unavailable> {
        let cause = self.state.lock().breaker.cause(self.router.slot_of(key)).cloned();
        cause.map_or(Ok(()), |cause| Err(cause.into()))
    }

    /// Fails at once if the slot is down, and takes it down if `call` fails.
    async fn guarded<T>(
        &self,
        slot: Slot,
        call: impl Future<Output = Result<T, CallError>>,
    ) -> Result<T, Unavailable> {
        let generation = {
            let breaker = &self.state.lock().breaker;
            match breaker.cause(slot) {
                // A full Redis still serves reads, and refuses writes at once.
                None | Some(CallError::Full(_)) => breaker.generation(slot),
                Some(cause) => return Err(cause.clone().into()),
            }
        };
        self.calls.fetch_add(1, Relaxed);
        let result = call.await;
        match &result {
            Err(error @ CallError::Data(_)) => self.log_foreign_value(error),
            Err(error) if self.state.lock().breaker.generation(slot) == generation => {
                self.fail(slot, error);
            }
            _ => {}
        }
        Ok(result?)
    }

    /// Takes down whatever `error` shows to be unavailable: the slot, its primary, or everything.
    pub fn fail(&self, slot: Slot, error: &CallError) {
        let (slots, place) = match (error, self.router.owner(slot)) {
            (CallError::Mismatch(_), _) => (self.router.slots().collect(), String::new()),
            (CallError::Moving(_), _) | (_, None) => (vec![slot], format!(" for slot {}", slot.0)),
            (_, Some(primary)) => {
                if !matches!(error, CallError::Full(_)) {
                    primary.disconnect();
                }
                (self.router.slots_of(&primary), format!(" for the slots on {}", primary.host))
            }
        };
        if self.take_down(&slots, error) {
            self.log_outage(if self.router.connector.is_cluster() { &place } else { "" }, error);
        }
    }

    /// Opens the breakers of `slots`, and ends all their operations and leases.
    /// Returns whether any was up. Call it on the store's thread.
    pub fn take_down(&self, slots: &[Slot], cause: &CallError) -> bool {
        let state = &mut *self.state.lock();
        if !state.breaker.open(slots, cause) {
            return false;
        }
        let ClientState { breaker, in_flight, queue, leases, backlogs, .. } = state;
        let is_down = |counter| breaker.cause(self.counter_slot(counter)).is_some();
        let mut ended = Vec::new();
        let failed =
            in_flight.extract_if(.., |_, call| breaker.cause(self.slot(call.token.tag)).is_some());
        for (serial, PendingCall { token, operations }) in failed {
            if token.is_recorded() {
                let steps =
                    operations.iter().flat_map(|operation| operation.steps.clone()).collect();
                let backlog = backlogs.entry(token.tag).or_default();
                backlog.in_doubt.insert(serial, InDoubtCall { token, steps, is_repayment: false });
            }
            ended.extend(operations.into_iter().map(|operation| (operation, true)));
        }
        let queued = queue.extract_if(.., |operation| is_down(operation.steps[0].target.id));
        ended.extend(queued.map(|operation| (operation, false)));
        let releases = leases.end_where(is_down);

        // The fallback must count everything that was spent before it decides anything.
        let (decisions, others): (Vec<_>, Vec<_>) =
            ended.into_iter().partition(|(operation, _)| operation.purpose.is_decision());
        for (operation, was_sent) in others {
            self.run_locally(state, operation, cause, was_sent);
        }
        self.post(state, releases);
        for (operation, was_sent) in decisions {
            self.run_locally(state, operation, cause, was_sent);
        }
        self.refusals.write().forget_all();
        self.slots_changed.notify_waiters();
        true
    }

    /// One bad key is no outage: `on_failure` applies to this operation alone. It is not sent
    /// again, since it may have run in part and would fail again.
    pub(super) fn fail_on_foreign_value(&self, operation: Operation) {
        let name = |step: &Step| self.keys.counter(step.target.id, &step.target.rule);
        let keys: Vec<_> = operation.steps.iter().map(name).collect();
        let cause = CallError::Data(format!("one of {} cannot be read", keys.join(", ")));
        self.log_foreign_value(&cause);
        let scope = self.scope(operation.steps[0].target.id);
        let state = &mut *self.state.lock();
        self.run_locally(state, operation, &cause, true);
        self.queue_backlog(state, scope);
    }

    /// `place` says which slots are affected, or is empty.
    pub fn log_outage(&self, place: &str, error: &CallError) {
        let meanwhile = match self.settings.on_failure {
            OnFailure::Local => "this node enforces limits from the counts it last knew",
            OnFailure::Allow => "every request is admitted",
            OnFailure::Deny => "requests that meet a limit get 503",
        };
        let store = &self.settings.location;
        tracing::error!(
            "the store {store} is unavailable{place}: {error}; until it is back, {meanwhile}"
        );
    }

    /// Logs once, so that one key's requests do not flood the log.
    pub(super) fn log_foreign_value(&self, error: &CallError) {
        if !self.has_logged_foreign_value.swap(true, Relaxed) {
            tracing::error!(
                "a key under `{}` holds a value that headgate did not write, so `on_failure` \
                 applies to its requests: {error}",
                self.settings.prefix
            );
        }
    }
}
