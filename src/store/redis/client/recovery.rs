//! Telling Redis what it missed, and bringing slots up again.
//!
//! A call stays in the backlog until its reply arrives. So recovery can fail or be cancelled at any
//! point, and nothing is lost or sent twice.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::{join_all, try_join_all};
use redis::cmd;

use super::dispatch::STEPS_PER_CALL;
use super::operation::{Operation, OperationKind};
use super::shared::{Client, ClientState};
use crate::store::redis::connection::{CallError, Slot};
use crate::store::redis::outage::InDoubtCall;
use crate::store::redis::protocol::{
    HashTag, IdempotencyToken, Reply, ScriptCall, Step, StepGroup,
};

/// Slots come up once this little is left to send, or after so many rounds of sending the debts.
const SHORT_BACKLOG: usize = 256;
const MAX_ROUNDS: usize = 4;
/// The most steps that are sent before any reply is awaited.
const STEPS_IN_FLIGHT: usize = 8192;

impl Client {
    /// Sends the backlog of `slots`, which are sorted, until little of it is left.
    pub async fn catch_up(&self, slots: &[Slot]) -> Result<(), (Slot, CallError)> {
        let in_slots = |scope: &HashTag| slots.binary_search(&self.slot(*scope)).is_ok();
        let scopes =
            || -> Vec<_> { self.state.lock().backlogs.keys().copied().filter(in_slots).collect() };
        // This comes first, since a cancellation writes a serial number.
        self.find_lost_writes(slots).await?;
        self.resolve(self.cancellations(&scopes())).await?;
        for round in 0..=MAX_ROUNDS {
            let scopes = scopes();
            // The first round sends only what an earlier attempt left, so that debts stay merged
            // for as long as Redis keeps failing.
            let mut left = self.collect_steps(&scopes, round > 0);
            if round > 1 && left <= SHORT_BACKLOG {
                break;
            }
            while left > 0 {
                self.resolve(self.payments(&scopes)).await?;
                left = left.saturating_sub(STEPS_IN_FLIGHT);
            }
        }
        Ok(())
    }

    /// Puts back in the backlog what an earlier server confirmed and this one does not have.
    async fn find_lost_writes(&self, slots: &[Slot]) -> Result<(), (Slot, CallError)> {
        let Some(run) = slots.first().map(|slot| self.router.server_run(*slot).id) else {
            return Ok(());
        };
        let mut scopes: BTreeSet<_> = self.recent.lock().unverified(run).collect();
        scopes.retain(|scope| slots.binary_search(&self.slot(*scope)).is_ok());
        let highest_serial = |scope: HashTag| async move {
            let (slot, read) =
                (self.slot(scope), cmd("HGETALL").arg(self.keys.tokens(scope, &self.id)).take());
            let replies = self.router.send(slot, &read, self.background_timeout()).await;
            let replies: Vec<(u32, Vec<u8>)> =
                replies.and_then(|replies| Ok(replies?)).map_err(|error| (slot, error))?;
            let serials = replies.iter().filter_map(|(_, reply)| Reply::serial(reply));
            Ok((scope, serials.max().unwrap_or_default()))
        };
        let mut highest: BTreeMap<_, _> =
            try_join_all(scopes.into_iter().map(highest_serial)).await?.into_iter().collect();
        let state = &mut *self.state.lock();
        // Another primary's recovery may have brought a slot up meanwhile.
        highest.retain(|scope, _| state.breaker.cause(self.slot(*scope)).is_some());
        let lost = self.recent.lock().take_lost(&highest, run);
        if !lost.is_empty() {
            tracing::warn!(
                "Redis has lost {} recent changes to counters; sending them again",
                lost.len()
            );
        }
        for step in lost.into_iter().rev() {
            state.backlogs.entry(self.scope(step.target.id)).or_default().lost.push_front(step);
        }
        Ok(())
    }

    /// A call with a used token and no steps gets the first call's reply. If the first has not run,
    /// it now never can.
    fn cancellations(&self, scopes: &[HashTag]) -> Vec<(IdempotencyToken, ScriptCall)> {
        let state = self.state.lock();
        let backlogs = scopes.iter().filter_map(|scope| state.backlogs.get(scope));
        let calls = backlogs.flat_map(|backlog| backlog.in_doubt.values());
        calls.map(|call| (call.token, self.encode(call.token, std::iter::empty()))).collect()
    }

    /// Counts the steps to send, after turning the debts into steps if `with_debts`.
    fn collect_steps(&self, scopes: &[HashTag], with_debts: bool) -> usize {
        let collect = |scope: &HashTag| {
            let mut state = self.state.lock();
            let backlog = state.backlogs.get_mut(scope)?;
            let lost = std::mem::take(&mut backlog.lost);
            backlog.put_first(lost);
            if with_debts {
                backlog.steps.extend(backlog.debts.take_steps(&self.fallback, self.time.now()));
            }
            Some(backlog.steps.len())
        };
        scopes.iter().filter_map(collect).sum()
    }

