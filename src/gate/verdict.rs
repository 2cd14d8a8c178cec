//! What was decided about one request, and the settling of its charges.

use std::sync::Arc;

use http::StatusCode;
use smallvec::SmallVec;

use super::response::refusal::ResponseFormat;
use super::selection::checks::Checks;
use super::selection::hasher::Part;
use super::{Caller, Refused};
use crate::auth::Keys;
use crate::http::Fields;
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Action, Cause, Cost, Limit, LimitId, Policy};
use crate::store::{
    Check, CounterState, CounterStates, Decision, JournalOffset, Mode, Settlement, Store,
};
use crate::time::Moment;

/// Dropping a verdict finishes it: slots in flight are freed, and a request that was never
/// forwarded is given its quota back. One that was forwarded stays charged.
pub struct Verdict<'a> {
    pub(super) store: &'a Arc<Store>,
    pub policy: &'a Policy,
    pub caller: Caller<'a>,
    /// These two let the logs tell a key wherever it turns up. Neither may be written anywhere.
    pub keys: Option<&'a Keys>,
    pub unnamed_key: Option<String>,
    /// Why headgate answers in the origin's place, which may come to be after admission.
    pub refused: Option<Refused<'a>>,
    pub admitted: bool,
    /// The JSON that headgate itself answers an admitted request with, on the `allowance_route`.
    pub own_answer: Option<Box<str>>,
    /// The store's time of the decision.
    pub now: Moment,
    pub(super) format: ResponseFormat,
    pub(super) checks: Checks<'a>,
    /// One for each check, or none if the store was not asked or could not answer.
    pub(super) states: CounterStates,
    offset: JournalOffset,
    stage: Stage,
    holds_slots: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Nothing is owed back.
    Settled,
    Admitted,
    Forwarded,
}

/// One counter that a request met.
#[derive(Clone, Copy)]
pub struct CheckResult<'v> {
    pub index: usize,
    pub limit: &'v Limit,
    pub part: Part,
    pub check: &'v Check<'v>,
    pub state: &'v CounterState,
}

impl CheckResult<'_> {
    pub fn refuses(&self) -> bool {
        !self.state.fits && self.check.mode == Mode::Enforce
    }

    pub fn is_unlimited(&self) -> bool {
        self.check.rule.limit() == Amount::MAX
    }

    /// This request's refusal was the one that earned the ban.
    pub fn starts_ban(&self) -> bool {
        self.part == Part::Ban && self.state.fits && self.state.retry != Retry::Now
    }
}

/// How an admitted request ended.
#[derive(Clone, Copy, Debug)]
pub enum Outcome<'o> {
    Answered {
        status: StatusCode,
        headers: &'o Fields,
    },
    /// The origin may have had the request, and headgate answers for it.
    Failed(Cause),
    /// The origin never had the request, so no quota is charged whatever `charge` says.
    NotSent(Cause),
}

impl<'a> Verdict<'a> {
    #[inline]
    pub(super) fn new(store: &'a Arc<Store>, policy: &'a Policy, format: ResponseFormat) -> Self {
        Self {
            store,
            policy,
            caller: Caller::default(),
            keys: None,
            unnamed_key: None,
            refused: None,
            admitted: false,
            own_answer: None,
            now: store.now(),
            format,
            checks: Checks::new(),
            states: CounterStates::new(),
            offset: JournalOffset::default(),
            stage: Stage::Settled,
            holds_slots: false,
        }
    }

    /// Takes the store's decision, whose `states` are in place. A limit's refusal replaces any
    /// earlier one.
    #[inline]
    pub(super) fn accept(&mut self, decision: Decision<()>) {
        self.now = decision.now;
        self.offset = decision.offset;
        if !decision.admitted {
            self.refused = Some(self.limits_refusal());
        } else if self.refused.is_none() {
            self.stage = Stage::Admitted;
            self.holds_slots =
                self.checks.iter().any(|check| matches!(check.rule, Rule::Concurrent { .. }));
        }
    }

