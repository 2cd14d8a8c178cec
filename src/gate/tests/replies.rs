//! The statuses, headers and bodies that callers get.

use serde_json::json;

use super::rig::{Rig, by, get};

/// The start of 2027, plus a minute.
const IN_A_MINUTE: &str = "1798761660";

#[test]
fn a_refusal_is_a_problem_document_by_default() {
    let rig = Rig::limit("per: ip, quota: 1/month");
    rig.send(&get("/"));
    let refusal = rig.send(&get("/"));
    assert_eq!(refusal.header("Content-Type"), "application/problem+json");
    let detail = "The quota it of 1 is spent until 2027-02-01T00:00:00Z.";
    assert_eq!(
        refusal.json(),
        json!({ "type": "about:blank", "title": "Payment Required", "status": 402, "detail": detail,
                "cause": "quota", "limit": "it" })
    );
}

#[test]
fn a_quota_outranks_a_rate_then_the_first_speaks_and_the_wait_is_the_longest() {
    for ([first, second], speaker, wait) in [
        (["rate: 1/7d", "quota: 1/day"], "b", (402, "604800")),
        (["rate: 1/min", "rate: 1/h"], "a", (429, "3600")),
        (["rate: 1/h", "rate: 1/1500ms"], "a", (429, "3600")),
        (["rate: 2/h", "rate: 1/1500ms"], "b", (429, "2")),
        (["quota: 1/day", "quota: 1/month"], "a", (402, "2678400")),
    ] {
        let rig = Rig::new(&format!(
            "limits: {{ a: {{ per: ip, {first} }}, b: {{ per: ip, {second} }} }}"
        ));
        rig.send(&get("/"));
        let refusal = rig.send(&get("/"));
        assert_eq!((&refusal.json()["limit"], refusal.wait()), (&json!(speaker), wait));
    }
}

#[test]
fn headers_describe_the_rate_and_the_quota_with_least_remaining_after_settling() {
    let limits = "a: { per: ip, rate: 9/s }, b: { per: ip, rate: 5/min }, \
                  c: { per: ip, quota: 7/day }, d: { per: ip, quota: 3/month }";
    let rig = Rig::new(&format!("timezone: Africa/Lagos\nlimits: {{ {limits} }}"));
    let answer = rig.send(&get("/").answered(500, &[("x-ratelimit-limit", "999")]));
    assert_eq!(answer.standing("X-RateLimit"), ["5", "4", IN_A_MINUTE]);
    assert_eq!(answer.standing("X-Quota"), ["3", "3", "2027-02-01T00:00:00+01:00"]);
}

#[test]
fn a_reset_is_rounded_up() {
    let rig = Rig::limit("per: ip, rate: 1/59s");
    rig.wait("1ms");
    assert_eq!(rig.send(&get("/")).header("X-RateLimit-Reset"), IN_A_MINUTE);
}

#[test]
fn style_and_send_choose_the_headers() {
    // Whether X-RateLimit and RateLimit are sent: when admitted, then when refused.
    for (settings, sent) in [
        ("", [[true, false], [true, false]]),
        ("style: ietf", [[false, true], [false, true]]),
        ("style: both, send: on_refusal", [[false, false], [true, true]]),
        ("style: none", [[false, false], [false, false]]),
    ] {
        let rig = Rig::new(&format!(
            "headers: {{ {settings} }}\nlimits: {{ a: {{ per: ip, rate: 1/s }} }}"
        ));
        let answers = [(); 2].map(|()| rig.send(&get("/")));
        assert_eq!(answers[1].wait(), (429, "1"));
        let seen = answers
            .map(|answer| ["X-RateLimit-Limit", "RateLimit"].map(|name| answer.headers.has(name)));
        assert_eq!(seen, sent, "{settings}");
    }
}

