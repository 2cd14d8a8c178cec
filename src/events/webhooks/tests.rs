//! Couriers on a manual clock, in front of a receiver on loopback.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use http::StatusCode;
use http_body_util::BodyExt;

use super::courier::MAX_PARCELS;
use super::*;
use crate::http::server;
use crate::policy::{EventKind, Policy};
use crate::source::Source;
use crate::store::{Document, Location, Namespace, StoreSettings};
use crate::time::{Clock, ManualClock, Moment, Span};

const START: Moment = Moment::from_seconds(1_800_000_000);
const SECRET: &str = "the-signing-secret-of-the-tests";

struct Bench {
    clock: ManualClock,
    store: Arc<Store>,
    meters: Meters,
    round: Arc<AtomicU64>,
    receiver: Receiver,
    status: Arc<AtomicU16>,
    /// The second of each arrival, and its body.
    arrivals: Arc<Mutex<Vec<(u64, String)>>>,
}

impl Bench {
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
        let bench = Self {
            clock,
            store: Arc::new(store),
            meters: Meters::of(&Metrics::new().unwrap()),
            round: Arc::default(),
            receiver: Receiver::new(&policy.reporting.webhooks[0], None).unwrap(),
            status: Arc::new(status.into()),
            arrivals: Arc::default(),
        };
        let shared = (bench.clock.clone(), bench.status.clone(), bench.arrivals.clone());
        tokio::spawn(server::serve(listener, move |request| {
            let (clock, status, arrivals) = shared.clone();
            async move {
                let body = request.into_body().collect().await.unwrap().to_bytes();
                let second = (clock.now() - START).seconds_up();
                arrivals.lock().push((second, String::from_utf8(body.into()).unwrap()));
                server::answer(
                    StatusCode::from_u16(status.load(Relaxed)).unwrap(),
                    "text/plain",
                    "",
                )
            }
        }));
        bench
    }

    /// A node that has just started.
    fn courier(&self) -> Courier {
        let mut courier = Courier::new(self.store.clone(), self.meters.clone(), self.round.clone());
        courier.serve(std::slice::from_ref(&self.receiver));
        courier
    }

    /// The couriers start their attempts together, each second.
    async fn pass(&self, seconds: u64, couriers: &mut [Courier]) {
        for _ in 0..seconds {
            for courier in couriers.iter_mut() {
                courier.dispatch().await;
            }
            for courier in couriers.iter_mut() {
                while courier.finish_one().await {}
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

async fn raise(courier: &mut Courier, id: &str, kind: EventKind) {
    let recurs_until = (kind != EventKind::Flag).then_some(START + Span::DAY);
    let mut posting =
        courier.accept(Event::new(id.into(), kind, START, "data".into(), recurs_until));
    courier.post(&mut posting).await.unwrap();
}

#[tokio::test]
async fn the_wait_doubles_up_to_an_hour_until_the_event_is_too_old() {
    let bench = Bench::answering(500, "retry_for: 4h").await;
    let mut couriers = [bench.courier()];
    raise(&mut couriers[0], "a", EventKind::Alert).await;
    bench.pass(5 * 3600, &mut couriers).await;
    let waits: Vec<u64> = bench.seconds().windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert_eq!(waits, [5, 10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600]);
    assert_eq!((bench.outbox().await.len(), bench.meters.dropped.get()), (0, 1));
}

#[tokio::test]
async fn a_restart_keeps_the_backoff_and_the_body() {
    let bench = Bench::answering(503, "").await;
    let mut before = [bench.courier()];
    raise(&mut before[0], "a", EventKind::Alert).await;
    bench.pass(7, &mut before).await;
    let kept = bench.outbox().await;
    assert!(!kept[0].text.contains(SECRET) && !kept[0].text.contains("127.0.0.1"));
    bench.status.store(204, Relaxed);
    let mut after = [bench.courier()];
    raise(&mut after[0], "a", EventKind::Alert).await;
    bench.pass(600, &mut after).await;
    assert_eq!(bench.seconds(), [0, 5, 15]);
    let arrivals = bench.arrivals.lock().clone();
    assert_eq!((&arrivals[0].1, bench.outbox().await.len()), (&arrivals[2].1, 0));
}

#[tokio::test]
async fn a_fleet_makes_each_attempt_once() {
    let bench = Bench::answering(500, "").await;
    let mut fleet = [bench.courier(), bench.courier(), bench.courier()];
    for node in &mut fleet {
        raise(node, "a", EventKind::Alert).await;
    }
    bench.pass(60, &mut fleet).await;
    bench.status.store(200, Relaxed);
    bench.pass(600, &mut fleet).await;
    assert_eq!(bench.seconds(), [0, 5, 15, 35, 75]);
}

#[tokio::test]
async fn another_node_sends_what_a_killed_one_had_posted() {
    let bench = Bench::answering(200, "").await;
    raise(&mut bench.courier(), "a", EventKind::Exhausted).await;
    bench.pass(60, &mut [bench.courier()]).await;
    assert_eq!(bench.seconds(), [10]);
}

#[tokio::test]
async fn a_full_outbox_drops_flags_first_and_has_alerts_raised_again() {
    let bench = Bench::answering(500, "retry_for: 1min").await;
    let mut courier = bench.courier();
    for kind in [EventKind::Flag, EventKind::Alert] {
        for number in 0..MAX_PARCELS {
            raise(&mut courier, &format!("{kind:?}{number}"), kind).await;
        }
    }
    let outbox = bench.outbox().await;
    let alerts = outbox.iter().filter(|parcel| parcel.name.starts_with("Alert")).count();
    assert_eq!((outbox.len(), alerts), (MAX_PARCELS, MAX_PARCELS / 4));
    assert_eq!(bench.meters.dropped.get(), MAX_PARCELS as u64);
    bench.clock.advance(Span::HOUR);
    courier.dispatch().await;
    assert_eq!(bench.round.load(Relaxed), 1);
}

#[tokio::test]
async fn a_stored_parcel_is_sent_and_a_newer_one_is_left_alone() {
    let bench = Bench::answering(200, "").await;
    let fixture = include_str!("../../../tests/fixtures/webhook-parcel-v1.json");
    for (name, version) in [("current", r#"{"version":1"#), ("newer", r#"{"version":2"#)] {
        let text = fixture.replacen(r#"{"version":1"#, version, 1);
        let document = Document { name: name.into(), text, expires: START + Span::DAY };
        bench.store.put(Namespace::WebhookOutbox, document).await.unwrap();
    }
    bench.pass(5, &mut [bench.courier()]).await;
    assert_eq!(*bench.arrivals.lock(), [(2, r#"{"event_id":"a"}"#.to_owned())]);
    assert_eq!(bench.outbox().await[0].name, "newer");
}
