//! Dispatchers on a manual clock, in front of a receiver on loopback.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use http::StatusCode;
use parking_lot::Mutex;

use super::dispatcher::{Dispatcher, MAX_DELIVERIES};
use super::event::Event;
use super::metrics::WebhookMetrics;
use super::receiver::Receiver;
use super::resets::ResetTimes;
use crate::events::metrics::Metrics;
use crate::http::server;
use crate::policy::{EventKind, Policy};
use crate::source::Source;
use crate::store::{Document, Location, Namespace, Store, StoreSettings};
use crate::time::{Clock, ManualClock, Moment, Span};

const START: Moment = Moment::from_seconds(1_800_000_000);
const SECRET: &str = "the-signing-secret-of-the-tests";

struct Rig {
    clock: ManualClock,
    store: Arc<Store>,
    metrics: WebhookMetrics,
    dedup_epoch: Arc<AtomicU64>,
    receiver: Receiver,
    status: Arc<AtomicU16>,
    retry_after: Arc<Mutex<Option<&'static str>>>,
    /// The second of each arrival, and its body.
    arrivals: Arc<Mutex<Vec<(u64, String)>>>,
}

impl Rig {
    async fn answering(status: u16, options: &str) -> Self {
        let clock = ManualClock::starting_at(START);
        let settings = StoreSettings::at(Location::Memory);
        let store = Store::open(&settings, None, Clock::Manual(clock.clone())).unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let text = format!(
            "version: 1\nlimits: {{}}\nwebhooks:\n  ops: {{ url: '{url}', secret: {SECRET}, {options} }}"
        );
        let policy = Policy::parse(&Source::new("policy.yaml", &text)).unwrap();
        let rig = Self {
            clock,
            store: Arc::new(store),
            metrics: WebhookMetrics::of(&Metrics::new().unwrap()),
            dedup_epoch: Arc::default(),
            receiver: Receiver::new(&policy.reporting.webhooks[0], None).unwrap(),
            status: Arc::new(status.into()),
            retry_after: Arc::default(),
            arrivals: Arc::default(),
        };
        let shared = (rig.clock.clone(), rig.status.clone(), rig.arrivals.clone());
        let retry_after = rig.retry_after.clone();
        let receive = async move |body: String| {
            let (clock, status, arrivals) = shared;
            arrivals.lock().push(((clock.now() - START).seconds_up(), body));
            let header = retry_after.lock().map(|value| [("retry-after", value)]);
            (StatusCode::from_u16(status.load(Relaxed)).unwrap(), header, ())
        };
        tokio::spawn(server::serve(listener, axum::Router::new().fallback(receive)));
        rig
    }

    /// A node that has just started.
    fn dispatcher(&self) -> Dispatcher {
        let mut dispatcher = Dispatcher::new(
            self.store.clone(),
            self.metrics.clone(),
            self.dedup_epoch.clone(),
            Arc::new(ResetTimes::new(self.store.clone())),
        );
        dispatcher.set_receivers(std::slice::from_ref(&self.receiver));
        dispatcher
    }

    /// The dispatchers start their attempts together, each second.
    async fn pass(&self, seconds: u64, dispatchers: &mut [Dispatcher]) {
        for _ in 0..seconds {
            for dispatcher in dispatchers.iter_mut() {
                dispatcher.dispatch().await;
            }
            for dispatcher in dispatchers.iter_mut() {
                while dispatcher.finish_one().await {}
            }
            self.clock.advance(Span::SECOND);
        }
    }

    fn seconds(&self) -> Vec<u64> {
        self.arrivals.lock().iter().map(|(second, _)| *second).collect()
    }

    async fn outbox(&self) -> Vec<Document> {
        self.store.list(Namespace::WebhookOutbox).await.unwrap()
    }
}

async fn raise(dispatcher: &mut Dispatcher, id: &str, kind: EventKind) {
    let recurs_until = (kind != EventKind::Flag).then_some(START + Span::DAY);
    let mut pending =
        dispatcher.accept(Event::new(id.into(), kind, START, "data".into(), recurs_until));
    dispatcher.enqueue(&mut pending).await.unwrap();
}

#[tokio::test]
async fn the_wait_doubles_up_to_an_hour_until_the_event_is_too_old() {
    let rig = Rig::answering(500, "retry_for: 4h").await;
    let mut dispatchers = [rig.dispatcher()];
    raise(&mut dispatchers[0], "a", EventKind::Alert).await;
    rig.pass(5 * 3600, &mut dispatchers).await;
    let waits: Vec<u64> = rig.seconds().windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(waits, [5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600]);
    assert_eq!((rig.outbox().await.len(), rig.metrics.dropped.get()), (0, 1));
}

#[tokio::test]
async fn a_restart_keeps_the_backoff_and_the_body() {
    let rig = Rig::answering(503, "").await;
    let mut before = [rig.dispatcher()];
    raise(&mut before[0], "a", EventKind::Alert).await;
    rig.pass(7, &mut before).await;
    let kept = rig.outbox().await;
    assert!(!kept[0].text.contains(SECRET) && !kept[0].text.contains("127.0.0.1"));
    rig.status.store(204, Relaxed);
    let mut after = [rig.dispatcher()];
    raise(&mut after[0], "a", EventKind::Alert).await;
    rig.pass(600, &mut after).await;
    assert_eq!(rig.seconds(), [0, 5, 15]);
    let arrivals = rig.arrivals.lock().clone();
    assert_eq!((&arrivals[0].1, rig.outbox().await.len()), (&arrivals[2].1, 0));
}