    fn payments(&self, scopes: &[HashTag]) -> Vec<(IdempotencyToken, ScriptCall)> {
        let (mut calls, mut room) = (Vec::new(), STEPS_IN_FLIGHT);
        for scope in scopes {
            while let ClientState { backlogs, tokens, .. } = &mut *self.state.lock()
                && let Some(backlog) = backlogs.get_mut(scope)
                && let count @ 1.. = backlog.steps.len().min(STEPS_PER_CALL).min(room)
            {
                let steps: Vec<Step> = backlog.steps.drain(..count).collect();
                let token = tokens.issue(*scope, true);
                let groups = steps.chunks(1).map(|steps| StepGroup { steps, will_retry: false });
                calls.push((token, self.encode(token, groups)));
                backlog
                    .in_doubt
                    .insert(token.serial, InDoubtCall { token, steps, is_repayment: true });
                room -= count;
            }
        }
        calls
    }

    /// Sends calls together, and resolves each that gets a reply.
    async fn resolve(
        &self,
        calls: Vec<(IdempotencyToken, ScriptCall)>,
    ) -> Result<(), (Slot, CallError)> {
        let timeout = self.background_timeout();
        let replies =
            join_all(calls.iter().map(|(token, call)| self.send(*token, call, timeout))).await;
        let ClientState { backlogs, tokens, .. } = &mut *self.state.lock();
        let mut result = Ok(());
        for ((token, _), reply) in calls.iter().zip(replies).rev() {
            match (reply, backlogs.get_mut(&token.tag)) {
                (Ok(reply), Some(backlog)) => {
                    if reply.results.iter().any(|result| result.has_failed) {
                        self.log_foreign_value(&CallError::Data("a late charge failed".into()));
                    }
                    if let Some(call) = backlog.resolve(token.serial, &reply) {
                        tokens.retire(*token);
                        self.record(*token, call.steps.iter(), &reply);
                    }
                }
                (Ok(_), None) => {}
                (Err(error), _) => result = Err((self.slot(token.tag), error)),
            }
        }
        result
    }

    /// Brings up those of `slots` that have no call in doubt. The rest of their backlog, and their
    /// concurrency slots, are queued ahead of any request. Returns whether every slot is now up.
    pub fn bring_up(&self, slots: &[Slot]) -> bool {
        let state = &mut *self.state.lock();
        let in_doubt = state.backlogs.iter().filter(|(_, backlog)| !backlog.in_doubt.is_empty());
        let in_doubt: Vec<_> = in_doubt.map(|(scope, _)| self.slot(*scope)).collect();
        slots
            .iter()
            .filter(|slot| !in_doubt.contains(slot))
            .for_each(|slot| state.breaker.close(*slot));
        let is_back = |slot| slots.binary_search(&slot).is_ok() && !in_doubt.contains(&slot);
        let scopes = state.backlogs.keys().copied().filter(|scope| is_back(self.slot(*scope)));
        for scope in scopes.collect::<Vec<_>>() {
            self.queue_backlog(state, scope);
        }
        let renewals = state.concurrency.renewals(|counter, _| is_back(self.counter_slot(counter)));
        self.post(state, renewals);
        self.has_queued.notify_one();
        state.breaker.is_all_up()
    }

    /// Moves the backlog of a scope that is up to the queue.
    pub(super) fn queue_backlog(&self, state: &mut ClientState, scope: HashTag) {
        let Some(mut backlog) = state.backlogs.remove(&scope) else { return };
        let debts = backlog.debts.take_steps(&self.fallback, self.time.now());
        let operation =
            |step| Operation { steps: vec![step], purpose: OperationKind::Repay, reply_to: None };
        state
            .queue
            .extend(backlog.lost.into_iter().chain(backlog.steps).chain(debts).map(operation));
    }

    pub fn has_recent_writes(&self) -> bool {
        !self.recent.lock().is_empty()
    }

    /// How many changes Redis has yet to be told of.
    pub fn backlog_len(&self) -> usize {
        self.state.lock().backlogs.values().map(|backlog| backlog.len()).sum()
    }

    /// Drops expired counters, old writes, and debts that time has released.
    pub fn sweep(&self) {
        let now = self.time.now();
        self.fallback.tables.sweep(now);
        let ClientState { backlogs, breaker, .. } = &mut *self.state.lock();
        let is_up = |scope| breaker.cause(self.slot(scope)).is_none();
        self.recent.lock().sweep(self.time.monotonic(), is_up);
        for backlog in backlogs.values_mut() {
            backlog.debts.sweep(&self.fallback, now);
        }
    }
}
