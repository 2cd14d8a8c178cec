use serde_json::{Value, json};

use super::rig::{Model, answered, has_limit_headers, post_json, repeat};
use crate::support::{Ask, get};

fn purchase(reference: &str, card: &str, cart: Value) -> Ask {
    let body = json!({
        "merchantReference": reference,
        "cardToken": card,
        "msisdn": "27820000001",
        "cartItems": cart,
    });
    post_json("/purchase", body).bearer("sample-acme")
}

#[test]
fn fast_polling_is_reported_and_never_refused() {
    let (proxy, _origin) = Model::named("scan-to-pay").start();
    let create = post_json("/code/create", json!({ "merchantReference": "order-1", "amount": 5 }));
    answered(&proxy.send(&create.bearer("sample-acme")), 200);
    let last = repeat(&proxy, &get("/code/queryRef/order-1").bearer("sample-acme"), 200, 200);
    assert_eq!(last.json()["status"], "PENDING");
    assert!(!has_limit_headers(&last));
    assert!(proxy.metric(r#"limit_exceeded_total{effect="shadow",limit="polling"}"#) > 0.0);
}

#[test]
fn velocity_blocks_a_card_and_then_a_phone_number() {
    let (proxy, _origin) = Model::named("scan-to-pay").start();
    let goods = |card| purchase("order-1", card, json!([{ "type": "GOODS", "amount": 9000 }]));
    for (card, refused_card, limit) in [("a", "a", "card_velocity"), ("b", "c", "msisdn_velocity")]
    {
        repeat(&proxy, &goods(card), 10, 200);
        let refusal = proxy.send(&goods(refused_card));
        assert_eq!(answered(&refusal, 400)["status"], "END_TX_RATE_BLOCKED");
        assert!(refusal.text().contains(limit) && !has_limit_headers(&refusal));
    }
}

#[test]
fn a_basket_fails_one_cent_past_the_days_sum_for_its_type() {
    let (proxy, _origin) = Model::named("scan-to-pay").start();
    for (kind, rand) in [("AIRTIME", 1000.0), ("AIRTIME_BUNDLE", 2000.0)] {
        let item = |kind, amount: f64| json!({ "type": kind, "amount": amount });
        let full = json!([item(kind, rand - 0.25), item("GOODS", 50.0), item(kind, 0.25)]);
        assert_eq!(answered(&proxy.send(&purchase(kind, "a", full)), 200)["status"], "END_SUCCESS");
        let refusal = proxy.send(&purchase("more", "a", json!([item(kind, 0.01)])));
        assert_eq!(answered(&refusal, 400)["status"], "LIMIT_FAILED");
        assert!(refusal.text().contains(&format!("R{rand} (daily_")), "{}", refusal.text());
    }
}
