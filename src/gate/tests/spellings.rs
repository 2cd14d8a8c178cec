//! One caller or method, however the request spells it.

use super::rig::{Rig, TWO_ACCOUNTS, ask, by, form, get, post};

fn host(name: &str) -> super::rig::Ask {
    get("/").header("Host", name)
}

#[test]
fn a_host_has_one_counter_in_any_spelling() {
    let same = [
        "A.Example.com",
        "a.example.com.",
        "a.example.com:443",
        "a.example.com.:080",
        "a.example.com:",
    ];
    for (selector, other_port) in [("header.Host", 200), ("host", 429)] {
        let rig = Rig::limit(&format!("per: {selector}, rate: 1/min"));
        rig.expect([(host("a.example.com"), 200), (host("b.example.com"), 200)]);
        rig.expect(same.map(|name| (host(name), 429)));
        rig.expect([
            (host("a.example.com:8443"), other_port),
            (host("[::1]:80"), 200),
            (host("[::1]"), 429),
        ]);
        for test in ["A.example.COM:443", "{ ends_with: .Example.com }"] {
            let rig = Rig::limit(&format!("per: ip, rate: 0/min, when: {{ {selector}: {test} }}"));
            rig.expect(same.map(|name| (host(name), 429)));
            rig.expect([(host("example.org"), 200)]);
        }
    }
}

#[test]
fn an_email_has_one_counter_in_any_case_and_either_kind_of_body() {
    let rig = Rig::limit("per: lower(body.email), rate: 1/min");
    let multipart =
        "--b\r\nContent-Disposition: form-data; name=\"email\"\r\n\r\nÉVE@x.test\r\n--b--\r\n";
    let json = |body: &str| post(body).header("Content-Type", "application/json");
    rig.expect([
        (json(r#"{"email":"éve@x.test","next":"/?a=1&email=b"}"#), 200),
        (post(r#" {"email":" Éve@X.test "}"#), 429),
        (form("a=1&email=%C3%89VE%40x.test+"), 429),
        (form(r#"{"email":"éve@x.test"}"#), 429),
        (post(multipart).header("Content-Type", "multipart/form-data; boundary=b"), 429),
        (form("email=%C3%A9ve@x.test&email=%C3%89VE@x.test"), 429),
        (form("email=bob@x.test").to("/?email=other"), 200),
        (form("email=bob@x.test&email=eve@x.test"), 400),
        (form(r#"{"email":"éve@x.test","x":"&email=decoy"}"#), 400),
        (json("email=decoy"), 400),
        (post(""), 200),
        (json("{}"), 429),
    ]);
}

#[test]
fn lower_serves_in_conditions_and_on_any_value_that_is_sent() {
    let rig = Rig::limit("per: lower(header.X-User), rate: 1/min, when: { lower($.role): Guest }");
    let from = |user, role: &str| post(format!(r#"{{"role":"{role}"}}"#)).header("X-User", user);
    rig.expect([
        (from("Ada", "GUEST"), 200),
        (from("ada", "guest"), 429),
        (from("ada", "admin"), 200),
    ]);
}

#[test]
fn an_overriding_method_meets_the_scopes_and_limits_of_both() {
    let rig = Rig::with_keys(
        "auth: { public: [POST /open], scopes: { erase: [DELETE /items] } }
         limits: { deletes: { routes: [DELETE /x], per: ip, rate: 0/min }, posts: { routes: [POST /y], per: ip, rate: 0/min } }",
        "acme: { keys: [{ id: one, <acme>, scopes: [read] }] }",
    );
    let posted = |target: &str| ask("POST", target).key("acme");
    for name in ["X-HTTP-Method-Override", "x-http-method", "X_Method_Override"] {
        rig.expect([
            (posted("/items").header(name, "delete"), 403),
            (posted("/x").header(name, "PUT, DELETE"), 429),
            (posted("/y").header(name, "DELETE"), 429),
            (ask("POST", "/open").header(name, "DELETE"), 401),
            (ask("POST", "/open").header(name, "POST"), 200),
        ]);
    }
    rig.expect([
        (posted("/x"), 200),
        (posted("/x?_method=DELETE"), 429),
        (posted("/x?%5Fmethod=delete"), 429),
    ]);
}

#[test]
fn an_optional_route_serves_anonymous_callers_and_refuses_a_wrong_key() {
    let rig = Rig::with_keys(
        "auth: { optional: [/*], public: [/health], scopes: { admin: [/admin] } }
         limits: { anonymous: { per: ip, rate: 1/h, when: { key: { present: false } } }, keyed: { per: account, rate: 2/h } }",
        TWO_ACCOUNTS,
    );
    rig.expect([
        (by("wrong").peer("192.0.2.9"), 401),
        (by("wrong").to("/health").peer("192.0.2.8"), 200),
    ]);
    rig.expect([(get("/admin").peer("192.0.2.7"), 401), (get("/"), 200), (get("/"), 429)]);
    assert_eq!(rig.statuses(&by("acme"), 3), [200, 200, 429]);
}