    /// A ban outranks a quota, and a quota a rate. Among equals the first limit in the file speaks,
    /// through whichever of its rate and burst has the longer wait.
    fn limits_refusal(&self) -> Refused<'a> {
        let cause = |result: &CheckResult<'_>| {
            if result.part == Part::Ban { Cause::Banned } else { result.limit.cause }
        };
        let rank = |result: &CheckResult<'_>| {
            let kind = [Cause::Banned, Cause::Quota]
                .iter()
                .position(|&outranking| outranking == cause(result));
            (kind.unwrap_or(usize::MAX), result.limit.id, std::cmp::Reverse(result.state.retry))
        };
        let (mut speaker, mut retry) = (None::<CheckResult<'_>>, Retry::Now);
        for result in self.results().filter(|result| result.check.mode == Mode::Enforce) {
            retry = retry.max(result.state.retry);
            if result.refuses() && speaker.is_none_or(|earlier| rank(&result) < rank(&earlier)) {
                speaker = Some(result);
            }
        }
        Refused {
            check: speaker.map(|result| result.index as u16),
            retry,
            ..Refused::because(speaker.as_ref().map_or(Cause::StoreUnavailable, cause))
        }
    }

    #[cfg(feature = "internals")]
    pub fn checks(&self) -> &[Check<'a>] {
        &self.checks
    }

    #[inline]
    pub fn results(&self) -> impl Iterator<Item = CheckResult<'_>> + Clone {
        let mut last_group = None;
        let pairs = self.checks.iter().zip(self.states.iter()).enumerate();
        pairs.map(move |(index, (check, state))| {
            let is_first = last_group.replace(check.group) != Some(check.group);
            let part = match check.rule {
                Rule::Ban { .. } => Part::Ban,
                _ if is_first => Part::Main,
                _ => Part::Burst,
            };
            CheckResult {
                index,
                limit: self.policy.limit(LimitId(check.group)),
                part,
                check,
                state,
            }
        })
    }

    /// The counter that gives a refusal its status and body.
    pub fn refuser(&self) -> Option<CheckResult<'_>> {
        let index = usize::from(self.refused.as_ref()?.check?);
        self.results().find(|result| result.index == index)
    }

    /// The limits that this request went over without being refused by them, each once: those in
    /// shadow, those that flag, and quotas with overage.
    pub fn exceeded(&self) -> impl Iterator<Item = &Limit> {
        let mut last = None;
        let over = self
            .results()
            .filter(|result| !result.state.fits && result.check.mode != Mode::Enforce);
        over.map(|result| result.limit)
            .filter(move |limit| last.replace(limit.id) != Some(limit.id))
    }

    /// The limits that flag this request.
    pub fn flags(&self) -> impl Iterator<Item = &Limit> {
        self.exceeded().filter(|limit| matches!(limit.action, Action::Flag { .. }))
    }

    /// The request is on its way to the origin. From here on, hanging up does not undo its charges.
    pub fn forwarded(&mut self) {
        if self.stage == Stage::Admitted {
            self.stage = Stage::Forwarded;
        }
    }

    /// Corrects the charges by how the request ended, and brings the readings up to date.
    pub async fn settle(&mut self, outcome: Outcome<'_>) {
        let status = match outcome {
            Outcome::Answered { status, .. } => status,
            Outcome::Failed(cause) | Outcome::NotSent(cause) => {
                self.refused = Some(Refused::because(cause));
                cause.defaults().status
            }
        };
        if std::mem::replace(&mut self.stage, Stage::Settled) == Stage::Settled {
            return;
        }
        let due = |result: &CheckResult<'_>| match (&result.limit.cost, outcome) {
            (_, Outcome::NotSent(_)) if result.limit.cause == Cause::Quota => Amount::ZERO,
            // These say when to try again, which a spent rate would make untrue.
            (_, Outcome::NotSent(Cause::OriginUnavailable | Cause::Busy))
                if !result.limit.count_refused =>
            {
                Amount::ZERO
            }
            _ if !result.limit.charge.keeps(status) => Amount::ZERO,
            (Cost::Reported(name), Outcome::Answered { headers, .. }) => {
                let reported = headers.text(name).map(Amount::parse_rounding_up);
                reported.and_then(Result::ok).unwrap_or(result.check.cost)
            }
            _ => result.check.cost,
        };
        if self.results().any(|result| correction(&result, due(&result)).is_some()) {
            let corrections = self
                .results()
                .filter_map(|result| Some((result.index, correction(&result, due(&result))?)));
            let (indexes, settlements): (Vec<usize>, Vec<Settlement>) = corrections.unzip();
            Box::pin(self.correct(indexes, settlements)).await;
        }
    }

    async fn correct(&mut self, indexes: Vec<usize>, settlements: Vec<Settlement>) {
        let settled = self.store.settle(&settlements).await;
        self.offset = self.offset.max(settled.offset);
        for (place, (index, settlement)) in indexes.into_iter().zip(settlements).enumerate() {
            let before = self.states[index];
            let estimate =
                CounterState { used: before.used - settlement.charged + settlement.due, ..before };
            let after = settled.states.get(place).unwrap_or(&estimate);
            self.states[index] = CounterState { used: after.used, reset: after.reset, ..before };
            self.checks[index].cost = settlement.due;
        }
    }

    /// Puts the charges on record. Call it last before a response leaves, so that no caller sees a
    /// charge that a crash could lose. If the store cannot, the request becomes refused.
    pub fn commit(&mut self) {
        if self.store.commit(std::mem::take(&mut self.offset)).is_err() {
            self.refused.get_or_insert(Refused::because(Cause::StoreUnavailable));
        }
    }

    /// Takes over the request's slots in flight, to hold them until the response's last byte.
    pub fn take_slots(&mut self) -> Option<Box<ConcurrencyPermit>> {
        std::mem::take(&mut self.holds_slots).then(|| {
            let slots = self
                .results()
                .filter(|result| matches!(result.check.rule, Rule::Concurrent { .. }));
            let settlements =
                slots.filter_map(|result| settlement(&result, Amount::ZERO)).collect();
            Box::new(ConcurrencyPermit { store: self.store.clone(), settlements })
        })
    }
}

