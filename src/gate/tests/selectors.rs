//! `per`, `routes`, `except` and `when`.

use super::rig::{Ask, Rig, ask, by, form, get, post};

const POLICY: &str = "
    auth: { prefixes: { live_: { mode: live }, test_: { mode: test } } }
    plans: { free: {}, pro: {} }";
const ACCOUNTS: &str = "
    acme: { plan: pro, keys: [{ id: one, <live_a> }, { id: two, <test_a> }, { id: new, <a3>, counts_as: one }] }
    bolt: { plan: pro, keys: [{ id: one, <live_b> }] }
    cask: { plan: free, keys: [{ id: one, <live_c> }] }";

fn keyed(fields: &str) -> Rig {
    Rig::with_keys(&format!("{POLICY}\nlimits: {{ it: {{ {fields} }} }}"), ACCOUNTS)
}

/// The second request shares the first one's counter, and the third has another.
#[track_caller]
fn assert_counted_apart(rig: Rig, asks: [Ask; 3], per: &str) {
    assert_eq!(asks.map(|ask| rig.status(&ask)), [200, 429, 200], "per: {per}");
}

#[test]
fn each_selector_of_the_request_has_a_counter_for_each_value() {
    let tenant = |name, value| get("/").header(name, value);
    let cookie = |line| get("/").header("Cookie", line);
    for (per, asks) in [
        ("ip", [get("/"), get("/x"), get("/").peer("192.0.2.2")]),
        ("header.X-T", [tenant("X-T", "a"), tenant("x-t", "a"), tenant("X-T", "b")]),
        ("query.t", [get("/?t=a+b"), get("/?x=1&%74=a%20b"), get("/?t=b")]),
        ("param.t", [get("/?t=a"), form("x=1&t=a"), form("t=b")]),
        ("cookie.t", [cookie("t=a"), cookie("tt=b; t=\"%61\""), cookie("t=b")]),
        ("path.id", [get("/u/a"), get("/U/%41/"), get("/u/b")]),
        ("$.user.id", ["7", "7.0", "8"].map(user)),
        ("route", [get("/u/a"), get("/u/b"), get("/x")]),
        ("[ip, query.t]", [get("/?t=a"), get("/x?t=a"), get("/?t=a").peer("192.0.2.2")]),
        ("key", [by("a"), get("/").header("X-API-Key", "a"), by("b")]),
    ] {
        let rig = Rig::limit(&format!("routes: [/u/:id, /*], per: {per}, rate: 1/min"));
        assert_counted_apart(rig, asks, per);
    }
}

