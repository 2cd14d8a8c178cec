use serde_json::json;

use super::rig::{Model, answered, until, usage};
use crate::support::{Ask, Headgate, post};

const LIVE: &str = "key=sample-acme-social&email=one@example.com";
const NOT_LIVE: &str = "key=sample-acme-business&email=one@example.com&live_feeds=false";

fn search(form: &str) -> Ask {
    post("/search/v5/", form).header("Content-Type", "application/x-www-form-urlencoded")
}

#[test]
fn going_over_either_rate_gets_403_with_current_above_allotted() {
    for (form, headers, allotted, calls) in
        [(LIVE, "x-qps-live", 10, "live"), (NOT_LIVE, "x-qps", 20, "total")]
    {
        let (proxy, _origin) = Model::named("pipl").start();
        let first = proxy.send(&search(form));
        assert_eq!(answered(&first, 200)["@persons_count"], 1);
        assert_eq!([first.number("x-qps-allotted"), first.number("x-qps-current")], [20, 1]);
        assert_eq!(first.header("x-qps-live-current"), (form == LIVE).then_some("1"));

        let (before, refusal) = until(&proxy, &search(form), 403);
        assert!(before as i64 + 1 >= allotted, "{before}");
        let error = format!("Per second limit for {calls} calls reached");
        assert_eq!(refusal.json(), json!({ "@http_status_code": 403, "error": error }));
        assert_eq!(refusal.number(&format!("{headers}-allotted")), allotted);
        assert_eq!(refusal.number(&format!("{headers}-current")), allotted + 1);
    }
}

#[test]
fn only_a_search_that_meets_its_requirements_is_billed() {
    let (proxy, _origin) = Model::named("pipl").start();
    for (query, status, billed) in [
        ("email=one@example.com&match_requirements=(emails+and+jobs)", 200, 1),
        ("email=two@example.com&match_requirements=(emails+and+jobs)", 200, 1),
        ("email=two@example.com&source_category_requirements=personal_profiles", 200, 1),
        ("email=two@example.com&match_requirements=shoes", 400, 1),
        ("email=two@example.com", 200, 2),
    ] {
        let response = proxy.send(&search(&format!("key=sample-bolt-contact&{query}")));
        assert_eq!(answered(&response, status)["@http_status_code"], status);
        assert_eq!(response.header("x-match-cost"), None);
        assert_eq!(usage(&proxy, "bolt")["used"], billed, "{query}");
    }
    assert_eq!(answered(&proxy.send(&search("key=guess")), 401)["@http_status_code"], 401);
}

fn admitted(proxy: &Headgate) -> f64 {
    proxy.metric(r#"requests_total{verdict="admitted"}"#)
}

#[test]
fn two_hundred_calls_at_once_through_the_client_get_no_403_and_priority_goes_first() {
    let (pipl, _origin) = Model::named("pipl").start();
    let client = Model::named("pipl-client").start_before(&pipl.url(""));
    let mut callers: Vec<_> = (0..200).map(|_| client.connect()).collect();
    for (caller, form) in callers.iter_mut().zip([LIVE, NOT_LIVE].into_iter().cycle()) {
        caller.write(search(form).header("X-Queue-Key", "sample-trial").bytes()).unwrap();
    }
    let urgent = client.send(&search(LIVE).header("X-Queue-Key", "sample-priority"));
    assert_eq!((urgent.status(), urgent.number("x-qps-live-allotted")), (200, 10));
    assert!(admitted(&pipl) < 180.0, "the urgent call waited behind the rest");
    for mut caller in callers {
        assert_eq!(answered(&caller.read().unwrap(), 200)["@persons_count"], 1);
    }
    assert_eq!(admitted(&pipl), 201.0);
}
