//! Alerts when an operator changes what a counter allows, or resets it.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{Rig, act, from, on_every_store, run};
use crate::support::{Origin, Setup, wait_until};

on_every_store!(
    each_quota_that_a_counter_has_had_alerts_once,
    a_reset_lets_a_quota_or_a_rate_alert_again,
);

const YEARLY: &str = "limits: { yearly: { per: account, quota: 5/year, alert_at: 80% } }
plans: { pro: { yearly: { quota: 10/year } }, same: { yearly: { quota: 5/year } } }";

fn setup(rig: &Rig, limits: &str, receiver: &Origin) -> Setup {
    let hook = format!("{{ url: '{}', secret: the-signing-secret-of-the-tests }}", receiver.url());
    rig.setup(&format!("{limits}\nwebhooks: {{ ops: {hook} }}"))
}

/// Waits for `count` events, and gives each as its type and what was allowed, sorted.
#[track_caller]
fn received(receiver: &Origin, count: usize) -> Vec<String> {
    wait_until("the events", || receiver.count() >= count);
    let events: Vec<Value> = receiver.seen().iter().map(|sent| sent.json()).collect();
    let ids: BTreeSet<_> = events.iter().map(|event| event["event_id"].to_string()).collect();
    assert_eq!(ids.len(), events.len(), "an id was used twice in {events:?}");
    let summary = |event: &Value| {
        format!("{} {}", event["event_type"].as_str().unwrap(), event["data"]["allowed"])
    };
    let mut summaries: Vec<_> = events.iter().map(summary).collect();
    summaries.sort();
    summaries
}

fn each_quota_that_a_counter_has_had_alerts_once(rig: Rig) {
    let receiver = Origin::plain();
    let (proxy, call) = (setup(&rig, YEARLY, &receiver).start(), from("acme", "/"));
    proxy.statuses(&call, 4);
    run(&proxy, "keys plan acme pro").ok();
    proxy.statuses(&call, 4);
    assert_eq!(received(&receiver, 2), ["alert 10", "alert 5"]);
    run(&proxy, "keys plan acme same").ok();
    assert_eq!(proxy.statuses(&call, 2), [402, 402]);
    act(&proxy, "credit", "account=acme&limit=yearly&amount=20");
    wait_until("80% of 25", || {
        proxy.send(&call);
        receiver.seen().iter().any(|sent| sent.json()["data"]["allowed"] == 25)
    });
    proxy.stop();
    let mut events = received(&receiver, 4);
    events.retain(|event| event != "exhausted 25");
    assert_eq!(events, ["alert 10", "alert 25", "alert 5", "exhausted 5"]);
}

fn a_reset_lets_a_quota_or_a_rate_alert_again(rig: Rig) {
    let limits = "limits:
  yearly: { routes: [/quota], per: account, quota: 5/year, alert_at: 80% }
  daily: { routes: [/rate], per: account, rate: 4/30d, alert_at: 50% }";
    let receiver = Origin::plain();
    let proxy = setup(&rig, limits, &receiver).start();
    for round in 1..=3 {
        proxy.statuses(&from("acme", "/quota"), 5);
        proxy.statuses(&from("acme", "/rate"), 3);
        received(&receiver, 3 * round);
        act(&proxy, "reset", "account=acme&limit=yearly");
        act(&proxy, "reset", "account=acme&limit=daily");
    }
    proxy.stop();
    assert_eq!(
        received(&receiver, 9),
        [["alert 4"; 3], ["alert 5"; 3], ["exhausted 5"; 3]].concat()
    );
}

#[test]
fn a_reset_on_one_node_lets_another_alert_again_once() {
    let (rig, receiver) = (Rig::on_redis(), Origin::plain());
    let setup = setup(&rig, YEARLY, &receiver).env("HEADGATE_THREADS", "1");
    let (first, second) = (setup.start(), setup.start());
    second.statuses(&from("acme", "/"), 4);
    received(&receiver, 1);
    act(&first, "reset", "account=acme&limit=yearly");
    second.statuses(&from("acme", "/"), 4);
    received(&receiver, 2);
    first.send(&from("acme", "/"));
    received(&receiver, 3);
    first.stop();
    second.stop();
    assert_eq!(received(&receiver, 3), ["alert 5", "alert 5", "exhausted 5"]);
}

#[test]
fn a_refund_that_takes_a_counter_back_under_a_threshold_raises_no_second_alert() {
    let (rig, receiver) = (Rig::on("./data"), Origin::plain());
    let setup = setup(&rig, YEARLY, &receiver);
    for _ in 0..2 {
        let proxy = setup.start();
        proxy.statuses(&from("acme", "/"), 2);
        proxy.statuses(&from("acme", "/status/500"), 3);
        proxy.stop();
    }
    assert_eq!(received(&receiver, 1), ["alert 5"]);
}