fn user(id: &str) -> Ask {
    post(format!(r#"{{"user":{{"id":{id}}}}}"#))
}

#[test]
fn each_selector_of_the_caller_has_a_counter_for_each_value() {
    for (per, keys) in [
        ("key", ["live_a", "a3", "test_a"]),
        ("key", ["live_a", "live_a", "live_b"]),
        ("account", ["live_a", "test_a", "live_b"]),
        ("plan", ["live_a", "live_b", "live_c"]),
        ("mode", ["live_a", "live_c", "test_a"]),
    ] {
        assert_counted_apart(keyed(&format!("per: {per}, rate: 1/min")), keys.map(by), per);
    }
}

#[test]
fn global_and_routes_without_per_route_share_one_counter() {
    let rig = Rig::limit("routes: [/a, /b], per: global, rate: 1/min");
    rig.expect([(get("/a"), 200), (get("/b").peer("192.0.2.2"), 429), (get("/c"), 200)]);
}

#[test]
fn routes_match_by_method_segment_and_rest() {
    let routes = "routes: [GET /a, POST /b/:id/c, /d/*], except: [DELETE /d/free]";
    Rig::limit(&format!("{routes}, per: ip, rate: 0/s")).expect(
        [
            ("GET", "/a?x=1", 429),
            ("HEAD", "/a", 429),
            ("POST", "/a", 200),
            ("POST", "/b/7/c", 429),
            ("POST", "/b/c", 200),
            ("PUT", "/d", 429),
            ("PUT", "/d/e/f", 429),
            ("PUT", "/de", 200),
            ("DELETE", "/d/free", 200),
            ("GET", "/d/free", 429),
        ]
        .map(|(method, target, status)| (ask(method, target), status)),
    );
}

#[test]
fn each_test_of_when_holds_for_the_values_that_it_should() {
    // `-` stands for no value at all.
    for (test, holds, fails) in [
        ("a", "a", "A b -"),
        ("[a, b]", "a b", "c -"),
        ("{ eq: 7 }", "7 7.0 07", "8 x -"),
        ("007", "007", "7"),
        ("1.10", "1.10", "1.1"),
        ("{ ne: a }", "b -", "a"),
        ("{ gt: 10 }", "10.000001 1e2 99999999999999999999", "10 -11 -"),
        ("{ gte: 10 }", "10 11", "9.99 -"),
        ("{ lt: -1 }", "-2", "-1 0 -"),
        ("{ lte: 1,000 }", "1000 -5", "1000.01 -"),
        ("{ gt: 1, lt: 3 }", "2", "1 3"),
        ("{ in: [a, 2] }", "a 2.0", "b -"),
        ("{ not_in: [a, b] }", "c -", "a b"),
        ("{ contains: bc }", "abcd bc", "b -"),
        ("{ starts_with: ab }", "abc", "cab -"),
        ("{ ends_with: ab }", "cab", "abc -"),
        ("{ present: true }", "a ", "-"),
        ("{ present: false }", "-", "a "),
        ("true", "true TRUE True 1", "false 0 yes -"),
        ("false", "false FALSE 0", "true 1 -"),
    ] {
        let rig = Rig::limit(&format!("when: {{ query.v: {test} }}, per: ip, rate: 0/s"));
        for (values, status) in [(holds, 429), (fails, 200)] {
            for value in values.split(' ') {
                let target = if value == "-" { "/".into() } else { format!("/?v={value}") };
                assert_eq!(rig.status(&get(&target)), status, "{test} of `{value}`");
            }
        }
    }
}

#[test]
fn when_reads_every_selector() {
    let (a, b) = (|| by("live_a"), || by("live_c"));
    let json = |body| post(body).key("live_a");
    for (when, holds, fails) in [
        ("ip: [192.0.2.0/24, '2001:db8::/32']", a().peer("2001:db8::1"), a().peer("192.0.3.1")),
        ("key: two", by("test_a"), a()),
        ("account: acme", a(), b()),
        ("plan: { ne: pro }", b(), a()),
        ("mode: Test", by("test_a"), a()),
        ("route: get /u/{name}", a().to("/u/1"), a()),
        ("path.id: Root", a().to("/u/ROOT"), a().to("/u/other")),
        ("header.X-T: a", a().header("x-t", "a"), a()),
        ("cookie.t: a", a().header("Cookie", "t=a"), a().header("Cookie", "u=a")),
        ("param.t: a", form("t=a").key("live_a"), form("t=b").key("live_a")),
        ("$.bulk: true", json(r#"{"bulk":true}"#), json(r#"{"bulk":null}"#)),
        ("$.price: 10.50", json(r#"{"price":10.50}"#), json(r#"{"price":10.51}"#)),
        ("$.items[*].n: { gt: 5 }", json(r#"{"items":[{"n":1},{"n":6}]}"#), json("{}")),
        ("account: acme, query.t: a", a().to("/?t=a"), b().to("/?t=a")),
    ] {
        let rig =
            keyed(&format!("routes: [GET /u/:id, /*], when: {{ {when} }}, per: ip, rate: 0/s"));
        assert_eq!([rig.status(&holds), rig.status(&fails)], [429, 200], "{when}");
    }
}

#[test]
fn a_body_is_not_read_where_the_head_rules_its_limit_out() {
    let rig = Rig::limit("routes: /a, when: { $.n: 1, query.t: a }, per: ip, rate: 9/s");
    let broken = |target| post("{").to(target);
    rig.expect([(broken("/b?t=a"), 200), (broken("/a?t=b"), 200), (broken("/a?t=a"), 400)]);
}