impl Drop for Verdict<'_> {
    fn drop(&mut self) {
        drop(self.take_slots());
        if self.stage == Stage::Admitted {
            let quotas = self.results().filter(|result| result.limit.cause == Cause::Quota);
            let refunds: Vec<Settlement> =
                quotas.filter_map(|result| correction(&result, Amount::ZERO)).collect();
            if !refunds.is_empty() {
                self.store.settle_detached(&refunds);
            }
        }
        // If this fails, the store has said so in the log, and no caller is left to tell.
        let _ = self.store.commit(self.offset);
    }
}

fn settlement(result: &CheckResult<'_>, due: Amount) -> Option<Settlement> {
    Some(Settlement {
        receipt: result.state.receipt?,
        rule: result.check.rule,
        charged: result.check.cost,
        due,
    })
}

/// The settlement that makes a lasting charge `due`, unless it is that already.
fn correction(result: &CheckResult<'_>, due: Amount) -> Option<Settlement> {
    let lasts = !matches!(result.check.rule, Rule::Concurrent { .. } | Rule::Ban { .. });
    if lasts && due != result.check.cost { settlement(result, due) } else { None }
}

/// Slots of `concurrent` limits, which are freed when this is dropped.
pub struct ConcurrencyPermit {
    store: Arc<Store>,
    settlements: SmallVec<[Settlement; 1]>,
}

impl Drop for ConcurrencyPermit {
    fn drop(&mut self) {
        if !self.settlements.is_empty() {
            self.store.settle_detached(&self.settlements);
        }
    }
}
