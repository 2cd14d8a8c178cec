//! Bursts, requests in flight, shadows, flags and bans.

use super::rig::{Rig, TWO_ACCOUNTS, by, get, post};
use crate::http::{Length, ResponseHead};

#[test]
fn a_burst_holds_within_its_rate_and_shows_only_when_it_refuses() {
    let rig = Rig::limit("per: ip, rate: 5/min, burst: 2/s");
    let seen = |count| -> Vec<String> {
        let answers = (0..count).map(|_| rig.send(&get("/")));
        answers
            .map(|answer| format!("{} {}", answer.status, answer.standing("X-RateLimit")[0]))
            .collect()
    };
    assert_eq!(seen(3), ["200 5", "200 5", "429 2"]);
    rig.wait("1s");
    assert_eq!(rig.passed(&get("/"), 9), 2);
    rig.wait("1s");
    assert_eq!(seen(2), ["200 5", "429 5"]);
}

#[test]
fn a_slot_is_held_until_its_request_ends() {
    let rig = Rig::limit("per: ip, concurrent: 2");
    let (first, second) = (rig.start(&get("/")), rig.permit(&get("/")));
    let refusal = rig.send(&get("/"));
    assert_eq!((refusal.cause().as_str(), refusal.wait()), ("429 concurrent", (429, "1")));
    let streaming = rig.respond(second, &mut ResponseHead::default(), Length::Chunked);
    assert_eq!(rig.status(&get("/")), 429);
    drop(streaming);
    assert_eq!(rig.passed(&get("/"), 3), 3);
    drop(first);
}

#[test]
fn a_request_that_another_limit_refuses_takes_no_slot() {
    let rig = Rig::new(
        "limits: { slots: { per: ip, concurrent: 1 }, a: { routes: /a, per: ip, rate: 0/s } }",
    );
    let refused = rig.start(&get("/a"));
    assert!(!refused.verdict().admitted);
    assert_eq!(rig.status(&get("/")), 200);
}

#[test]
fn a_shadow_reports_what_it_would_refuse_and_the_caller_sees_nothing() {
    for terms in ["rate: 1/min, ban: { after: 1/min, for: 1h }", "quota: 1/day"] {
        let rig = Rig::limit(&format!("per: ip, {terms}, action: shadow, headers: {{ X-A: b }}"));
        let first = rig.send(&get("/"));
        assert!(first.headers.is_empty() && first.forwarded.is_empty(), "{terms}");
        let second = rig.start(&get("/"));
        assert_eq!(
            (second.verdict().admitted, second.verdict().exceeded().count()),
            (true, 1),
            "{terms}"
        );
        assert_eq!(rig.passed(&get("/"), 3), 3, "{terms}");
    }
}

#[test]
fn a_shadow_skips_a_request_that_it_cannot_read() {
    let shadow = "try: { per: query.t, rate: 0/s, cost: { sum: $.n }, action: shadow }";
    let rig = Rig::new(&format!("body: {{ max_size: 20 }}\nlimits: {{ {shadow} }}"));
    for ask in [
        post("{"),
        post(r#"{"n":-1}"#),
        post(r#"{"n":1}"#).to("/?t=a&t=b"),
        post(r#"{"n":1}"#).header("Content-Encoding", "br"),
        post([b' '; 21]),
    ] {
        let decision = rig.start(&ask);
        let verdict = decision.verdict();
        assert_eq!((verdict.admitted, verdict.results().count()), (true, 0));
    }
    let rig = Rig::new(&format!("limits: {{ {shadow}, real: {{ per: $.id, rate: 9/s }} }}"));
    assert_eq!(rig.status(&post("{")), 400);
}

#[test]
fn a_flag_is_forwarded_with_its_name_and_the_highest_score() {
    let flag = |most, score| format!("{{ per: ip, rate: {most}/h, action: flag, score: {score} }}");
    let rig = Rig::new(&format!("limits: {{ a: {}, b: {} }}", flag(1, 40), flag(2, 70)));
    for told in [["-", "-"], ["a", "40"], ["a, b", "70"]] {
        let answer = rig.send(&get("/"));
        assert_eq!([answer.told("Flags"), answer.told("Score")], told);
        assert!(answer.status == 200 && answer.headers.is_empty());
    }
}

#[test]
fn enough_refusals_shut_the_caller_out_of_every_route() {
    let rig = Rig::limit("routes: /a, per: ip, rate: 1/min, ban: { after: 2/min, for: 1h }");
    assert_eq!(rig.statuses(&get("/a"), 2), [200, 429]);
    assert_eq!(rig.send(&get("/a")).wait(), (429, "3600"));
    rig.wait("30min");
    let banned = rig.send(&get("/b"));
    assert_eq!((banned.cause().as_str(), banned.wait()), ("403 banned", (403, "1800")));
    assert_eq!(rig.status(&get("/a").peer("192.0.2.2")), 200);
    rig.wait("30min");
    assert_eq!(rig.status(&get("/a")), 200);
}

#[test]
fn refusals_that_are_far_apart_or_by_another_limit_earn_no_ban() {
    let rig = Rig::new(
        "limits: { it: { per: ip, rate: 1/day, ban: { after: 2/min, for: 1h } }, a: { routes: /a, per: ip, rate: 0/s } }",
    );
    assert_eq!(rig.statuses(&get("/a"), 5), [429; 5]);
    let statuses = [(); 4].map(|()| (rig.wait("1min"), rig.status(&get("/"))).1);
    assert_eq!(statuses, [200, 429, 429, 429]);
}

#[test]
fn a_ban_from_a_shared_limit_falls_on_the_address_and_not_the_crowd() {
    for per in ["global", "plan", "mode"] {
        let policy = format!(
            "limits: {{ it: {{ per: {per}, rate: 1/s, ban: {{ after: 1/s, for: 1h }} }} }}"
        );
        let rig = Rig::with_keys(&policy, TWO_ACCOUNTS);
        assert_eq!(rig.statuses(&by("acme"), 3), [200, 429, 403], "{per}");
        rig.wait("1s");
        assert_eq!(rig.status(&by("bolt").peer("192.0.2.2")), 200, "{per}");
    }
}

#[test]
fn guessing_keys_earns_a_ban() {
    let policy = "limits: { it: { per: ip, rate: 2/min, ban: { after: 1/min, for: 1h } } }";
    let rig = Rig::with_keys(policy, TWO_ACCOUNTS);
    assert_eq!(rig.statuses(&by("guess"), 4), [401, 401, 429, 403]);
    assert_eq!(rig.status(&by("acme")), 403);
}
