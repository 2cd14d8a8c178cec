//! Finds the events in a decided request, and writes their bodies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashSet;
use ring::rand;
use serde_json::{Map, Value, json};
use tokio::sync::mpsc::Sender;

use super::event::{Event, Threshold};
use super::metrics::WebhookMetrics;
use super::resets::ResetTimes;
use crate::events::exchange::Exchange;
use crate::events::pseudonym::Pseudonym;
use crate::events::scrub::Scrubber;
use crate::gate::{CheckResult, CounterHasher, Part, RequestContext, Verdict};
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Action, Cause, Cost, EventKind, Limit, Selector};
use crate::store::{CounterId, SETTLING_GRACE};
use crate::time::{Moment, Period, Span};

/// A worker that has raised more than this forgets them all, and asks the store again. 10 MiB.
const MAX_REMEMBERED: usize = 100_000;
/// A rate has no period, so it alerts once in each window, and at most once in this time.
const SHORTEST_PERIOD: Span = Span::MINUTE;

/// Identifies an event that must be sent once, however many requests detect it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct DedupKey {
    kind: EventKind,
    counter: CounterId,
    /// The share reached, or what was allowed: a quota that is raised can be used up again.
    level: Amount,
    /// A quota that is raised or lowered has new thresholds.
    allowed: Amount,
    last_reset: Option<Moment>,
    until: Moment,
}

/// Raises one worker's events. It compares each counter's level with its thresholds, and does not
/// look for the request that crossed one, so a large cost, a refund or a crash cannot hide one.
pub struct ThresholdDetector {
    hasher: CounterHasher,
    queue: Sender<Event>,
    metrics: WebhookMetrics,
    raised: HashSet<DedupKey>,
    /// Incremented when a full outbox dropped events, so that they are raised again.
    dedup_epoch: Arc<AtomicU64>,
    known_epoch: u64,
    resets: Arc<ResetTimes>,
}

impl ThresholdDetector {
    pub(super) fn new(
        hasher: CounterHasher,
        queue: Sender<Event>,
        metrics: WebhookMetrics,
        dedup_epoch: Arc<AtomicU64>,
        resets: Arc<ResetTimes>,
    ) -> Self {
        Self { hasher, queue, metrics, raised: HashSet::new(), dedup_epoch, known_epoch: 0, resets }
    }

    pub fn inspect(&mut self, exchange: &Exchange<'_, '_>) {
        let verdict = exchange.verdict;
        for result in verdict.results().filter(|result| result.limit.action != Action::Shadow) {
            match (result.part, result.state.retry) {
                (Part::Ban, Retry::At(until)) if result.starts_ban() => {
                    let (kind, counter) = (EventKind::Ban, result.check.counter);
                    let (level, allowed) = (Amount::ZERO, Amount::ZERO);
                    self.raise(
                        DedupKey { kind, counter, level, allowed, last_reset: None, until },
                        exchange,
                        &result,
                    );
                }
                (Part::Main | Part::Element, _)
                    if !result.is_unlimited() && result.limit.cause != Cause::Max =>
                {
                    self.inspect_level(exchange, &result)
                }
                _ => {}
            }
        }
        if verdict.admitted && verdict.flags().next().is_some() && wants(verdict, EventKind::Flag) {
            self.flag(exchange);
        }
    }

