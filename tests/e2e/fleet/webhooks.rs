//! Webhook events that any node may raise, and any may send.

use super::*;
use crate::support::{Message, respond};

/// Large enough for leases. The receiver's URL is in `HOOK`.
fn alerting(redis: &Redis, origin: &Origin) -> Setup {
    let limit = "yearly: { per: account, quota: 2000/year, alert_at: [0.05%, 50%, 80%] }";
    let setup = fleet(&redis.url(), &format!("{STRICT}, leases: true"), limit, origin);
    let webhooks =
        "\nwebhooks: { ops: { url: '${HOOK}', secret: the-signing-secret, timeout: 5s } }";
    let policy = setup.folder.read("policy.yaml") + webhooks;
    setup.file("policy.yaml", policy)
}

#[test]
fn nodes_that_spend_from_leases_send_each_event_once_between_them() {
    let (redis, origin, receiver) = (Redis::start(), Origin::plain(), Origin::plain());
    let setup = alerting(&redis, &origin).env("HOOK", &receiver.url());
    let proxies = [setup.start(), setup.start()];
    assert_eq!(count(&flood(&proxies, 10, 55), 200), 1100);
    let calls: f64 = proxies.iter().map(|proxy| proxy.metric("store_calls_total")).sum();
    assert!(calls < 1100.0, "{calls} calls, so no lease was taken");
    flood(&proxies, 10, 55);
    for proxy in &proxies {
        wait_until("the quota to be spent", || proxy.send(&acme("/")).status() == 402);
    }
    wait_until("the events", || receiver.count() >= 4);
    // A node that joins later remembers none of them, and one that stops sends what it has raised.
    let latecomer = setup.start();
    latecomer.send(&acme("/"));
    proxies.into_iter().chain([latecomer]).for_each(Headgate::stop);

    let summary = |sent: &Message| {
        let event = sent.json();
        format!("{} {}", event["event_type"].as_str().unwrap(), event["data"]["threshold_percent"])
    };
    let mut events: Vec<String> = receiver.seen().iter().map(summary).collect();
    events.sort();
    assert_eq!(events, ["alert 0.05", "alert 50", "alert 80", "exhausted null"]);
    let outbox: Vec<String> = redis.run("KEYS *outbox*");
    assert!(outbox.is_empty(), "a copy still waits in {outbox:?}");
}

#[test]
fn another_node_retries_what_a_killed_one_could_not_deliver() {
    let (redis, origin, mended) = (Redis::start(), Origin::plain(), Origin::plain());
    let down = Origin::answering(|_, to| respond(to, 503, &[], ""));
    let setup = alerting(&redis, &origin);
    let killed = setup.clone().env("HOOK", &down.url()).start();
    killed.send(&acme("/"));
    killed.wait_for_log("it answered 503");
    drop(killed);
    assert!(!redis.run::<Vec<String>>("KEYS *outbox*").is_empty());
    let _successor = setup.env("HOOK", &mended.url()).start();
    wait_until("the event", || mended.count() > 0);
    let (first, again) = (down.last(), mended.last());
    assert_eq!(first.text(), again.text());
    assert_eq!(first.header("x-webhook-signature"), again.header("x-webhook-signature"));
}
