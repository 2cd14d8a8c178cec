use serde_json::{Value, json};

use super::rig::{Model, answered, has_limit_headers, post_json, repeat};
use crate::support::{Ask, Headgate, get};

const LIVE: &str = "jo_live_sample_acme";
const TEST: &str = "jo_test_sample_acme";

/// A new merchant's id, and the cookie that it signs in with.
fn onboarded(proxy: &Headgate) -> (Value, String) {
    let merchant = proxy.send(&post_json("/api/v1/merchants", json!({})).bearer(LIVE));
    let id = answered(&merchant, 201)["merchant_id"].take();
    let session = proxy.send(&post_json("/merchant/onboarding", json!({ "merchant_id": id })));
    let token = answered(&session, 200)["merchant_session"].take();
    (id, format!("merchant_session={}", token.as_str().unwrap()))
}

#[test]
fn each_partner_route_has_its_own_counter_and_no_headers() {
    let (proxy, _origin) = Model::named("jopay").start();
    let (merchant, _) = onboarded(&proxy);
    let create =
        post_json("/api/v1/requests/create", json!({ "merchant_id": merchant, "amount": 5 }));
    let request = answered(&proxy.send(&create.clone().bearer(LIVE)), 201)["request_id"].take();
    let request = format!("/api/v1/requests/{}", request.as_str().unwrap());
    for (ask, left, status) in [
        (create, 59, 201),
        (get(&request), 60, 200),
        (get("/api/v1/requests?limit=1"), 60, 200),
        (post_json(&format!("{request}/cancel"), json!({})), 60, 200),
        (post_json("/api/v1/merchants", json!({ "country": "NL" })), 29, 201),
        (get("/api/v1/merchants?limit=1"), 60, 200),
        (get(&format!("/api/v1/merchants/{}", merchant.as_str().unwrap())), 60, 200),
    ] {
        let ask = ask.bearer(LIVE);
        let (last, refusal) = (repeat(&proxy, &ask, left, status), proxy.send(&ask));
        assert_eq!(answered(&refusal, 429), json!({ "ok": false, "error": "rate_limited" }));
        assert_eq!(refusal.header("content-type"), Some("application/json"));
        assert!(!has_limit_headers(&last) && !has_limit_headers(&refusal));
    }
    let in_test_mode = proxy.send(&get("/api/v1/merchants").bearer(TEST));
    assert_eq!(answered(&in_test_mode, 200)["merchants"], json!([]));
}

#[test]
fn a_key_must_be_current_and_have_the_scope_and_the_mode() {
    let (proxy, _origin) = Model::named("jopay").start();
    let list = || get("/api/v1/requests");
    for ask in [list(), list().bearer("jo_live_guess"), list().bearer("jo_live_sample_revoked")] {
        assert_eq!(
            answered(&proxy.send(&ask), 401),
            json!({ "ok": false, "error": "unauthorized" })
        );
    }
    for (method, path, key, scope) in [
        ("POST", "/api/v1/requests/create", "jo_live_sample_read_only", "requests:write"),
        ("POST", "/api/v1/merchants", "jo_live_sample_read_only", "merchants:write"),
        ("GET", "/api/v1/requests", "jo_live_sample_write_only", "requests:read"),
        ("GET", "/api/v1/merchants", "jo_live_sample_write_only", "merchants:read"),
    ] {
        assert_eq!(
            answered(&proxy.send(&Ask::new(method, path).bearer(key)), 403),
            json!({ "ok": false, "error": "insufficient_scope", "required_scope": scope })
        );
    }
    let payment = json!({ "merchant_id": onboarded(&proxy).0, "amount": 5 });
    let create =
        |key| proxy.send(&post_json("/api/v1/requests/create", payment.clone()).bearer(key));
    assert_eq!(answered(&create(TEST), 400)["error"], "merchant_mode_mismatch");
    assert_eq!(answered(&create("jo_live_sample_bolt"), 404)["error"], "not_found");
}

#[test]
fn the_platform_limits_an_address_a_merchant_and_a_partner_with_its_own_body() {
    let (proxy, _origin) = Model::named("jopay").behind_a_balancer().start();
    let report = |from| {
        post_json("/api/fraud-reports", json!({ "reason": "x" })).header("X-Forwarded-For", from)
    };
    let invite = || {
        post_json("/api/merchant/invites", json!({ "email": "a@example.com" }))
            .header("Cookie", onboarded(&proxy).1)
    };
    let refresh = |key| post_json("/api/portal/fx/refresh", json!({})).bearer(key);
    for (ask, allowed, status, neighbour) in [
        (report("192.0.2.1"), 3, 202, report("192.0.2.2")),
        (invite(), 5, 202, invite()),
        (refresh(LIVE), 1, 200, refresh("jo_live_sample_bolt")),
    ] {
        repeat(&proxy, &ask, allowed, status);
        assert_eq!(
            answered(&proxy.send(&ask), 429),
            json!({ "error": "rate_limited", "message": "Too many requests. Please try again later." })
        );
        assert_eq!(proxy.send(&neighbour).status(), status);
    }
}
