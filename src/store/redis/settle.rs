//! Everything done to counters other than deciding: settling, reading and adjusting.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::client::Client;
use super::protocol::{Action, CounterSpec, HoldId, Step};
use crate::limit::Amount;
use crate::store::{Adjustment, Check, CounterState, CounterStates, Settlement, Unavailable};

impl Client {
    /// The readings are all there, or none is.
    pub async fn settle(self: &Arc<Self>, settlements: &[Settlement]) -> CounterStates {
        let mut here = Vec::new();
        let mut steps = Vec::new();
        for settlement in settlements {
            let state = self.settle_here(settlement);
            steps.extend(state.is_none().then(|| Step::settle(settlement)));
            here.push(state);
        }
        let mut there = self.ask(steps, self.timeout()).await.unwrap_or_default().into_iter();
        let states = here.into_iter().map(|state| state.or_else(|| there.next()));
        states.collect::<Option<_>>().unwrap_or_default()
    }

    pub fn settle_detached(self: &Arc<Self>, settlements: &[Settlement]) {
        let elsewhere = settlements.iter().filter(|one| self.settle_here(one).is_none());
        self.post(elsewhere.map(Step::settle).collect());
    }

    /// Does this node's part of a settlement, and gives a reading if that is all of it.
    fn settle_here(&self, settlement: &Settlement) -> Option<CounterState> {
        let Settlement { receipt, rule, charged, due } = *settlement;
        let (hold, target) = (HoldId(receipt.token), CounterSpec::bare(receipt.counter, rule));
        let in_fallback =
            || self.fallback.tables.settle(&[*settlement], self.time.now(), |_| {}).pop();
        if hold == HoldId::LOCAL {
            if target.is_quota() {
                self.backlog.lock().owe(target, due, charged);
            }
            return in_fallback();
        }
        if target.is_concurrency() {
            self.slots.lock().remove(hold);
            in_fallback();
            return None;
        }
        if hold != HoldId::NONE
            && let Some(state) = self.leases.lock().settle(settlement, self.time.monotonic())
        {
            return Some(state);
        }
        if self.keeps_fallback() && !self.breaker.is_up() {
            in_fallback();
        }
        None
    }

    pub async fn read(
        self: &Arc<Self>,
        checks: &[Check<'_>],
    ) -> Result<CounterStates, Unavailable> {
        let read = |check: &Check<'_>| Step::new(Action::Read, CounterSpec::of(check), check.cost);
        self.ask(checks.iter().map(read).collect(), self.background_timeout()).await
    }

    pub async fn adjust(
        self: &Arc<Self>,
        check: &Check<'_>,
        adjustment: Adjustment,
    ) -> Result<CounterState, Unavailable> {
        self.release(|leases| leases.end(check.counter).into_iter().collect());
        let target = CounterSpec::of(check);
        let mut steps = match adjustment {
            Adjustment::Credit(_) if target.bill.is_none() => Vec::new(),
            Adjustment::Credit(credit) => vec![Step::new(Action::Credit, target.clone(), credit)],
            Adjustment::Reset => {
                let bare = CounterSpec::bare(target.id, target.rule);
                vec![Step::new(Action::Reset, bare, Amount::ZERO)]
            }
        };
        steps.push(Step::new(Action::Read, target, check.cost));
        let mut states = self.ask(steps, self.background_timeout()).await?;
        self.refusals.write().forget_all();
        states.pop().ok_or_else(|| Unavailable("Redis gave no reading".into()))
    }

    /// Runs steps of any scopes, and reads each one's counter, in order.
    async fn ask(
        self: &Arc<Self>,
        steps: Vec<Step>,
        timeout: Duration,
    ) -> Result<CounterStates, Unavailable> {
        // `split` sorts by scope and otherwise keeps the order, as this does.
        let mut places: Vec<_> = (0..steps.len()).collect();
        places.sort_by_key(|&place| self.scope(steps[place].target.id));
        let call = |steps: Vec<Step>| {
            self.run(move |client| async move {
                let reply = client.call(&steps, false, timeout).await?;
                let states = steps.iter().zip(&reply.results).map(|(step, result)| {
                    let cost = if step.action == Action::Read { step.amount } else { Amount::ZERO };
                    result.state(&step.target.rule, cost, reply.now)
                });
                Ok(states.collect::<Vec<_>>())
            })
        };
        let replies = join_all(self.split(steps).into_iter().map(call)).await;
        let replies: Vec<_> = replies.into_iter().collect::<Result<_, _>>()?;
        let mut placed: Vec<_> = places.into_iter().zip(replies.into_iter().flatten()).collect();
        placed.sort_by_key(|(place, _)| *place);
        Ok(placed.into_iter().map(|(_, state)| state).collect())
    }
}
