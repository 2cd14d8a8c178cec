use std::process::Command;

use serde_json::json;

use super::rig::{Model, answered, post_json, repeat, until};
use crate::support::{Ask, Origin, Ran, get, wait_until};

const ACME: &str = "sk_live_sample_acme";

fn keyed(ask: Ask, key: &str) -> Ask {
    ask.header("Authorization", format!("ApiKey {key}"))
}

fn verify_bvn(key: &str) -> Ask {
    keyed(post_json("/api/v1/kyc/bvn/verify", json!({ "bvn": "12345678901" })), key)
}

#[test]
fn each_row_shows_its_rate_and_refuses_with_429_and_retry_after() {
    let (proxy, _origin) = Model::named("union-bank").start();
    for (method, path, rate, burst) in [
        ("POST", "/api/Auth/register", 10, 3),
        ("POST", "/api/Auth/verifyEmailCode", 5, 2),
        ("POST", "/api/v1/accounts", 60, 10),
        ("POST", "/api/v1/payments/transfer", 30, 5),
        ("POST", "/api/v1/payments/account-enquiry", 60, 10),
        ("POST", "/api/v1/kyc/bvn/verify", 100, 10),
        ("POST", "/api/v1/kyc/nin/verify", 100, 10),
        ("POST", "/api/v1/kyc/cac/lookup", 200, 20),
        ("GET", "/api/v1/accounts/0123456789", 120, 20),
    ] {
        let ask = Ask::new(method, path);
        let ask = if path.starts_with("/api/Auth/") { ask } else { keyed(ask, ACME) };
        let first = proxy.send(&ask);
        assert_eq!(first.number("x-ratelimit-remaining"), rate - 1, "{path}");
        assert!(
            first.header("x-ratelimit-reset").is_some() && first.header("retry-after").is_none()
        );
        let (before, refusal) = until(&proxy, &ask, 429);
        assert!(before as i64 + 1 >= burst, "{path}: {before}");
        assert!([burst, rate].contains(&refusal.number("x-ratelimit-limit")), "{path}");
        assert!(refusal.number("x-ratelimit-remaining") == 0 && refusal.number("retry-after") > 0);
    }
}

#[test]
fn a_spent_quota_gets_402_after_an_alert_and_every_call_is_in_the_audit_log() {
    let model = Model::named("union-bank");
    let (proxy, origin) =
        model.edit("keys", "  acme:\n", "  acme:\n    limits: { monthly: 5/month }\n").start();
    let last = repeat(&proxy, &verify_bvn(ACME), 5, 200);
    assert_eq!((last.number("x-quota-remaining"), &last.json()["verified"]), (0, &json!(true)));
    let refusal = proxy.send(&verify_bvn("sk_live_sample_reports"));
    assert_eq!((refusal.status(), refusal.header("retry-after")), (402, None));
    assert!(refusal.header("x-quota-reset").unwrap().ends_with("-01T00:00:00+01:00"));
    let alert = &origin.events(2)[0]["data"];
    assert_eq!([&alert["threshold_percent"], &alert["used"]], [80, 4]);

    proxy.stop();
    let (verify, log) = (["audit", "verify", "union-bank-audit.log"], "union-bank-audit.log");
    model.folder.run(&verify).ok();
    let entries = model.folder.read(log);
    assert_eq!(entries.matches("/api/v1/kyc/bvn/verify").count(), 6, "{entries}");
    assert!(!entries.contains(ACME));
    model.folder.write(log, entries.replacen("bvn", "nin", 1)).run(&verify).failure();
}

#[test]
fn webhooks_are_signed_in_hex_under_the_banks_header() {
    let (model, origin) = (Model::named("union-bank"), Origin::plain());
    model.edit("keys", "  acme:\n", "  acme:\n    limits: { monthly: 1/month }\n");
    let proxy = model.start_before(&origin.url());
    proxy.send(&verify_bvn(ACME));
    wait_until("a webhook", || origin.count() > 1);
    assert_eq!(hex::decode(origin.last().header("x-ubn-signature").unwrap()).unwrap().len(), 32);
}

#[test]
fn a_key_must_be_live_and_come_from_an_allowed_address() {
    let (proxy, _origin) = Model::named("union-bank").behind_a_balancer().start();
    let bolt = |from| verify_bvn("sk_live_sample_bolt").header("X-Forwarded-For", from);
    answered(&proxy.send(&bolt("198.51.100.7")), 200);
    for (ask, status, cause) in [
        (bolt("203.0.113.7"), 403, "ip_not_allowed"),
        (verify_bvn("sk_test_sample_sandbox"), 403, "key_type"),
        (verify_bvn("sk_live_not_acme"), 401, "invalid_key"),
        (get("/api/v1/accounts/0123456789").bearer(ACME), 401, "missing_key"),
    ] {
        assert_eq!(answered(&proxy.send(&ask), status)["cause"], cause);
    }
}

#[test]
fn the_breaker_answers_for_an_origin_that_has_failed_five_times() {
    let origin = Origin::raw(|connection| connection.read().map(drop));
    let proxy = Model::named("union-bank").start_before(&origin.url());
    repeat(&proxy, &verify_bvn(ACME), 5, 502);
    let refusal = proxy.send(&verify_bvn(ACME));
    assert_eq!(answered(&refusal, 503)["cause"], "origin_unavailable");
    assert_eq!(
        (refusal.number("x-quota-remaining"), refusal.header("retry-after")),
        (10_000, None)
    );
}

#[test]
fn with_a_certificate_it_speaks_only_tls_1_3() {
    let model = Model::named("union-bank");
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    model.folder.write("tls/cert.pem", certified.cert.pem());
    model.folder.write("tls/key.pem", certified.signing_key.serialize_pem());
    let (proxy, _origin) = model.edit(".", "# tls:", "tls:").start();
    let curl = |scheme, newest| {
        let mut curl = Command::new("curl");
        curl.args(["-sS", "--noproxy", "*", "--tls-max", newest, "--cacert"]);
        curl.arg(model.folder.path("tls/cert.pem"));
        Ran::of(curl.arg(format!("{scheme}://{}/api/v1/accounts", proxy.address)))
    };
    assert!(curl("https", "1.3").ok().contains("missing_key"));
    for refused in [curl("https", "1.2"), curl("http", "1.3")] {
        assert!(refused.code != Some(0) && !refused.out.contains("missing_key"), "{refused:?}");
    }
}