    fn inspect_level(&mut self, exchange: &Exchange<'_, '_>, result: &CheckResult<'_>) {
        let (used, allowed) = (result.state.used, result.state.allowed);
        // Past `max_counters` an uncharged check's own counter is not the one that was read.
        let own = result.check.ledger.map(|_| result.check.counter);
        let counter = result.state.receipt.map(|receipt| receipt.counter).or(own);
        let Some(counter) = counter.filter(|_| !used.is_zero() && !allowed.is_zero()) else {
            return;
        };
        let (now, last_reset) = (exchange.verdict.now, self.resets.latest(counter));
        if last_reset.is_some_and(|reset| reset > now) {
            return;
        }
        let until = alert_period(result.check.rule, now).end;
        let dedup_key = |kind, level| DedupKey { kind, counter, level, allowed, last_reset, until };
        for share in result.limit.alert_at.iter() {
            let is_reached = used >= share.of(allowed);
            self.update(dedup_key(EventKind::Alert, share.0), is_reached, exchange, result);
        }
        let nothing_fits =
            used >= allowed || (result.refuses() && matches!(result.limit.cost, Cost::Fixed(_)));
        if result.limit.is_visible() && matches!(result.check.rule, Rule::Quota { .. }) {
            self.update(dedup_key(EventKind::Exhausted, allowed), nothing_fits, exchange, result);
        }
    }

    /// A counter that is back under a threshold may have been reset on another node. The event is
    /// forgotten here, so that the store decides whether the next crossing is a new one.
    fn update(
        &mut self,
        dedup_key: DedupKey,
        is_reached: bool,
        exchange: &Exchange<'_, '_>,
        result: &CheckResult<'_>,
    ) {
        if is_reached {
            self.raise(dedup_key, exchange, result);
        } else if !self.raised.is_empty() {
            self.raised.remove(&dedup_key);
        }
    }

    fn raise(
        &mut self,
        dedup_key: DedupKey,
        exchange: &Exchange<'_, '_>,
        result: &CheckResult<'_>,
    ) {
        let dedup_epoch = self.dedup_epoch.load(Relaxed);
        if std::mem::replace(&mut self.known_epoch, dedup_epoch) != dedup_epoch
            || self.raised.len() >= MAX_REMEMBERED
        {
            self.raised.clear();
        }
        let DedupKey { kind, counter, level, allowed, until, .. } = dedup_key;
        if !wants(exchange.verdict, kind) || self.raised.contains(&dedup_key) {
            return;
        }
        // If there is no room, the counter's next request raises it again.
        let Ok(slot) = self.queue.try_reserve() else { return self.metrics.dropped.inc() };
        let name = format!("{} {counter} {level} {}", json!(kind), until.micros());
        let id = format!("{:032x}", self.hasher.value(Some(&name)).0);
        let data = self.counter_data(dedup_key, exchange, result);
        let threshold = (kind != EventKind::Ban).then_some(Threshold { counter, allowed });
        // A request that is settled after its period has ended can still raise the quota's alert.
        let is_quota = matches!(result.check.rule, Rule::Quota { .. });
        let recurs_until = until + if is_quota { SETTLING_GRACE } else { Span::ZERO };
        let mut event = Event::new(id, kind, exchange.verdict.now, data, Some(recurs_until));
        event.threshold = threshold;
        slot.send(event);
        self.raised.insert(dedup_key);
    }

    fn counter_data(
        &self,
        dedup_key: DedupKey,
        exchange: &Exchange<'_, '_>,
        result: &CheckResult<'_>,
    ) -> Value {
        let (verdict, limit) = (exchange.verdict, result.limit);
        let time = |moment| Value::from(verdict.policy.calendar.rfc3339(moment));
        let mut data = Map::new();
        let mut add = |name: &str, value| data.insert(name.into(), value);
        add("limit", json!(*limit.name));
        add("counter", json!(dedup_key.counter.to_string()));
        if dedup_key.kind == EventKind::Ban {
            add("until", time(dedup_key.until));
        } else {
            if dedup_key.kind == EventKind::Alert {
                add("threshold_percent", number(dedup_key.level));
            }
            // After one request, a sum is a value from that request's body, which is private.
            if !is_sum(&limit.cost) {
                add("used", number(result.state.used));
            }
            add("allowed", number(result.state.allowed));
            let period = alert_period(result.check.rule, verdict.now);
            add("period_start", time(period.start));
            add(
                "period_end",
                if period.end == Moment::NEVER { Value::Null } else { time(period.end) },
            );
        }
        self.add_caller(exchange, Some(limit), &mut data);
        data.into()
    }