#[tokio::test]
async fn a_fleet_makes_each_attempt_once() {
    let rig = Rig::answering(500, "").await;
    let mut fleet = [rig.dispatcher(), rig.dispatcher(), rig.dispatcher()];
    for node in &mut fleet {
        raise(node, "a", EventKind::Alert).await;
    }
    rig.pass(60, &mut fleet).await;
    rig.status.store(200, Relaxed);
    rig.pass(600, &mut fleet).await;
    assert_eq!(rig.seconds(), [0, 5, 15, 35, 75]);
}

#[tokio::test]
async fn another_node_sends_what_a_killed_one_had_enqueued() {
    let rig = Rig::answering(200, "").await;
    raise(&mut rig.dispatcher(), "a", EventKind::Exhausted).await;
    rig.pass(60, &mut [rig.dispatcher()]).await;
    assert_eq!(rig.seconds(), [10]);
}

#[tokio::test]
async fn a_full_outbox_drops_flags_first_and_has_alerts_raised_again() {
    let rig = Rig::answering(500, "retry_for: 1min").await;
    let mut dispatcher = rig.dispatcher();
    for kind in [EventKind::Flag, EventKind::Alert] {
        for number in 0..MAX_DELIVERIES {
            raise(&mut dispatcher, &format!("{kind:?}{number}"), kind).await;
        }
    }
    let outbox = rig.outbox().await;
    let alerts = outbox.iter().filter(|delivery| delivery.name.starts_with("Alert")).count();
    assert_eq!((outbox.len(), alerts), (MAX_DELIVERIES, MAX_DELIVERIES / 4));
    assert_eq!(rig.metrics.dropped.get(), MAX_DELIVERIES as u64);
    let epoch = rig.dedup_epoch.load(Relaxed);
    rig.clock.advance(Span::HOUR);
    dispatcher.dispatch().await;
    assert_eq!(rig.dedup_epoch.load(Relaxed), epoch + 1);
}

#[tokio::test]
async fn a_stored_delivery_is_sent_and_a_newer_one_is_left_alone() {
    let rig = Rig::answering(200, "").await;
    let fixture = include_str!("../../../tests/fixtures/webhook-parcel-v1.json");
    for (name, version) in [("current", r#"{"version":1"#), ("newer", r#"{"version":2"#)] {
        let text = fixture.replacen(r#"{"version":1"#, version, 1);
        let document = Document { name: name.into(), text, expires: START + Span::DAY };
        rig.store.put(Namespace::WebhookOutbox, document).await.unwrap();
    }
    rig.pass(5, &mut [rig.dispatcher()]).await;
    assert_eq!(*rig.arrivals.lock(), [(2, r#"{"event_id":"a"}"#.to_owned())]);
    assert_eq!(rig.outbox().await[0].name, "newer");
}

#[tokio::test]
async fn retry_after_delays_the_event_and_pauses_the_receiver() {
    // The rig's clock starts at 08:00:00.
    for (asked, second) in [("90", 90), ("Fri, 15 Jan 2027 08:02:00 GMT", 120)] {
        let rig = Rig::answering(429, "").await;
        *rig.retry_after.lock() = Some(asked);
        let mut node = [rig.dispatcher()];
        raise(&mut node[0], "a", EventKind::Alert).await;
        rig.pass(1, &mut node).await;
        rig.status.store(200, Relaxed);
        raise(&mut node[0], "b", EventKind::Alert).await;
        rig.pass(300, &mut node).await;
        assert_eq!(rig.seconds(), [0, second, second], "{asked}");
    }
}

#[tokio::test]
async fn a_short_or_unreadable_retry_after_leaves_the_backoff_as_it_is() {
    for asked in ["0", "1", "-3", "soon", "Thu, 01 Jan 1970 00:00:00 GMT"] {
        let rig = Rig::answering(503, "").await;
        *rig.retry_after.lock() = Some(asked);
        let mut node = [rig.dispatcher()];
        raise(&mut node[0], "a", EventKind::Alert).await;
        rig.pass(20, &mut node).await;
        assert_eq!(rig.seconds(), [0, 5, 15], "{asked}");
    }
}

#[tokio::test]
async fn an_event_is_given_up_after_a_410_or_a_wait_that_outlasts_it() {
    for (status, asked) in [(410, None), (429, Some("4000000000"))] {
        let rig = Rig::answering(status, "").await;
        *rig.retry_after.lock() = asked;
        let mut node = [rig.dispatcher()];
        raise(&mut node[0], "a", EventKind::Alert).await;
        rig.pass(60, &mut node).await;
        assert_eq!((rig.seconds(), rig.metrics.dropped.get()), (vec![0], 1));
        assert_eq!(rig.outbox().await, []);
    }
}
