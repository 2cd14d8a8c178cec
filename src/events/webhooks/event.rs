//! Finds the events in a decided request, and writes their bodies.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashSet;
use ring::rand;
use serde_json::{Map, Value, json};
use tokio::sync::mpsc::Sender;

use super::Meters;
use crate::events::scrub::Scrubber;
use crate::events::{Exchange, Pseudonym};
use crate::gate::{CheckResult, CounterHasher, Part, Sent, Verdict};
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Action, Cost, EventKind, Limit, Selector};
use crate::store::CounterId;
use crate::time::{Moment, Period, Span};

const VERSION: u64 = 1;
/// A worker that has raised more than this forgets them all, and asks the store again. 6 MiB.
const MAX_REMEMBERED: usize = 100_000;
/// Rates have no periods, so their alerts go by the clock: once in each window, or in each of these.
const SHORTEST_PERIOD: Span = Span::MINUTE;

#[derive(Clone, Debug)]
pub struct Event {
    pub id: String,
    pub kind: EventKind,
    pub body: String,
    /// Until when other requests, on any node, may raise the same event.
    pub recurs_until: Option<Moment>,
}

/// Something that happens to a counter once, however many requests see that it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Occasion {
    kind: EventKind,
    counter: CounterId,
    /// The share reached, or what was allowed: a quota that is raised can be used up again.
    level: Amount,
    until: Moment,
}

/// One worker's lookout. It goes by where a counter stands and not by the request that took it
/// there, so no jump, refund or crash can make it miss a threshold.
pub struct Lookout {
    hasher: CounterHasher,
    queue: Sender<Event>,
    meters: Meters,
    raised: HashSet<Occasion>,
    /// Goes up when events were dropped for want of room and should be raised again.
    round: Arc<AtomicU64>,
    known_round: u64,
}

impl Lookout {
    pub(super) fn new(
        hasher: CounterHasher,
        queue: Sender<Event>,
        meters: Meters,
        round: Arc<AtomicU64>,
    ) -> Self {
        Self { hasher, queue, meters, raised: HashSet::new(), round, known_round: 0 }
    }

    pub fn look(&mut self, exchange: &Exchange<'_, '_>) {
        let verdict = exchange.verdict;
        for result in verdict.results().filter(|result| result.limit.action != Action::Shadow) {
            match (result.part, result.state.retry) {
                (Part::Ban, Retry::At(until)) if result.starts_ban() => {
                    let (kind, counter) = (EventKind::Ban, result.check.counter);
                    self.raise(
                        Occasion { kind, counter, level: Amount::ZERO, until },
                        exchange,
                        &result,
                    );
                }
                (Part::Main, _) if !result.is_unlimited() => self.look_at_level(exchange, &result),
                _ => {}
            }
        }
        if verdict.admitted && verdict.flags().next().is_some() && wants(verdict, EventKind::Flag) {
            self.flag(exchange);
        }
    }

    fn look_at_level(&mut self, exchange: &Exchange<'_, '_>, result: &CheckResult<'_>) {
        let (used, allowed) = (result.state.used, result.state.allowed);
        // Past `max_counters` an uncharged check's own counter is not the one that was read.
        let own = result.check.ledger.map(|_| result.check.counter);
        let counter = result.state.receipt.map(|receipt| receipt.counter).or(own);
        let Some(counter) = counter.filter(|_| !used.is_zero() && !allowed.is_zero()) else {
            return;
        };
        let occasion = |kind, level| Occasion {
            kind,
            counter,
            level,
            until: period(result, exchange.verdict.now).end,
        };
        for share in result.limit.alert_at.iter().filter(|share| used >= share.of(allowed)) {
            self.raise(occasion(EventKind::Alert, share.0), exchange, result);
        }
        let nothing_fits =
            used >= allowed || (result.refuses() && matches!(result.limit.cost, Cost::Fixed(_)));
        if nothing_fits
            && result.limit.is_visible()
            && matches!(result.check.rule, Rule::Quota { .. })
        {
            self.raise(occasion(EventKind::Exhausted, allowed), exchange, result);
        }
    }