    /// Leaves room in the queue for the events that matter to a bill.
    fn flag(&self, exchange: &Exchange<'_, '_>) {
        let has_room = self.queue.capacity() > self.queue.max_capacity() / 4;
        let random = rand::generate::<[u8; 16]>(&rand::SystemRandom::new());
        let (true, Ok(random), Ok(slot)) = (has_room, random, self.queue.try_reserve()) else {
            return self.metrics.dropped.inc();
        };
        let Exchange { request, verdict, status, .. } = *exchange;
        let sent = RequestContext::new(verdict.policy, request);
        let scrubber = Scrubber::new(&self.hasher, exchange, &sent);
        let mut path = String::new();
        scrubber.path(request.path(), &mut path);
        let flag = |limit: &Limit| {
            let counter = verdict
                .results()
                .find(|result| result.limit.id == limit.id)
                .map(|result| result.check.counter);
            let score = if let Action::Flag { score } = limit.action { score } else { None };
            json!({ "limit": *limit.name, "score": score, "counter": counter.map(|id| id.to_string()) })
        };
        let mut data = Map::new();
        let mut add = |name: &str, value| data.insert(name.into(), value);
        add("flags", verdict.flags().map(flag).collect());
        add("score", json!(verdict.score()));
        add("method", json!(request.method.as_str()));
        add("path", json!(path));
        add("status", json!(status.map(|status| status.as_u16())));
        let header = Selector::Header(http::HeaderName::from_static("x-request-id"));
        if let Some(value) = sent.sent_values(&header).first() {
            let mut request_id = String::new();
            scrubber.value(&header, value, &mut request_id);
            add("request_id", json!(request_id));
        }
        self.add_caller(exchange, None, &mut data);
        slot.send(Event::new(
            hex::encode(random.expose()),
            EventKind::Flag,
            verdict.now,
            data.into(),
            None,
        ));
    }

    /// For a limit, adds only what its counter is kept per. The rest would describe only the
    /// request that happened to raise the event.
    fn add_caller(
        &self,
        exchange: &Exchange<'_, '_>,
        limit: Option<&Limit>,
        data: &mut Map<String, Value>,
    ) {
        let caller = exchange.verdict.caller;
        let is_per = |selector| limit.is_none_or(|limit| limit.per.contains(&selector));
        let is_per_caller = limit.is_none_or(|limit| limit.is_per_caller);
        let ip = Pseudonym::of_address(&self.hasher, exchange.request.address);
        let key = exchange.verdict.caller.unnamed_key;
        let names = [
            ("account", is_per_caller, caller.account.map(|account| account.name.to_string())),
            ("plan", is_per_caller, caller.plan.map(|plan| plan.name.to_string())),
            ("key_id", is_per(Selector::Key), caller.key.map(|key| key.id.to_string())),
            (
                "key",
                is_per_caller,
                key.map(|key| Pseudonym::of_value(&self.hasher, key).to_string()),
            ),
            ("ip", is_per(Selector::Ip), Some(ip.to_string())),
        ];
        for (member, applies, name) in names {
            data.extend(name.filter(|_| applies).map(|name| (member.into(), name.into())));
        }
    }
}

fn wants(verdict: &Verdict<'_>, kind: EventKind) -> bool {
    verdict.policy.reporting.webhooks.iter().any(|webhook| webhook.wants(kind))
}

fn is_sum(cost: &Cost) -> bool {
    cost.of_response().is_none() && cost.parts().iter().any(|part| matches!(part, Cost::Sum(_)))
}

/// The time in which a counter raises each of its alerts once.
pub fn alert_period(rule: Rule, now: Moment) -> Period {
    if let Rule::Quota { period, .. } = rule {
        return period;
    }
    let length = rule.window().unwrap_or_default().max(SHORTEST_PERIOD);
    let start = now.align_down(length);
    Period { start, end: start + length }
}

fn number(amount: Amount) -> Value {
    amount.to_string().parse().map_or(Value::Null, Value::Number)
}
