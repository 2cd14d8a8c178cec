//! Rates, quotas and keys, as a caller meets them.

use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

use crate::support::{Headgate, Origin, Setup, count, flood, get, keys_of, respond};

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

#[test]
fn limits_are_exact_across_threads() {
    for terms in [
        "rate: 100/h",
        "rate: 100/3650d, algorithm: fixed",
        "rate: 1/h, algorithm: bucket, capacity: 100",
        "quota: 100/year",
    ] {
        let origin = Origin::plain();
        let setup =
            Setup::new(&format!("limits: {{ it: {{ per: ip, {terms} }} }}")).origin(&origin);
        let statuses = flood(&[setup.env("HEADGATE_THREADS", "4").start()], 16, 25);
        assert_eq!((count(&statuses, 200), origin.count()), (100, 100), "{terms}");
    }
}

#[test]
fn an_origin_that_is_down_gives_502_and_charges_no_quota() {
    // The port is this test's own, and nothing listens on it.
    let closed = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    closed.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = closed.local_addr().unwrap().as_socket().unwrap();
    let limits = "limits: { it: { per: ip, quota: 2/year, charge: always } }";
    let proxy = Setup::new(&format!("origin: http://{address}\n{limits}")).start();
    for _ in 0..3 {
        let failure = proxy.send(&get("/"));
        assert_eq!((failure.status(), failure.number("x-quota-remaining")), (502, 2));
    }
}

#[test]
fn two_sets_of_headers_become_ours_and_a_reported_cost_is_removed() {
    let origin = Origin::answering(|_, connection| {
        let headers = ["X-RateLimit-Limit: 999", "x-ratelimit-limit: 998", "X-Cost: 3"];
        respond(connection, 200, &headers, "ok")
    });
    let policy = "limits: { it: { per: ip, rate: 10/h, cost: { response_header: X-Cost } } }";
    let answer = Headgate::start(policy, &origin).send(&get("/"));
    assert_eq!(
        (answer.number("x-ratelimit-limit"), answer.number("x-ratelimit-remaining")),
        (10, 7)
    );
    assert_eq!(answer.header("x-cost"), None);
}

#[test]
fn each_spelling_of_a_path_is_one_counter_and_is_forwarded_as_it_came() {
    let origin = Origin::plain();
    let proxy = Headgate::start("limits: { it: { routes: /lang, per: ip, rate: 9/h } }", &origin);
    for (path, left) in
        ["/lang", "/LANG", "/lang/", "/x/..//%6cang?a=%20"].into_iter().zip([8, 7, 6, 5])
    {
        assert_eq!(proxy.send(&get(path)).number("x-ratelimit-remaining"), left);
        assert_eq!(origin.last().target(), path);
    }
}

#[test]
fn a_caller_cannot_speak_for_headgate_or_choose_its_address() {
    let origin = Origin::plain();
    let proxy = Headgate::start("limits: { it: { per: ip, rate: 1/h } }", &origin);
    let claiming =
        |address| get("/").header("X-Forwarded-For", address).header("X-Forwarded-Proto", "https");
    let first =
        claiming("192.0.2.1").header("X-Headgate-Plan", "pro").header("X_Headgate_Account", "a");
    assert_eq!([first, claiming("192.0.2.2")].map(|ask| proxy.send(&ask).status()), [200, 429]);
    let seen = origin.last();
    let names = ["x-forwarded-for", "x-forwarded-proto", "x-headgate-plan", "x_headgate_account"];
    assert_eq!(names.map(|name| seen.header(name)), [Some("127.0.0.1"), Some("http"), None, None]);
}
