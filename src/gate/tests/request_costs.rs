//! Costs that the request decides: `default`, `request_bytes`, `retries`, `each` and `max`.

use serde_json::json;

use super::rig::{Ask, Rig, TWO_ACCOUNTS, post};

fn left(rig: &Rig, ask: &Ask) -> String {
    rig.send(ask).header("X-Quota-Remaining").into()
}

#[test]
fn a_default_stands_for_no_values_and_a_list_adds_up() {
    for (cost, body, expected) in [
        ("{ sum: $.n, default: 4 }", "{}", "96"),
        ("{ sum: $.n, default: 4 }", r#"{"n":null}"#, "96"),
        ("{ sum: $.n, default: 4 }", r#"{"n":0}"#, "100"),
        ("{ count: '$.n[*]', default: 4 }", r#"{"n":[]}"#, "96"),
        ("{ count: '$.n[*]', default: 4 }", r#"{"n":[null]}"#, "99"),
        ("{ request_bytes: 0.25 }", "not JSON..", "97.5"),
        ("[2, { sum: $.n }, { request_bytes: 1 }]", r#"{"n":3}"#, "88"),
    ] {
        let rig = Rig::limit(&format!("per: ip, quota: 100/day, cost: {cost}"));
        assert_eq!(left(&rig, &post(body)), expected, "{cost} of {body}");
    }
}

#[test]
fn a_path_that_is_ambiguous_only_for_a_shadow_limit_refuses_nothing() {
    let rig = Rig::new(
        "limits: { a: { per: $.a, rate: 9/h, action: shadow }, b: { per: $.b, rate: 9/h } }",
    );
    rig.expect([
        (post(r#"{"a":1,"a":2,"b":1,"c":"\ud83d"}"#), 200),
        (post(r#"{"b":1,"b":2}"#), 400),
        (post(r#"{"B":1}"#), 400),
    ]);
}

const RETRIES: &str = "limits: { it: { per: global, quota: 100/month, cost: { sum: $.n }, \
                       charge: [2xx], retries: { by: header.Ref, within: 1h } } }";

fn purchase(reference: &str) -> Ask {
    post(r#"{"n":10}"#).header("Ref", reference)
}

#[test]
fn a_retry_is_free_within_its_time_and_any_difference_makes_a_new_request() {
    let rig = Rig::with_keys(RETRIES, TWO_ACCOUNTS);
    let first = purchase("a").key("acme");
    assert_eq!([left(&rig, &first), left(&rig, &first)], ["90", "90"]);
    for (different, expected) in [
        (purchase("b").key("acme"), "80"),
        (purchase("a").key("bolt"), "70"),
        (first.clone().to("/other"), "60"),
        (first.clone().to("/?page=2"), "50"),
        (post(r#"{"n":10,"to":"x"}"#).header("Ref", "a").key("acme"), "40"),
        (post(r#"{"n":10}"#).key("acme"), "30"),
        (post(r#"{"n":10}"#).key("acme"), "20"),
    ] {
        assert_eq!(left(&rig, &different), expected);
    }
    rig.wait("59min");
    assert_eq!(left(&rig, &first), "20");
    rig.wait("1min");
    assert_eq!(left(&rig, &first), "10", "a retry does not extend the time");
}

#[test]
fn only_a_request_that_stayed_charged_makes_its_retry_free() {
    let rig = Rig::new(RETRIES);
    assert_eq!(left(&rig, &purchase("refunded").answered(500, &[])), "100");
    assert_eq!(left(&rig, &purchase("refunded")), "90");

    drop(rig.permit(&purchase("unsent")));
    assert_eq!(left(&rig, &purchase("unsent")), "80");

    drop(rig.start(&purchase("hung up")));
    assert_eq!(left(&rig, &purchase("hung up")), "70");

    let in_flight = rig.start(&purchase("twice"));
    assert_eq!(left(&rig, &purchase("twice")), "50");
    drop(in_flight);
}

#[test]
fn a_retry_passes_a_spent_limit_and_a_refused_request_is_not_remembered() {
    let rig = Rig::limit("per: ip, rate: 1/h, burst: 1/s, retries: { by: header.Ref, within: 1d }");
    rig.expect([
        (purchase("a"), 200),
        (purchase("a"), 200),
        (purchase("b"), 429),
        (purchase("b"), 429),
    ]);
}

#[test]
fn a_full_store_forgets_requests_and_never_takes_one_for_another() {
    let rig = Rig::new(
        &format!("store: {{ url: memory, max_counters: 1 }}\n{RETRIES}").replace("100/", "100000/"),
    );
    for number in 1..=2000 {
        assert_eq!(left(&rig, &purchase(&number.to_string())), (100_000 - number * 10).to_string());
    }
}

const EACH: &str = "routes: [POST /one, POST /bulk], each: { POST /bulk: '$.all[*]' }, \
                    per: '@.user', when: { '@.kind': { ne: free } }, cost: { sum: '@.n' }";

fn bulk(entries: &[(&str, u32)]) -> Ask {
    let all: Vec<_> = entries.iter().map(|(user, n)| json!({ "user": user, "n": n })).collect();
    post(json!({ "all": all }).to_string()).to("/bulk")
}

#[test]
fn each_element_meets_its_own_counter_and_the_request_is_all_or_nothing() {
    for terms in ["rate: 10/h", "rate: 20/h, burst: 10/min", "quota: 10/day"] {
        let rig = Rig::limit(&format!("{EACH}, {terms}, refusal: {{ status: 429 }}"));
        rig.expect([
            (post(r#"{"user":"a","n":4}"#).to("/one"), 200),
            (bulk(&[("b", 9), ("a", 3), ("a", 4)]), 429),
            (bulk(&[("b", 10), ("a", 3), ("a", 3)]), 200),
            (bulk(&[("c", 1), ("b", 1)]), 429),
            (bulk(&[]), 200),
            (post(r#"{"all":[{"user":"a","n":5,"kind":"free"}]}"#).to("/bulk"), 200),
            (post(r#"{"all":[{"user":"c","user":"a","n":5}]}"#).to("/bulk"), 400),
            (post(r#"{"all":[{"user":"c","n":-5}]}"#).to("/bulk"), 400),
            (bulk(&[("c", 10)]), 200),
        ]);
    }
}

#[test]
fn headers_describe_the_tightest_element_and_a_refund_covers_them_all() {
    let rig = Rig::new(&format!(
        "headers: {{ style: both }}\nlimits: {{ it: {{ {EACH}, quota: 10/day }} }}"
    ));
    let three = bulk(&[("a", 1), ("b", 7), ("c", 2)]);
    assert_eq!(left(&rig, &three.clone().answered(500, &[])), "10");
    let answer = rig.send(&three);
    assert_eq!(answer.header("X-Quota-Remaining"), "3");
    assert_eq!(answer.header("RateLimit").matches("\"it\"").count(), 1);
}

#[test]
fn a_limit_applies_to_at_most_a_thousand_elements() {
    let rig = Rig::limit(&format!("{EACH}, rate: 10/h"));
    let users: Vec<String> = (0..=1000).map(|number| number.to_string()).collect();
    let entries: Vec<_> = users.iter().map(|user| (user.as_str(), 1)).collect();
    rig.expect([(bulk(&entries[..1000]), 200), (bulk(&entries), 400)]);
}

#[test]
fn max_refuses_one_request_that_costs_too_much_and_counts_nothing() {
    let rig = Rig::with_keys(
        "limits: { size: { max: 2, cost: { count: '$[*]' } }, calls: { per: account, quota: 9/day } }
         plans: { small: {}, large: { size: 3 } }",
        "acme: { plan: small, keys: [{ id: a, <acme> }] }\n bolt: { plan: large, keys: [{ id: a, <bolt> }] }",
    );
    assert_eq!(rig.passed(&post("[1,2]").key("acme"), 3), 3);
    let refusal = rig.send(&post("[1,2,3]").key("acme"));
    assert_eq!((refusal.cause(), refusal.wait().1), ("400 max".into(), "-"));
    assert_eq!(
        (&refusal.json()["limit"], refusal.header("X-Quota-Remaining")),
        (&json!("size"), "6")
    );
    assert_eq!(rig.status(&post("[1,2,3]").key("bolt")), 200);
}

#[test]
fn max_can_flag_and_can_apply_to_each_element() {
    let rig = Rig::limit("max: 5, each: '$[*]', cost: { sum: '@.n' }, action: flag");
    let flags = |body| rig.send(&post(body)).told("Flags").to_owned();
    assert_eq!([flags(r#"[{"n":5},{"n":5}]"#), flags(r#"[{"n":1},{"n":6}]"#)], ["-", "it"]);
    assert_eq!(flags(r#"[{"n":1}]"#), "-");
}

#[test]
fn a_window_that_starts_at_the_first_request_keeps_its_start_through_an_edit() {
    let policy = |rate| {
        format!(
            "limits: {{ it: {{ per: ip, rate: {rate}, algorithm: fixed, starts: first_request }} }}"
        )
    };
    let mut rig = Rig::new(&policy("2/min"));
    rig.wait("50s");
    assert_eq!(rig.passed(&post(""), 3), 2);
    rig.wait("20s");
    assert_eq!(rig.send(&post("")).wait(), (429, "40"));
    rig.reload(&policy("2/5min"), None);
    assert_eq!(rig.send(&post("")).wait(), (429, "280"));
    rig.wait("280s");
    assert_eq!(rig.passed(&post(""), 3), 2);
}
