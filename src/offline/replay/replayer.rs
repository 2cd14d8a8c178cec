//! Puts records through the gate, on their own clock, and keeps the score.

use std::sync::Arc;

use super::callers::TopCallers;
use super::record::{Format, LoggedCaller, Record};
use super::report::{LimitReport, Report};
use super::required_fields::RequiredFields;
use crate::events::{Effect, cost_name};
use crate::gate::{
    Caller, CounterHasher, Gate, Outcome, Part, Recall, Replayed, Request, Rules, Who,
};
use crate::http::Fields;
use crate::policy::{Action, Cause, Cost, KeyKind, Limit};
use crate::store::{Location, OpenError, Secret, Store, StoreSettings};
use crate::time::{Clock, ManualClock, Moment, Span};

const REPORT_VERSION: u64 = 1;
/// A sweep visits every counter, so there is one only after this many requests and a minute.
const REQUESTS_BETWEEN_SWEEPS: u64 = 1 << 18;

pub struct Replayer<'r> {
    rules: &'r Rules,
    gate: Gate,
    clock: ManualClock,
    swept: Moment,
    needs: Vec<RequiredFields<'r>>,
    /// Each header in which the origin reports a cost, with the cost's name in the log.
    reported: Vec<(&'r http::HeaderName, String)>,
    response: Fields,
    totals: Totals,
}

struct Totals {
    report: Report,
    callers: TopCallers,
}

impl<'r> Replayer<'r> {
    /// The counts are kept in memory, whatever store the policy names.
    pub fn new(rules: &'r Rules) -> Result<Self, OpenError> {
        let (policy, clock) = (&rules.policy, ManualClock::starting_at(Moment::EPOCH));
        let settings = StoreSettings {
            max_counters: policy.store.max_counters,
            ..StoreSettings::at(Location::Memory)
        };
        // Nothing is kept, and a fixed secret makes every run of one log agree.
        let secret = Some(Secret::from_text("replay"));
        let store = Store::open(&settings, secret, Clock::Manual(clock.clone()))?;
        let blank = |limit: &Limit| LimitReport {
            name: limit.name.to_string(),
            terms: limit.terms.to_string(),
            ..LimitReport::default()
        };
        let limits = policy.limits.iter().map(blank).collect();
        let report = Report { version: REPORT_VERSION, limits, ..Report::default() };
        let reported = policy.limits.iter().filter_map(|limit| match &limit.cost {
            Cost::Reported(header) => Some((header, cost_name(&limit.cost)?)),
            _ => None,
        });
        Ok(Self {
            rules,
            gate: Gate::new(Arc::new(store)),
            clock,
            swept: Moment::EPOCH,
            needs: policy.limits.iter().map(|limit| RequiredFields::of(limit, rules)).collect(),
            reported: reported.collect(),
            response: Fields::default(),
            totals: Totals { report, callers: TopCallers::default() },
        })
    }

    pub async fn replay(&mut self, record: &Record) {
        self.move_clock(record.time);
        let Record { method, target, headers, .. } = record;
        let request = Request { method, target, headers, address: record.address.synthetic_ip() };
        let (needs, limits) = (&mut self.needs, &mut self.totals.report.limits);
        let recall = |limit: &Limit, cost: &Cost, knows_caller| {
            let index = usize::from(limit.id.0);
            let recall = needs[index].recall(record, cost, knows_caller);
            limits[index].not_judged += u64::from(matches!(recall, Recall::Lacking));
            recall
        };
        let (who, body) = (who(record, self.rules), record.body.clone().unwrap_or_default());
        let mut replayed = self.gate.recalled(self.rules, request);
        self.gate.decide_recorded(self.rules, &mut replayed, who, body, recall).await;
        self.totals.count(&replayed, record, self.gate.hasher());
        replayed.verdict.forwarded();
        // A request that was refused at the time has no answer from the origin, and stays charged.
        if let Some(status) = record.origin_status() {
            self.response.clear();
            for (header, name) in &self.reported {
                record.costs.get(name).inspect(|cost| self.response.add(header, cost));
            }
            replayed.verdict.settle(Outcome::Answered { status, headers: &self.response }).await;
        }
    }

