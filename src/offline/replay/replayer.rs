//! Puts records through the gate, at their logged times, and totals the results.

use std::sync::Arc;

use super::callers::TopCallers;
use super::record::{Forwarding, LogKind, LoggedCaller, Record};
use super::report::{LimitReport, Report};
use super::required_fields::RequiredFields;
use crate::auth::{Account, Identity, Key};
use crate::gate::{
    CallerSource, CounterHasher, Decision, Effect, Gate, Request, RequestContext, Rules, Session,
    Verdict,
};
use crate::http::{Length, ResponseHead};
use crate::policy::{Action, Cause, KeyKind, Limit};
use crate::time::{ManualClock, Moment, Span};

const REPORT_VERSION: u64 = 1;
/// A sweep visits every counter, so there is one only after this many requests and a minute.
const REQUESTS_BETWEEN_SWEEPS: u64 = 1 << 18;

/// Decides one log's records, in order of time.
pub struct Replayer<'r> {
    rules: &'r Rules,
    gate: &'r Gate,
    clock: ManualClock,
    swept: Moment,
    needs: Vec<RequiredFields<'r>>,
    response: ResponseHead,
    totals: Totals,
}

struct Totals {
    report: Report,
    callers: TopCallers,
}

impl<'r> Replayer<'r> {
    /// `clock` is that of the gate's store.
    pub fn new(rules: &'r Rules, gate: &'r Gate, clock: ManualClock) -> Self {
        let policy = &rules.policy;
        let blank = |limit: &Limit| LimitReport {
            name: limit.name.to_string(),
            terms: limit.terms.to_string(),
            ..LimitReport::default()
        };
        let limits = policy.limits.iter().map(blank).collect();
        let report = Report { version: REPORT_VERSION, limits, ..Report::default() };

        Self {
            rules,
            gate,
            clock,
            swept: Moment::EPOCH,
            needs: policy.limits.iter().map(|limit| RequiredFields::of(limit, rules)).collect(),
            response: ResponseHead::default(),
            totals: Totals { report, callers: TopCallers::default() },
        }
    }

    pub async fn replay(&mut self, record: &Record) {
        self.move_clock(record.time);
        let Record { method, target, headers, .. } = record;
        let request = Request { method, target, headers, address: record.address.synthetic_ip() };
        let policy = &self.rules.policy;
        let mut context = RequestContext::new(policy, request);
        let caller = logged_caller(record, self.rules, &context);
        let knows_caller = caller.is_some();
        let given = context.give();
        given.caller = caller.unwrap_or_else(|| CallerSource::Accepted(Identity::default()));
        given.skips_queues = true;
        for id in context.candidates(policy) {
            let index = usize::from(id.0);
            if !self.needs[index].are_in(record, &mut context, knows_caller) {
                context.give().omitted.push(id);
                self.totals.report.limits[index].not_judged +=
                    u64::from(!context.asks_for_allowance(policy));
            }
        }
        let mut session = Session::new(self.gate, self.rules, None);
        let decision =
            session.check(&mut context, &mut record.body.clone().unwrap_or_default()).await;
        self.totals.count(decision.verdict(), &context, record, self.gate.hasher());
        let Decision::Forward(mut permit) = decision else { return };
        match record.forwarding() {
            Forwarding::Answered(status) => {
                self.response.status = status;
                self.response.fields.clear();
                drop(permit.on_response(&mut self.response, Length::None).await);
            }
            Forwarding::Failed(failure) => drop(permit.on_failure(failure).await),
            Forwarding::Abandoned => drop(permit),
            Forwarding::Unknown => permit.on_sent(),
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

    /// The report lists the `top` callers of each limit.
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
    fn count(
        &mut self,
        verdict: &Verdict<'_>,
        context: &RequestContext<'_>,
        record: &Record,
        hasher: &CounterHasher,
    ) {
        let report = &mut self.report;
        match &verdict.refused {
            None => report.admitted += 1,
            Some(refused) => {
                report.refused += 1;
                *report.refused_by_cause.entry(refused.cause.name()).or_default() += 1;
            }
        }
        report.newly_refused += u64::from(record.was_admitted == Some(true) && !verdict.admitted);
        report.newly_admitted += u64::from(record.was_admitted == Some(false) && verdict.admitted);
        for (limit, _) in verdict.costs() {
            report.limits[usize::from(limit.id.0)].met += 1;
        }
        for (limit, effect) in verdict.effects() {
            let is_queued =
                effect == Effect::Refused && matches!(limit.action, Action::Delay { .. });
            let found = &mut report.limits[usize::from(limit.id.0)];
            found.over += 1;
            *found.effects.entry(if is_queued { "delayed" } else { effect.name() }).or_default() +=
                1;
            self.callers.count(limit, context, &verdict.caller, record, hasher);
        }
    }
}

/// `None` if the record does not say who called.
fn logged_caller(
    record: &Record,
    rules: &Rules,
    context: &RequestContext<'_>,
) -> Option<CallerSource> {
    if record.format != LogKind::Headgate {
        // Such a log has a key only if that was in the query or in a header that it keeps.
        return (!matches!(context.key(&rules.policy), Ok(None))).then_some(CallerSource::Request);
    }
    let kind = KeyKind { mode: record.mode, ..KeyKind::default() };
    let identity = match record.caller {
        LoggedCaller::Key | LoggedCaller::Account(_)
            if !rules.policy.auth.has_accounts() && rules.keys.is_none() =>
        {
            Some(Identity::unnamed(record.names.clone(), kind))
        }
        LoggedCaller::Account(end) => {
            let (name, id) = record.names.split_at(end);
            account_identity(name, id, &record.plan, rules)
                .map(|identity| Identity { kind, ..identity })
        }
        _ => None,
    };
    match (
        record.key_cause.or(record.cause).filter(|_| record.was_admitted == Some(false)),
        record.caller,
    ) {
        (Some(cause), _) if is_for_its_key(cause) => {
            Some(CallerSource::Rejected(identity.unwrap_or_default(), cause))
        }
        // These can come before a key is read, so the request may have had one.
        (
            Some(Cause::BadRequest | Cause::BodyTooLarge | Cause::BodyTimeout | Cause::Busy),
            LoggedCaller::NoKey,
        ) => None,
        (_, LoggedCaller::NoKey) => Some(CallerSource::NoKey),
        _ => identity.map(CallerSource::Accepted),
    }
}

/// An account of the keys file has today's plan. One from the store or from a token is not known
/// here, so it has the plan that was logged.
fn account_identity(name: &str, key_id: &str, plan: &str, rules: &Rules) -> Option<Identity> {
    let listed = rules.keys.as_ref().and_then(|keys| Some((keys, keys.shared_account(name)?)));
    let (account, key) = match listed {
        Some((keys, account)) => {
            (account.clone(), keys.keys_of(account).iter().find(|key| &*key.id == key_id).cloned())
        }
        None => {
            let plan = rules.policy.plans.iter().position(|known| &*known.name == plan);
            (Arc::new(Account::unlisted(name.into(), plan)), None)
        }
    };
    let auth = &rules.policy.auth;
    let may_be_unlisted = auth.stores_accounts() || auth.jwt.is_some();
    let unlisted =
        || may_be_unlisted.then(|| Arc::new(Key::unlisted(key_id.into(), account.clone())));
    let key = key.or_else(unlisted);
    (listed.is_some() || may_be_unlisted).then(|| Identity {
        given_account: Some(account),
        key,
        ..Identity::default()
    })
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