#[test]
fn ietf_headers_list_every_limit() {
    let limits =
        r#"monthly: { per: ip, quota: 500/month }, 'a"é': { per: ip, rate: 9/min, burst: 1/s }"#;
    let rig = Rig::new(&format!("headers: {{ style: ietf }}\nlimits: {{ {limits} }}"));
    rig.go_to("2027-01-31T23:00:00Z");
    let answer = rig.send(&get("/"));
    assert_eq!(
        answer.header("RateLimit-Policy"),
        r#""monthly";q=500;w=2678400, "a\"%C3%A9";q=9;w=60"#
    );
    assert_eq!(
        answer.header("RateLimit"),
        r#""monthly";r=499;t=3600;a=499;w=3600, "a\"%C3%A9";r=8;t=60;a=8;w=60"#
    );
    assert!(rig.send(&get("/")).header("RateLimit").ends_with(r#".burst";r=0;t=1;a=0;w=1"#));
}

#[test]
fn a_limits_refusal_amends_the_policys_which_amends_the_default() {
    let limit = |name, refusal| {
        format!("{name}: {{ routes: /{name}, per: ip, rate: 1/min, refusal: {{ {refusal} }} }}")
    };
    let limits = [
        limit("a", ""),
        limit("b", "status: 403, retry_after: false"),
        limit("c", "body: Slow down"),
    ];
    let rig = Rig::new(&format!(
        "refusals: {{ rate: {{ status: 503, body: {{ error: 007 }} }} }}\nlimits: {{ {} }}",
        limits.join(", ")
    ));
    for (path, wait, content_type, body) in [
        ("/a", (503, "60"), "application/json", r#"{"error":"007"}"#),
        ("/b", (403, "-"), "application/json", r#"{"error":"007"}"#),
        ("/c", (503, "60"), "text/plain; charset=utf-8", "Slow down"),
    ] {
        rig.send(&get(path));
        let refusal = rig.send(&get(path));
        assert_eq!(
            (refusal.wait(), refusal.header("Content-Type"), &*refusal.body),
            (wait, content_type, body)
        );
    }
}

#[test]
fn every_placeholder_is_filled_in_bodies_and_headers() {
    let all = "{name} {limit} {used} {remaining} {retry_after} {reset} {reset_iso}";
    let rig = Rig::limit(&format!(
        "per: ip, rate: 3/min, cost: 2, headers: {{ X-All: '{all}' }}, refusal: {{ body: '{all}' }}"
    ));
    let filled = |wait| format!("it 3 2 1 {wait} {IN_A_MINUTE} 2027-01-01T00:01:00Z");
    assert_eq!(rig.send(&get("/")).header("X-All"), filled(""));
    let refusal = rig.send(&get("/"));
    assert_eq!([refusal.header("X-All"), &refusal.body], [filled("60"), filled("60")]);
}

#[test]
fn a_value_is_escaped_for_where_it_lands() {
    for (refusal, body) in [
        (
            "body: { why: '{name}', most: '{limit}', wait: {retry_after} }",
            r#"{"why":"<\"é>","most":0,"wait":null}"#,
        ),
        (r#"body: '{"why": "{name}"}'"#, r#"{"why": "<\"é>"}"#),
        ("body: '<p>{name}', content_type: text/html", "<p>&#60;&#34;é&#62;"),
        ("body: '{name} {{name}}'", r#"<"é> {name}"#),
    ] {
        let fields = format!(
            "per: ip, rate: 0/s, headers: {{ X-Name: '{{name}}' }}, refusal: {{ {refusal} }}"
        );
        let answer = Rig::new(&format!(r#"limits: {{ '<"é>': {{ {fields} }} }}"#)).send(&get("/"));
        assert_eq!([&answer.body, answer.header("X-Name")], [body, r#"<"%C3%A9>"#]);
    }
}

#[test]
fn a_refusal_for_a_scope_can_name_it() {
    let rig = Rig::with_keys(
        "auth: { scopes: { 'pay:write': /pay } }
         refusals: { scope: { body: { needs: '{required_scope}' } } }
         limits: {}",
        "a: { keys: { id: a, <a>, scopes: [] } }",
    );
    assert_eq!(rig.send(&by("a").to("/pay")).json(), json!({ "needs": "pay:write" }));
}
