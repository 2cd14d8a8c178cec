//! Webhooks, as their receiver meets them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use base64::Engine;
use ring::hmac;
use serde_json::{Value, json};

use crate::support::{Message, Origin, Setup, get, keys_of, post, respond, wait_until};

const SECRET: &str = "the-signing-secret-of-the-tests";
const MONTHLY: &str = "auth: { keys: keys.yaml }
limits: { yearly: { per: account, quota: 10/year, alert_at: [50%, 80%] } }";

/// `options` are more fields for the webhook, which is named `ops`.
fn hooked(policy: &str, url: &str, options: &str) -> String {
    format!("{policy}\nwebhooks:\n  ops: {{ url: '{url}', secret: {SECRET}, {options} }}")
}

fn setup(policy: &str, origin: &Origin) -> Setup {
    Setup::new(policy).origin(origin).file("keys.yaml", keys_of(&["acme", "bolt"]))
}

/// Waits for so many events, and gives them by type and then threshold.
#[track_caller]
fn events(receiver: &Origin, count: usize) -> Vec<Value> {
    wait_until("the events", || receiver.count() >= count);
    let mut events: Vec<Value> = receiver.seen().iter().map(Message::json).collect();
    events.sort_by_key(|event| {
        format!("{}{}", event["event_type"], event["data"]["threshold_percent"])
    });
    events
}

fn signature(of: &Message) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, SECRET.as_bytes()), of.text().as_bytes())
}

#[test]
fn each_threshold_and_exhaustion_is_signed_and_sent_once_across_a_restart() {
    let (origin, receiver) = (Origin::plain(), Origin::plain());
    let setup =
        setup(&hooked(MONTHLY, &format!("{}/in?from=headgate", receiver.url()), ""), &origin);
    let (proxy, call) = (setup.start(), get("/").bearer("acme-key"));
    proxy.statuses(&call, 6);
    let alert = &events(&receiver, 1)[0];
    let data = &alert["data"];
    assert_eq!((&alert["version"], &alert["event_type"]), (&json!(1), &json!("alert")));
    assert_eq!([&data["threshold_percent"], &data["used"], &data["allowed"]], [50, 5, 10]);
    assert_eq!([&data["account"], &data["limit"]], ["acme", "yearly"]);
    let sent = receiver.last();
    let expected = base64::engine::general_purpose::STANDARD.encode(signature(&sent));
    assert_eq!(
        (sent.target(), sent.header("x-webhook-signature")),
        ("/in?from=headgate", Some(&*expected))
    );
    assert!(!proxy.log().contains(SECRET));
    proxy.stop();

    let proxy = setup.start();
    assert_eq!(proxy.statuses(&call, 6), [200, 200, 200, 200, 402, 402]);
    events(&receiver, 3);
    proxy.stop();
    let kinds: Vec<_> =
        events(&receiver, 3).iter().map(|event| event["event_type"].clone()).collect();
    assert_eq!(kinds, ["alert", "alert", "exhausted"]);
}

#[test]
fn a_reported_cost_that_jumps_past_thresholds_raises_each() {
    let origin = Origin::answering(|_, to| respond(to, 200, &["X-Cost: 9"], "ok"));
    let receiver = Origin::plain();
    let policy = MONTHLY.replace("alert_at", "cost: { response_header: X-Cost }, alert_at");
    let options = "signature: { header: X-UBN-Signature, encoding: hex }";
    let proxy = setup(&hooked(&policy, &receiver.url(), options), &origin).start();
    proxy.send(&get("/").bearer("acme-key"));
    let events = events(&receiver, 2);
    assert_eq!([&events[0], &events[1]].map(|event| &event["data"]["threshold_percent"]), [50, 80]);
    assert_ne!(events[0]["event_id"], events[1]["event_id"]);
    let sent = receiver.last();
    assert_eq!(sent.header("x-ubn-signature"), Some(&*hex::encode(signature(&sent))));
}

