//! What a request costs, and when the charge stands.

use super::rig::{Ask, Rig, TWO_ACCOUNTS, by, form, get, post};
use crate::gate::ForwardFailure::{NoResponse, NotSent};
use crate::policy::Cause;

fn left_after(rig: &Rig, ask: &Ask) -> String {
    rig.send(ask).header("X-Quota-Remaining").into()
}

#[test]
fn each_kind_of_cost_is_charged_exactly() {
    let reported = |cost| get("/").answered(200, &[("X-Cost", cost)]);
    for (cost, ask, left) in [
        ("2.5", get("/"), "7.5"),
        ("0", get("/"), "10"),
        ("{ count: $.items[*] }", post(r#"{"items":[1,null,{}]}"#), "7"),
        ("{ count: $.items }", post(r#"{"items":[1,2]}"#), "8"),
        ("{ count: $.items[*] }", post(""), "10"),
        ("{ count: query.id }", get("/?id=1&id=1&id=2"), "7"),
        ("{ sum: $.a[*].n }", post(r#"{"a":[{"n":0.1},{"n":"0.2"},{"n":1e0}]}"#), "8.7"),
        ("{ sum: param.n }", form("n=4").to("/?n=4"), "6"),
        ("{ sum: header.X-N }", get("/").header("X-N", "0.0000001"), "9.999999"),
        ("{ response_header: X-Cost }", reported("4"), "6"),
        ("{ response_header: X-Cost }", reported("0"), "10"),
        ("{ response_header: X-Cost }", reported("25"), "0"),
        ("{ response_header: X-Cost }", reported("-3"), "9"),
        ("{ response_header: X-Cost }", get("/"), "9"),
    ] {
        let answer = Rig::limit(&format!("per: ip, quota: 10/day, cost: {cost}")).send(&ask);
        let seen = [answer.header("X-Quota-Remaining"), answer.header("X-Cost")];
        assert_eq!((answer.status, seen), (200, [left, "-"]), "{cost}");
    }
}

#[test]
fn a_reported_cost_counts_against_a_rate_and_its_burst() {
    let rig = Rig::limit("per: ip, rate: 10/min, burst: 5/s, cost: { response_header: X-Cost }");
    let five = get("/").answered(200, &[("X-Cost", "5")]);
    assert_eq!(rig.statuses(&five, 2), [200, 429]);
    rig.wait("1s");
    assert_eq!(rig.passed(&get("/"), 9), 5);
}

#[test]
fn a_bad_amount_gets_400_and_spends_nothing() {
    let rig = Rig::limit("per: ip, quota: 10/day, cost: { sum: $.n }");
    for amount in ["-1", "\"ten\"", "true", "{}", "[1,-1]", "1e400"] {
        let answer = rig.send(&post(format!(r#"{{"n":{amount}}}"#)));
        assert_eq!(answer.cause(), "400 bad_request", "{amount}");
    }
    assert_eq!(left_after(&rig, &post(r#"{"n":1}"#)), "9");
}

#[test]
fn a_cost_that_can_never_fit_says_so_with_no_retry_after() {
    for (terms, status) in [("rate: 5/s", 429), ("quota: 5/day", 402), ("concurrent: 5", 429)] {
        let answer = Rig::limit(&format!("per: ip, {terms}, cost: 6")).send(&get("/"));
        assert_eq!(answer.wait(), (status, "-"), "{terms}");
        assert!(answer.body.contains("never be admitted"), "{}", answer.body);
    }
}

#[test]
fn a_cost_that_can_never_fit_is_named_even_when_another_limit_refuses_first() {
    let rig = Rig::new(
        "limits: { a: { per: ip, rate: 1/h }, b: { per: ip, rate: 2/h, cost: { count: \"$['a:b']\" } } }",
    );
    assert_eq!(rig.status(&post("{}")), 200);
    let body = rig.send(&post(r#"{"a:b": [1, 2, 3]}"#)).body;
    assert!(body.contains("the whole of b, which is 2"), "{body}");
}

#[test]
fn an_open_breaker_spends_no_rate() {
    let rig = Rig::limit("per: ip, rate: 1/h");
    rig.fail(rig.permit(&get("/")), NotSent(Cause::OriginUnavailable));
    assert_eq!(rig.status(&get("/")), 200);
}

#[test]
fn charge_lists_the_statuses_that_keep_it() {
    for (terms, kept, given_back) in [
        ("quota: 1/day", &[200, 302, 404, 429][..], &[500, 503][..]),
        ("rate: 1/day", &[200, 404, 500], &[]),
        ("quota: 1/day, charge: always", &[200, 500], &[]),
        ("quota: 1/day, charge: [200]", &[200], &[201, 404]),
        ("rate: 1/day, burst: 1/s, charge: [2xx, 404]", &[204, 404], &[302, 400, 500]),
        ("rate: 1/day, algorithm: fixed, charge: 2xx", &[200], &[400]),
        ("rate: 1/day, algorithm: bucket, charge: 2xx", &[200], &[400]),
    ] {
        for status in kept.iter().chain(given_back) {
            let rig = Rig::limit(&format!("per: ip, {terms}"));
            rig.send(&get("/").answered(*status, &[]));
            let is_kept = rig.status(&get("/")) != 200;
            assert_eq!(is_kept, kept.contains(status), "{terms} after {status}");
        }
    }
}

#[test]
fn a_quota_is_charged_only_if_the_origin_may_have_had_the_request() {
    let rig = Rig::limit("per: ip, quota: 10/day, charge: always");
    drop(rig.permit(&get("/")));
    rig.fail(rig.permit(&get("/")), NotSent(Cause::OriginFailed));
    assert_eq!(left_after(&rig, &get("/")), "9");
    rig.permit(&get("/")).on_sent();
    rig.fail(rig.permit(&get("/")), NoResponse(Cause::OriginTimeout));
    assert_eq!(left_after(&rig, &get("/")), "6");
}

#[test]
fn a_refund_after_midnight_goes_to_the_day_that_was_charged() {
    let rig = Rig::limit("per: ip, quota: 1/day");
    let slow = rig.permit(&get("/"));
    rig.wait("1d");
    assert_eq!(rig.status(&get("/")), 200);
    rig.fail(slow, NoResponse(Cause::OriginTimeout));
    assert_eq!(rig.status(&get("/")), 402);
}

#[test]
fn count_refused_spends_a_limit_whichever_refused() {
    let rig = Rig::new(
        "limits: { all: { per: ip, quota: 10/day, count_refused: true }, a: { routes: /a, per: ip, rate: 1/h } }",
    );
    assert_eq!(rig.passed(&get("/a"), 4), 1);
    assert_eq!(rig.passed(&get("/b"), 10), 6);
}

#[test]
fn retry_after_allows_for_the_refusal_that_was_just_counted() {
    for algorithm in ["sliding", "fixed", "bucket"] {
        let rig = Rig::limit(&format!(
            "per: ip, rate: 2/min, algorithm: {algorithm}, count_refused: true"
        ));
        let last = (0..6).map(|_| (rig.wait("3s"), rig.send(&get("/"))).1).last().unwrap();
        assert_eq!(last.status, 429, "{algorithm}");
        rig.wait(&format!("{}s", last.header("Retry-After")));
        assert_eq!(rig.status(&get("/")), 200, "{algorithm}");
    }
}

#[test]
fn overage_admits_past_the_quota_and_meters_the_excess() {
    let policy = "limits: { it: { per: account, quota: 2/month, overage: 0.10 USD } }";
    let rig = Rig::with_keys(policy, TWO_ACCOUNTS);
    assert_eq!(rig.passed(&by("acme"), 4), 4);
    assert_eq!(left_after(&rig, &by("acme2")), "0");
    let usage = rig.run(rig.gate.store().usage(&Default::default())).unwrap();
    let [crate::billing::Usage { bill, used }] = &usage[..] else { panic!("{usage:?}") };
    assert_eq!((&*bill.account, &*bill.limit, used.floor()), ("acme", "it", 5));
    assert_eq!(bill.ledger.lines(*used).next().unwrap().amount.to_string(), "0.30");
}

#[test]
fn a_key_that_only_the_caller_named_is_never_on_record() {
    let rig = Rig::limit("per: key, quota: 1/month");
    assert_eq!(rig.statuses(&by("secret"), 2), [200, 402]);
    assert_eq!(rig.run(rig.gate.store().usage(&Default::default())).unwrap(), []);
}
