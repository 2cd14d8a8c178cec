//! What was decided about one request.

use std::cmp::Reverse;

use http::StatusCode;

use super::grpc::GrpcStatus;
use super::refused::Refused;
use super::request::{Caller, ResponseFormat};
use super::rules::Rules;
use super::selection::{Checks, MissingCost, Part};
use crate::auth::{Keys, StoredAccounts};
use crate::http::Fields;
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Action, Cause, Limit, LimitId, Policy, Refusal};
use crate::store::{
    BatchDecision, Check, CounterState, CounterStates, JournalOffset, Mode, QuotaCount,
};
use crate::time::Moment;

/// Who called, which counters the request met, and whether it may go to the origin.
pub struct Verdict<'a> {
    pub policy: &'a Policy,
    /// Lets the logs recognize a key wherever it appears, so that they can hide it.
    pub keys: Option<&'a Keys>,
    pub stored_accounts: Option<&'a StoredAccounts>,
    pub caller: Caller<'a>,
    /// Why headgate answers in the origin's place. An admitted request has one if forwarding failed.
    pub refused: Option<Refused<'a>>,
    /// Why the key was refused, if it was. A limit on the address can then replace `refused`.
    pub key_cause: Option<Cause>,
    pub admitted: bool,
    /// The store's time of the decision.
    pub now: Moment,
    /// How the origin ended a gRPC call.
    pub grpc_status: Option<GrpcStatus>,
    pub(super) format: ResponseFormat,
    pub(super) checks: Checks<'a>,
    /// One for each check, or none if the store was not asked or could not answer.
    pub(super) states: CounterStates,
    /// How much of the journal must be written before a response leaves.
    pub(super) offset: JournalOffset,
}

/// What became of a request that did not fit a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Refused,
    Shadow,
    Flagged,
    Overage,
}

impl Effect {
    /// In the order of declaration.
    pub const ALL: [Self; 4] = [Self::Refused, Self::Shadow, Self::Flagged, Self::Overage];

    pub fn name(self) -> &'static str {
        ["refused", "shadow", "flagged", "overage"][self as usize]
    }

    /// The effect of exceeding a limit without being refused by it.
    pub fn of_exceeding(limit: &Limit) -> Self {
        match limit.action {
            Action::Shadow => Self::Shadow,
            Action::Flag { .. } => Self::Flagged,
            Action::Refuse | Action::Delay { .. } => Self::Overage,
        }
    }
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
        !self.state.fits && (self.check.mode == Mode::Enforce || self.exceeds_largest_count())
    }

    pub(super) fn exceeds_largest_count(&self) -> bool {
        self.state.retry != Retry::Now && self.check.exceeds_largest_count(|| self.state.used)
    }

    /// Whether this is a quota that would refuse the request at `moment`, since its period and its
    /// credit have ended by then and a new period allows too little.
    fn stops_fitting_by(&self, moment: Moment) -> bool {
        let Rule::Quota { limit, period } = self.check.rule else { return false };
        period.end <= moment
            && self.check.mode == Mode::Enforce
            && !QuotaCount::default().fits(limit, self.check.tariff(), self.check.cost)
    }

    pub fn is_unlimited(&self) -> bool {
        self.check.rule.limit() == Amount::MAX
    }

    /// This request's refusal was the one that earned the ban.
    pub fn starts_ban(&self) -> bool {
        self.part == Part::Ban && self.state.fits && self.state.retry != Retry::Now
    }
}

impl<'a> Verdict<'a> {
    #[inline]
    pub(super) fn new(rules: &'a Rules, format: ResponseFormat, now: Moment) -> Self {
        Self {
            policy: &rules.policy,
            keys: rules.keys.as_ref(),
            stored_accounts: None,
            caller: Caller::default(),
            refused: None,
            key_cause: None,
            admitted: false,
            now,
            format,
            grpc_status: None,
            checks: Checks::new(),
            states: CounterStates::new(),
            offset: JournalOffset::default(),
        }
    }