    fn move_clock(&mut self, time: Moment) {
        let report = &mut self.totals.report;
        if report.requests > 0 && time < self.clock.now() {
            report.late_lines += 1;
        } else {
            self.clock.set(time);
        }
        report.from.get_or_insert_with(|| time.timestamp());
        report.requests += 1;
        if report.requests.is_multiple_of(REQUESTS_BETWEEN_SWEEPS)
            && time - self.swept > Span::MINUTE
        {
            self.gate.store().sweep();
            self.swept = time;
        }
    }

    /// With the `top` callers of each limit.
    pub fn report(self, top: usize) -> Report {
        let Totals { mut report, callers } = self.totals;
        report.to = report.from.map(|_| self.clock.now().timestamp());
        report.shared_charges = self.gate.store().health().overflowed;
        report.callers_are_exact = !callers.were_forgotten;
        let lists = callers.by_limit(report.limits.len());
        for ((limit, mut callers), needs) in report.limits.iter_mut().zip(lists).zip(&self.needs) {
            limit.callers = callers.len();
            callers.truncate(top);
            (limit.top_callers, limit.lacks) = (callers, needs.missed());
        }
        report
    }
}

impl Totals {
    fn count(&mut self, replayed: &Replayed<'_>, record: &Record, hasher: &CounterHasher) {
        let (verdict, report) = (&replayed.verdict, &mut self.report);
        match &verdict.refused {
            None => report.admitted += 1,
            Some(refused) => {
                report.refused += 1;
                *report.refused_by_cause.entry(refused.cause.name()).or_default() += 1;
            }
        }
        report.newly_refused += u64::from(record.was_admitted == Some(true) && !verdict.admitted);
        report.newly_admitted += u64::from(record.was_admitted == Some(false) && verdict.admitted);
        for result in verdict.results().filter(|result| result.part == Part::Main) {
            report.limits[usize::from(result.limit.id.0)].met += 1;
        }
        for (limit, effect) in Effect::all_of(verdict) {
            let is_queued =
                effect == Effect::Refused && matches!(limit.action, Action::Delay { .. });
            let found = &mut report.limits[usize::from(limit.id.0)];
            found.over += 1;
            *found.effects.entry(if is_queued { "delayed" } else { effect.name() }).or_default() +=
                1;
            self.callers.count(limit, replayed, record, hasher);
        }
    }
}

fn who<'a>(record: &'a Record, rules: &'a Rules) -> Who<'a> {
    let refusal = record.cause.filter(|_| record.was_admitted == Some(false));
    let kind = KeyKind { mode: record.mode, ..KeyKind::default() };
    match (record.caller, &rules.keys, refusal) {
        _ if record.format == Format::Combined => Who::AsSent,
        (_, _, Some(cause)) if is_for_its_key(cause) => Who::TurnedAway(cause),
        // These can come before a key is read, so the request may have had one.
        (
            LoggedCaller::NoKey,
            _,
            Some(Cause::BadRequest | Cause::BodyTooLarge | Cause::BodyTimeout | Cause::Busy),
        ) => Who::Unknown,
        (LoggedCaller::NoKey, ..) => Who::Nobody,
        (LoggedCaller::Key | LoggedCaller::Account(_), None, _) => {
            Who::Unnamed(&record.names, kind)
        }
        (LoggedCaller::Account(end), Some(keys), _) => {
            let (name, id) = record.names.split_at(end);
            keys.account_named(name).map_or(Who::Unknown, |account| {
                let key = keys.keys_of(account).iter().find(|key| &*key.id == id);
                Who::Known(Caller::new(rules, account, key, kind))
            })
        }
        (LoggedCaller::Unknown | LoggedCaller::Key, ..) => Who::Unknown,
    }
}

/// A missing key is not among these, since today's policy may not ask for one.
fn is_for_its_key(cause: Cause) -> bool {
    matches!(
        cause,
        Cause::InvalidKey
            | Cause::ExpiredKey
            | Cause::InactiveAccount
            | Cause::NotApproved
            | Cause::IpNotAllowed
            | Cause::KeyType
            | Cause::Scope
    )
}