    fn raise(&mut self, occasion: Occasion, exchange: &Exchange<'_, '_>, result: &CheckResult<'_>) {
        let round = self.round.load(Relaxed);
        if std::mem::replace(&mut self.known_round, round) != round
            || self.raised.len() >= MAX_REMEMBERED
        {
            self.raised.clear();
        }
        let Occasion { kind, counter, level, until } = occasion;
        if !wants(exchange.verdict, kind) || self.raised.contains(&occasion) {
            return;
        }
        // If there is no room, the counter's next request raises it again.
        let Ok(place) = self.queue.try_reserve() else { return self.meters.dropped.inc() };
        let name = format!("{} {counter} {level} {}", json!(kind), until.micros());
        let id = format!("{:032x}", self.hasher.value(Some(&name)).0);
        let data = self.counter_data(occasion, exchange, result);
        place.send(Event::new(id, kind, exchange.verdict.now, data, Some(until)));
        self.raised.insert(occasion);
    }

    fn counter_data(
        &self,
        occasion: Occasion,
        exchange: &Exchange<'_, '_>,
        result: &CheckResult<'_>,
    ) -> Value {
        let (verdict, limit) = (exchange.verdict, result.limit);
        let time = |moment| Value::from(verdict.policy.calendar.rfc3339(moment));
        let mut data = Map::new();
        let mut add = |name: &str, value| data.insert(name.into(), value);
        add("limit", json!(*limit.name));
        add("counter", json!(occasion.counter.to_string()));
        if occasion.kind == EventKind::Ban {
            add("until", time(occasion.until));
        } else {
            if occasion.kind == EventKind::Alert {
                add("threshold_percent", number(occasion.level));
            }
            // After one request, a sum is that request's own value.
            if !is_sum(&limit.cost) {
                add("used", number(result.state.used));
            }
            add("allowed", number(result.state.allowed));
            let period = period(result, verdict.now);
            add("period_start", time(period.start));
            add("period_end", time(period.end));
        }
        self.add_caller(exchange, Some(limit), &mut data);
        data.into()
    }

    /// Leaves room in the queue for the events that matter to a bill.
    fn flag(&self, exchange: &Exchange<'_, '_>) {
        let has_room = self.queue.capacity() > self.queue.max_capacity() / 4;
        let random = rand::generate::<[u8; 16]>(&rand::SystemRandom::new());
        let (true, Ok(random), Ok(place)) = (has_room, random, self.queue.try_reserve()) else {
            return self.meters.dropped.inc();
        };
        let Exchange { request, verdict, status, .. } = *exchange;
        let sent = Sent::new(verdict.policy, request);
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
        if let Some(value) = sent.values(&header).first() {
            let mut request_id = String::new();
            scrubber.value(&header, value, &mut request_id);
            add("request_id", json!(request_id));
        }
        self.add_caller(exchange, None, &mut data);
        place.send(Event::new(
            hex::encode(random.expose()),
            EventKind::Flag,
            verdict.now,
            data.into(),
            None,
        ));
    }

    /// For a limit, only what its counter goes by: the rest is just whose request came last.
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
        let key = exchange.verdict.unnamed_key.as_deref();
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

impl Event {
    pub(super) fn new(
        id: String,
        kind: EventKind,
        now: Moment,
        data: Value,
        recurs_until: Option<Moment>,
    ) -> Self {
        let body = json!({
            "version": VERSION,
            "event_id": id,
            "event_type": kind,
            "created_at": format!("{:.3}", now.timestamp()),
            "data": data,
        });
        Self { id, kind, body: body.to_string(), recurs_until }
    }
}

fn wants(verdict: &Verdict<'_>, kind: EventKind) -> bool {
    verdict.policy.reporting.webhooks.iter().any(|webhook| webhook.wants(kind))
}

fn is_sum(cost: &Cost) -> bool {
    match cost {
        Cost::ByRoute(costs) => costs.values().any(is_sum),
        cost => matches!(cost, Cost::Sum(_)),
    }
}

fn period(result: &CheckResult<'_>, now: Moment) -> Period {
    if let Rule::Quota { period, .. } = result.check.rule {
        return period;
    }
    let length = result.check.rule.window().unwrap_or_default().max(SHORTEST_PERIOD);
    let start = now.align_down(length);
    Period { start, end: start + length }
}

fn number(amount: Amount) -> Value {
    amount.to_string().parse().map_or(Value::Null, Value::Number)
}