    /// Takes the store's decision, whose states are already in `states`. A limit's refusal replaces
    /// any earlier one.
    #[inline]
    pub(super) fn accept(&mut self, decision: BatchDecision<()>) {
        self.now = decision.now;
        self.offset = decision.offset;
        if self.checks.notes().is_some_and(|notes| notes.has_elements) {
            self.put_tightest_elements_first();
        }
        if !decision.admitted || (self.states.is_empty() && self.exceeds_max_without_store()) {
            self.refused = Some(self.limits_refusal());
        }
    }

    /// Makes the counter with least left each limit's `Main`, and likewise its `Burst`, so that those
    /// are what the headers describe.
    fn put_tightest_elements_first(&mut self) {
        let firsts = self.results().filter(|result| {
            result.limit.each.is_some() && matches!(result.part, Part::Main | Part::Burst)
        });
        let swaps: Vec<_> = firsts
            .filter_map(|first| {
                let stride = 1 + usize::from(self.has_burst(first.limit));
                let own = self.results().skip(first.index).step_by(stride);
                let own =
                    own.take_while(|it| it.limit.id == first.limit.id && it.part != Part::Ban);
                let tightness = |it: &CheckResult<'_>| {
                    (it.state.fits, Reverse(it.state.retry), it.state.remaining())
                };
                Some((first.index, own.min_by_key(tightness)?.index))
            })
            .collect();
        for (first, tightest) in swaps {
            self.checks.swap(first, tightest);
            self.states.swap(first, tightest);
        }
    }

    fn has_burst(&self, limit: &Limit) -> bool {
        self.caller.terms(limit).windows().1.is_some()
    }

    /// A `max` needs no counter, so it holds even when the store has decided nothing.
    #[cold]
    fn exceeds_max_without_store(&mut self) -> bool {
        let is_max =
            |check: &&Check<'_>| self.policy.limit(LimitId(check.group)).cause == Cause::Max;
        let exceeded: Vec<_> = self.checks.iter().filter(is_max).copied().collect();
        self.checks.clear();
        for check in exceeded {
            let (used, allowed, retry) = (Amount::ZERO, check.rule.limit(), Retry::Never);
            self.states.push(CounterState {
                fits: false,
                used,
                allowed,
                reset: self.now,
                retry,
                receipt: None,
            });
            self.checks.push(check);
        }
        self.results().any(|result| result.refuses())
    }

    /// A ban outranks a `max`, that a quota, and that a rate. Among equals the first limit in the file gives
    /// the refusal, by whichever of its rate and burst has the longer wait.
    fn limits_refusal(&self) -> Refused<'a> {
        let cause = |result: &CheckResult<'_>| {
            if result.part == Part::Ban { Cause::Banned } else { result.limit.cause }
        };
        let rank = |result: &CheckResult<'_>| {
            let kind = [Cause::Banned, Cause::Max, Cause::Quota]
                .iter()
                .position(|&outranking| outranking == cause(result));
            (kind.unwrap_or(usize::MAX), result.limit.id, Reverse(result.state.retry))
        };
        let (mut refuser, mut retry) = (None::<CheckResult<'_>>, Retry::Now);
        let can_refuse =
            |result: &CheckResult<'_>| result.check.mode == Mode::Enforce || result.refuses();
        for result in self.results().filter(can_refuse) {
            retry = retry.max(result.state.retry);
            if result.refuses() && refuser.is_none_or(|earlier| rank(&result) < rank(&earlier)) {
                refuser = Some(result);
            }
        }
        if let Retry::At(moment) = retry
            && self.results().any(|result| result.stops_fitting_by(moment))
        {
            retry = Retry::Never;
        }
        Refused {
            check: refuser.map(|result| result.index as u16),
            retry,
            ..Refused::because(refuser.as_ref().map_or(Cause::StoreUnavailable, cause))
        }
    }

    /// The response that the policy gives for `refused`.
    pub(super) fn refusal_for(&self, refused: &Refused<'_>) -> &Refusal {
        match self.refuser() {
            Some(result) if refused.cause != Cause::Banned => &result.limit.refusal,
            _ => self.policy.refusal(refused.cause),
        }
    }

    #[inline]
    pub fn results(&self) -> impl Iterator<Item = CheckResult<'_>> + Clone {
        let (mut last_group, mut first) = (None, 0);
        let pairs = self.checks.split_markers().0.iter().zip(self.states.iter()).enumerate();
        pairs.map(move |(index, (check, state))| {
            if last_group.replace(check.group) != Some(check.group) {
                first = index;
            }
            let limit = self.policy.limit(LimitId(check.group));
            let part = match Part::of(&check.rule, index == first) {
                Part::Burst
                    if limit.each.is_some() && !(index == first + 1 && self.has_burst(limit)) =>
                {
                    Part::Element
                }
                part => part,
            };
            CheckResult { index, limit, part, check, state }
        })
    }

    /// The counter that gives a refusal its status and body.
    pub fn refuser(&self) -> Option<CheckResult<'_>> {
        let index = usize::from(self.refused.as_ref()?.check?);
        self.results().find(|result| result.index == index)
    }

    #[inline]
    fn is_over_any(&self) -> bool {
        self.states.iter().any(CounterState::is_over)
    }

    /// Each limit that the request did not fit, once. A refused request is not flagged or billed.
    pub fn effects(&self) -> impl Iterator<Item = (&Limit, Effect)> {
        // Most requests are over no limit, and then skip building the results.
        let count = if self.is_over_any() { self.states.len() } else { 0 };
        let unfit = self.results().take(count).filter(|result| result.state.is_over());
        let (mut last, all) = (None, unfit.clone());
        let limits = unfit.map(|result| result.limit);
        let limits = limits.filter(move |limit| last.replace(limit.id) != Some(limit.id));
        limits.filter_map(move |limit| {
            if all.clone().any(|result| result.limit.id == limit.id && result.refuses()) {
                return Some((limit, Effect::Refused));
            }
            let effect = Effect::of_exceeding(limit);
            (self.admitted || effect == Effect::Shadow).then_some((limit, effect))
        })
    }

    /// The limits that the request went over without being refused by them.
    pub fn exceeded(&self) -> impl Iterator<Item = &Limit> {
        self.effects().filter_map(|(limit, effect)| (effect != Effect::Refused).then_some(limit))
    }

    /// The limits that flag this request.
    pub fn flags(&self) -> impl Iterator<Item = &Limit> {
        self.effects().filter_map(|(limit, effect)| (effect == Effect::Flagged).then_some(limit))
    }

    /// What the request cost each limit that applied to it, in units of that limit.
    pub fn costs(&self) -> impl Iterator<Item = (&Limit, Amount)> {
        let counted = self.results().filter(|result| result.part == Part::Main);
        let within_max = self.checks.notes().into_iter().flat_map(|notes| &notes.within_max);
        counted
            .map(|result| (result.limit, result.check.cost))
            .chain(within_max.map(|&(id, cost)| (self.policy.limit(id), cost)))
    }

    /// The limits that were charged by `missing`, each with why.
    pub fn missing_costs(&self) -> impl Iterator<Item = (&Limit, MissingCost)> {
        let late = self.checks.late_costs().iter();
        late.filter_map(|late| Some((self.policy.limit(late.limit), late.missing?)))
    }

    /// The limits that the request cost nothing because it is a retry.
    pub fn retried(&self) -> impl Iterator<Item = &Limit> {
        let ids = self.checks.notes().into_iter().flat_map(|notes| &notes.retried);
        ids.map(|&id| self.policy.limit(id))
    }

    /// Takes a gRPC call's status from a response's head or trailers, if it is there.
    #[inline]
    pub(super) fn read_grpc_status(&mut self, fields: &Fields) {
        if self.is_grpc() {
            self.grpc_status = GrpcStatus::of(fields).or(self.grpc_status);
        }
    }

    /// The status that `charge` goes by, given that of the response's head.
    #[inline]
    pub(super) fn charged_status(&self, status: StatusCode) -> StatusCode {
        self.grpc_status.filter(|_| status == StatusCode::OK).map_or(status, GrpcStatus::as_http)
    }

    pub fn is_grpc(&self) -> bool {
        self.format.is_grpc
    }
}
