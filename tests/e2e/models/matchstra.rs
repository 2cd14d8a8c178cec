use jiff::Timestamp;
use serde_json::json;

use super::rig::{Model, answered, post_json, repeat, usage};
use crate::support::Ask;

fn screen(key: &str, name: &str) -> Ask {
    post_json("/api/Screening/screen", json!({ "name": name })).header("X-API-Key", key)
}

#[test]
fn starter_counts_down_alerts_stops_at_500_and_goes_on_after_an_upgrade() {
    let model = Model::named("matchstra");
    let (proxy, origin) = model.start();
    let call = screen("sample-starter", "Exposed Sample");
    let remaining =
        |times| repeat(&proxy, &call, times, 200).json()["data"]["remainingRequests"].take();
    assert_eq!(answered(&proxy.send(&screen("sample-starter", "")), 400)["success"], false);
    assert_eq!(answered(&proxy.send(&screen("guess", "A")), 401)["success"], false);
    assert_eq!(remaining(15), 485);
    assert_eq!(remaining(485), 0);

    let renewal: Timestamp = usage(&proxy, "acme")["period_end"].as_str().unwrap().parse().unwrap();
    let seconds_left = || renewal.as_second() - Timestamp::now().as_second();
    let (most, refusal, least) = (seconds_left(), proxy.send(&call), seconds_left());
    assert!((least - 1..=most + 1).contains(&refusal.number("retry-after")));
    assert_eq!(refusal.header("content-type"), Some("application/json"));
    assert_eq!(
        answered(&refusal, 429),
        json!({
            "success": false,
            "message": "Rate limit exceeded",
            "data": null,
            "errors": ["Request quota exhausted for current billing period"],
        })
    );
    let events = origin.events(3);
    assert_eq!([0, 1].map(|index| &events[index]["data"]["threshold_percent"]), [90, 95]);
    assert_eq!(events[2]["event_type"], "exhausted");

    proxy.reloading(|| _ = model.edit("keys", "plan: starter", "plan: professional"));
    assert_eq!(remaining(1), 4499);
}

#[test]
fn professional_owes_25_dollars_for_5250_calls() {
    let (proxy, _origin) = Model::named("matchstra").start();
    repeat(&proxy, &screen("sample-professional", "A"), 5250, 200);
    let bill = usage(&proxy, "bolt");
    assert_eq!([&bill["used"], &bill["overage_units"]], [5250, 250]);
    assert_eq!([&bill["overage_amount"], &bill["currency"]], ["25.00", "USD"]);
}