#[test]
fn flags_and_bans_name_no_address_key_or_body_value() {
    let (origin, receiver) = (Origin::plain(), Origin::plain());
    let policy = "limits:
  large: { routes: [POST /pay/*], per: $.user, rate: 100/h, cost: { sum: $.amount }, action: flag, score: 90, alert_at: 50% }
  polls: { routes: [GET /poll], per: [ip, key], rate: 1/h, ban: { after: 2/h, for: 1h } }";
    let proxy = setup(&hooked(policy, &receiver.url(), ""), &origin).start();
    let pay = post("/pay/127.0.0.1", r#"{"user":"mallory","amount":987.654}"#).bearer("my-own-key");
    assert_eq!(proxy.send(&pay.header("X-Request-Id", "r-1")).status(), 200);
    assert_eq!(proxy.statuses(&get("/poll").bearer("my-own-key"), 5), [200, 429, 429, 403, 403]);
    events(&receiver, 3);
    proxy.stop();
    let [alert, ban, flag] = &events(&receiver, 3)[..] else { panic!("more than three events") };
    assert_eq!([&alert["data"]["limit"], &ban["data"]["limit"]], ["large", "polls"]);
    assert_eq!((&flag["data"]["score"], &flag["data"]["request_id"]), (&json!(90), &json!("r-1")));
    assert_eq!(flag["data"]["flags"][0]["counter"], alert["data"]["counter"]);
    assert_eq!(flag["data"]["ip"], ban["data"]["ip"]);
    for private in ["127.0.0.1", "my-own-key", "mallory", "987.654"] {
        assert!(!json!([alert, ban, flag]).to_string().contains(private), "{private}");
    }
}

#[test]
fn a_redirect_is_not_followed_and_the_event_outlasts_a_kill_and_a_new_url() {
    let (origin, elsewhere, mended) = (Origin::plain(), Origin::plain(), Origin::plain());
    let location = format!("Location: {}", elsewhere.url());
    let moved = Origin::answering(move |_, to| respond(to, 307, &[&location], ""));
    let setup = setup(&hooked(MONTHLY, "${HOOK}", "timeout: 2s"), &origin);
    let proxy = setup.clone().env("HOOK", &moved.url()).start();
    proxy.statuses(&get("/").bearer("acme-key"), 5);
    proxy.wait_for_log("it answered 307");
    assert!(proxy.metric(r#"webhook_attempts_total{result="failed",webhook="ops"}"#) >= 1.0);
    drop(proxy);
    let _proxy = setup.env("HOOK", &mended.url()).start();
    assert_eq!(events(&mended, 1)[0], moved.last().json());
    assert_eq!(elsewhere.count(), 0);
}

#[test]
fn a_receiver_that_hangs_holds_up_no_request_and_no_other_receiver() {
    let (origin, prompt, is_released) =
        (Origin::plain(), Origin::plain(), Arc::new(AtomicBool::new(false)));
    let released = is_released.clone();
    let slow = Origin::answering(move |_, to| {
        wait_until("the test to end", || released.load(SeqCst));
        respond(to, 200, &[], "")
    });
    let flagging = "limits: { all: { per: ip, rate: 0/s, action: flag } }";
    let proxy = setup(flagging, &origin).start();
    let second = format!("\n  prompt: {{ url: '{}', secret: {SECRET} }}", prompt.url());
    proxy.replace_policy(&(hooked(flagging, &slow.url(), "timeout: 1min") + &second));
    assert_eq!(proxy.statuses(&get("/"), 12), [200; 12]);
    events(&prompt, 12);
    assert_eq!(events(&slow, 4).len(), 4);
    is_released.store(true, SeqCst);
    events(&slow, 12);
}

#[test]
fn https_is_verified_against_the_policys_ca() {
    let origin = Origin::plain();
    let certified = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let receiver = Origin::plain();
    // Another headgate puts TLS in front of the receiver.
    let front = Setup::new("listen: { tls: { cert: cert.pem, key: key.pem } }\nlimits: {}")
        .file("cert.pem", certified.cert.pem())
        .file("key.pem", certified.signing_key.serialize_pem())
        .origin(&receiver)
        .start();
    let url = format!("https://localhost:{}/in", front.address.port());
    let proxy =
        setup(&hooked(MONTHLY, &url, ""), &origin).file("ca.pem", certified.cert.pem()).start();
    proxy.statuses(&get("/").bearer("acme-key"), 5);
    proxy.wait_for_log("certificate");
    assert_eq!(receiver.count(), 0);
    proxy.replace_policy(&hooked(MONTHLY, &url, "ca: ca.pem"));
    proxy.statuses(&get("/").bearer("bolt-key"), 5);
    assert_eq!(events(&receiver, 1)[0]["event_type"], "alert");
}

#[test]
fn a_webhook_that_cannot_be_safe_is_refused_without_showing_its_secret() {
    let mistakes = [
        ("http://hooks.example.com/in", "", "only to loopback"),
        ("https://user:word@example.com", "", "cannot hold a user or password"),
        ("https://example.com:99999", "", "not a URL"),
        ("example.com/in", "", "not a URL"),
        ("https://example.com", "events: [alerts]", "did you mean `alert`"),
        ("https://example.com", "signature: { header: Host }", "HTTP needs this header"),
        ("https://example.com", "signature: standard", "24 bytes or more in base64"),
        ("https://example.com", "signature: standrad", "did you mean `standard`"),
    ];
    for (url, options, advice) in mistakes {
        let folder = Setup::new(&hooked("limits: {}", url, options)).folder;
        let complaint = folder.run(&["check", "policy.yaml"]).failure();
        assert!(complaint.contains(advice) && !complaint.contains(SECRET), "{complaint}");
    }
}

#[test]
fn a_webhook_that_is_renamed_loses_its_series_and_its_waiting_events_are_mentioned() {
    let (origin, receiver) =
        (Origin::plain(), Origin::answering(|_, to| respond(to, 500, &[], "")));
    let policy = hooked(MONTHLY, &receiver.url(), "");
    let proxy = setup(&policy, &origin).start();
    proxy.statuses(&get("/").bearer("acme-key"), 5);
    wait_until("an event to wait", || proxy.metric(r#"webhook_outbox{webhook="ops"}"#) == 1.0);
    proxy.replace_policy(&policy.replace("ops:", "billing:"));
    proxy.wait_for_log("the webhook `ops` is gone from the policy");
    assert!(proxy.log().contains("waiting=1"));
    assert!(!proxy.ask_admin(get("/metrics")).text().contains(r#"webhook="ops""#));
}

#[test]
fn the_standard_webhooks_library_accepts_a_standard_signature() {
    let key = base64::engine::general_purpose::STANDARD.encode([0xfb; 32]);
    for secret in [format!("whsec_{key}"), key] {
        let (origin, receiver) = (Origin::plain(), Origin::plain());
        let policy = hooked(MONTHLY, &receiver.url(), "signature: standard");
        let proxy = setup(&policy.replace(SECRET, &secret), &origin).start();
        proxy.statuses(&get("/").bearer("acme-key"), 5);
        let (event, sent) = (events(&receiver, 1).remove(0), receiver.last());
        let headers: http::HeaderMap = (sent.headers.iter())
            .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
            .collect();
        let verifier = standardwebhooks::Webhook::new(&secret).unwrap();
        verifier.verify(&sent.body, &headers).unwrap();
        assert!(verifier.verify(sent.text().replace("acme", "bolt").as_bytes(), &headers).is_err());
        assert_eq!(sent.header("webhook-id"), event["event_id"].as_str());
        assert_eq!(sent.header("x-webhook-signature"), None);
    }
}
