use serde_json::{Value, json};

use super::rig::{Model, answered, has_limit_headers, post_json, repeat};
use crate::support::{Ask, Headgate, get};

const SECRET: &str = "vp_sk_live_sample_acme";

fn create(key: &str) -> Ask {
    post_json("/v1/sessions", json!({ "amount": 1499, "currency": "USD" })).bearer(key)
}

#[track_caller]
fn too_many(proxy: &Headgate, ask: &Ask, limit: i64) -> Value {
    let refusal = proxy.send(ask);
    let body = answered(&refusal, 429);
    assert_eq!(
        [refusal.number("x-ratelimit-limit"), refusal.number("x-ratelimit-remaining")],
        [limit, 0]
    );
    assert!(refusal.header("x-ratelimit-reset").is_some());
    assert!((1..=60).contains(&refusal.number("retry-after")));
    body
}

#[test]
fn creating_is_limited_by_address_and_by_key_with_different_codes() {
    let (proxy, _origin) = Model::named("vonpay").behind_a_balancer().start();
    let from = |host: u8| create(SECRET).header("X-Forwarded-For", format!("192.0.2.{host}"));
    let body = |code| {
        json!({
            "error": "Too many session creation requests",
            "code": code,
            "fix": "Too many requests — wait and retry (see Retry-After header)",
            "docs": "https://docs.vonpay.com/reference/api#rate-limits",
        })
    };
    for host in 1..=3 {
        assert!(!has_limit_headers(&repeat(&proxy, &from(host), 10, 201)));
        assert_eq!(too_many(&proxy, &from(host), 10), body("rate_limit_exceeded"));
    }
    assert_eq!(too_many(&proxy, &from(4), 30), body("rate_limit_exceeded_per_key"));
}

#[test]
fn the_routes_of_a_bucket_share_it_and_shallow_health_is_free() {
    let (proxy, _origin) = Model::named("vonpay").start();
    let id = answered(&proxy.send(&create(SECRET)), 201)["id"].take();
    let id = id.as_str().unwrap();
    let step = |path| post_json(path, json!({ "session": id }));
    for (ask, limit, sibling) in [
        (get(&format!("/v1/sessions/{id}")).bearer(SECRET), 30, get("/api/checkout/session")),
        (step("/api/checkout/init"), 20, step("/api/checkout/complete")),
        (step("/api/webhooks/cards"), 100, step("/api/webhooks/wallets")),
        (step("/api/checkout/client-error"), 10, step("/api/csp-report")),
        (step("/api/admin/totals"), 5, get("/api/cron/expire")),
        (get("/api/health?deep=true"), 5, get("/api/health?deep=TRUE")),
    ] {
        assert!(!has_limit_headers(&repeat(&proxy, &ask, limit as usize, 200)));
        assert_eq!(too_many(&proxy, &sibling, limit)["code"], "rate_limit_exceeded");
    }
    repeat(&proxy, &get("/api/health"), 20, 200);
}

#[test]
fn each_fault_in_a_key_has_its_code_and_no_limit_headers() {
    let (proxy, _origin) = Model::named("vonpay").start();
    let session = answered(&proxy.send(&create("vp_pk_test_sample_acme")), 201);
    let read = |key| get(&format!("/v1/sessions/{}", session["id"].as_str().unwrap())).bearer(key);
    assert_eq!(answered(&proxy.send(&read("vp_sk_test_sample_acme")), 200), session);
    answered(&proxy.send(&read(SECRET)), 404);
    answered(&proxy.send(&create("vp_sk_test_sample_pending")), 201);
    for (key, status, code) in [
        ("vp_pk_test_sample_acme", 403, "auth_key_type_forbidden"),
        ("vp_sk_live_guess", 401, "auth_invalid_key"),
        ("vp_sk_live_sample_rotated", 401, "auth_key_expired"),
        ("vp_sk_live_sample_inactive", 401, "auth_merchant_inactive"),
        ("vp_sk_live_sample_pending", 403, "merchant_not_onboarded"),
    ] {
        let refusal = proxy.send(&read(key));
        let body = answered(&refusal, status);
        assert!(body.as_object().unwrap().keys().eq(["error", "code", "fix", "docs"]), "{body}");
        assert_eq!(body["code"], code);
        assert!(!has_limit_headers(&refusal), "{:?}", refusal.headers);
    }
}

#[test]
fn a_rotated_key_has_its_grace_until_a_second_rotation() {
    let (proxy, _origin) = Model::named("vonpay").start();
    let admin = proxy.admin.to_string();
    let rotate = || {
        let asking =
            ["keys", "rotate", "acme", "live", "--policy", "vonpay.yaml", "--admin", &admin];
        proxy.folder.run(&asking).ok().trim().to_owned()
    };
    let status = |key: &str| proxy.send(&create(key)).status();
    let second = rotate();
    assert!(second.starts_with("vp_sk_live_"), "{second}");
    assert_eq!([SECRET, &second].map(status), [201, 201]);
    let third = rotate();
    assert_eq!([SECRET, &second, &third].map(status), [401, 201, 201]);
}

#[test]
fn explain_takes_an_accounts_first_key_that_still_works() {
    let folder = Model::named("vonpay").folder;
    for (at, key) in [("2026-06-01", "key live,"), ("2026-06-03", "key live-2,")] {
        let asking = ["explain", "vonpay.yaml", "GET", "/v1/sessions/s1", "--account", "acme"];
        let report = folder.run(&[&asking[..], &["--at", at]].concat()).ok();
        assert!(report.contains(key) && report.contains("it is admitted"), "{report}");
    }
}
