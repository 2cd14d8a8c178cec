//! Rates, quotas and keys, as a caller meets them.

use crate::support::{Headgate, Origin, Setup, get, keys_of};

#[test]
fn a_rate_admits_its_limit_and_then_says_how_long_to_wait() {
    let origin = Origin::plain();
    let proxy = Headgate::start("limits: { all: { per: ip, rate: 2/h } }", &origin);
    let first = proxy.send(&get("/"));
    assert_eq!((first.status(), first.text()), (200, "ok"));
    assert_eq!((first.number("x-ratelimit-limit"), first.number("x-ratelimit-remaining")), (2, 1));
    assert_eq!(proxy.statuses(&get("/"), 2), [200, 429]);
    let refusal = proxy.send(&get("/"));
    assert!((3500..=3600).contains(&refusal.number("retry-after")));
    assert_eq!(refusal.header("content-type"), Some("application/problem+json"));
    assert_eq!(origin.count(), 2);
    assert_eq!(proxy.metric(r#"refusals_total{cause="rate"}"#), 2.0);
}

#[test]
fn a_quota_is_an_accounts_own_and_outlasts_a_restart() {
    let origin = Origin::plain();
    let policy = "auth: { keys: keys.yaml }\nlimits: { yearly: { per: account, quota: 2/year } }";
    let setup = Setup::new(policy).origin(&origin).file("keys.yaml", keys_of(&["acme", "bolt"]));
    let proxy = setup.start();
    assert_eq!(proxy.send(&get("/")).status(), 401);
    assert_eq!(proxy.send(&get("/status/500").bearer("acme-key")).number("x-quota-remaining"), 2);
    assert_eq!(proxy.statuses(&get("/").bearer("acme-key"), 3), [200, 200, 402]);
    assert_eq!(origin.last().header("x-headgate-account"), Some("acme"));
    proxy.stop();
    let proxy = setup.start();
    assert_eq!(proxy.send(&get("/").bearer("acme-key")).status(), 402);
    assert_eq!(proxy.send(&get("/").bearer("bolt-key")).status(), 200);
}
