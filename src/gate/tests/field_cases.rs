//! Kinds of fault that operators have met in other limiters.

use super::rig::{Rig, TWO_ACCOUNTS, by, get, moment};
use crate::gate::Part;
use crate::time::Moment;

#[test]
fn short_wait_is_one_second_and_the_retry_passes() {
    for algorithm in ["sliding", "fixed", "bucket"] {
        let rig = Rig::limit(&format!("per: ip, rate: 10/s, algorithm: {algorithm}"));
        rig.wait("950ms");
        assert_eq!(rig.passed(&get("/"), 10), 10, "{algorithm}");
        assert_eq!(rig.send(&get("/")).wait(), (429, "1"), "{algorithm}");
        rig.wait("1s");
        assert_eq!(rig.status(&get("/")), 200, "{algorithm}");
    }
}

#[test]
fn reset_when_empty_is_the_end_of_the_window() {
    let rig = Rig::limit("per: ip, rate: 2/min, algorithm: fixed");
    assert_eq!(rig.passed(&get("/"), 2), 2);
    rig.wait("20s");
    let (refusal, reset) = (rig.send(&get("/")), (rig.now().seconds_up() + 40).to_string());
    assert_eq!(refusal.wait(), (429, "40"));
    assert_eq!(refusal.standing("X-RateLimit"), ["2", "0", &reset]);
}

#[test]
fn one_limit_does_not_drain_another() {
    let rig = Rig::new(
        "limits: { group: { per: ip, rate: 10/min }, route: { routes: /a, per: ip, rate: 3/min } }",
    );
    assert_eq!(rig.passed(&get("/a"), 5), 3);
    assert_eq!(rig.passed(&get("/b"), 10), 7);
}

#[test]
fn upgrade_after_refusals_gives_exactly_the_difference() {
    let policy =
        "limits: { it: { per: account, quota: 10/month } }\nplans: { pro: { it: 20/month } }";
    let mut rig = Rig::with_keys(policy, TWO_ACCOUNTS);
    assert_eq!(rig.passed(&by("acme"), 50), 10);
    rig.reload(policy, Some("acme: { plan: pro, keys: { id: one, <acme> } }"));
    assert_eq!(rig.passed(&by("acme"), 50), 10);
}

#[test]
fn refill_does_not_jump() {
    let rig = Rig::limit("per: ip, rate: 3/s, algorithm: bucket, capacity: 3");
    let call = |_: &u32| (rig.status(&get("/")), rig.wait("100ms")).0 == 200;
    let passed = (0..100).filter(call).count();
    assert!((31..=33).contains(&passed), "{passed}");
}

#[test]
fn twins_do_not_share() {
    for terms in ["rate: 2/min", "quota: 2/day"] {
        let twin = |route| format!("{{ routes: {route}, per: ip, {terms} }}");
        let rig = Rig::new(&format!("limits: {{ a: {}, b: {} }}", twin("/a"), twin("/b")));
        assert_eq!([rig.passed(&get("/a"), 3), rig.passed(&get("/b"), 3)], [2, 2], "{terms}");
    }
}

#[test]
fn reload_does_not_refill() {
    let mut rig = Rig::new(
        "limits: { it: { routes: GET /a/:id, per: [ip, route], rate: 2/h }, other: { per: ip, rate: 9/s } }",
    );
    assert_eq!(rig.passed(&get("/a/1"), 3), 2);
    let edited = |rate| {
        let it = format!("routes: [/b, get /A/{{name}}], per: [route, ip], rate: {rate}");
        format!("limits: {{ other: {{ per: global, rate: 99/s }}, it: {{ {it} }} }}")
    };
    rig.reload(&edited("2/h"), None);
    assert_eq!(rig.status(&get("/a/1")), 429);
    rig.reload(&edited("5/h"), None);
    assert_eq!(rig.passed(&get("/a/1"), 9), 3);
}

/// Spends the quota at each time in turn, and checks that it renews at the next and no sooner.
fn assert_renewals(rig: &Rig, times: &[&str]) {
    for pair in times.windows(2) {
        rig.go_to(pair[0]);
        assert_eq!(rig.statuses(&by("acme"), 2), [200, 402], "{}", pair[0]);
        rig.go_to(&Moment::from_micros(moment(pair[1]).micros() - 1).timestamp().to_string());
        let refusal = rig.send(&by("acme"));
        assert_eq!((refusal.wait(), refusal.header("X-Quota-Reset")), ((402, "1"), pair[1]));
    }
}

#[test]
fn months_are_not_30_days() {
    let rig = Rig::limit("per: key, quota: 1/month");
    let firsts = ["2028-01-01T00:00:00Z", "2028-02-01T00:00:00Z", "2028-03-01T00:00:00Z"];
    assert_renewals(&rig, &firsts);
}

#[test]
fn day_31_renews_on_a_short_months_last_day_and_then_returns() {
    let rig = Rig::with_keys(
        "limits: { it: { per: account, quota: 1/month, resets: anniversary } }",
        "acme: { billing_anchor: 2026-01-31, keys: { id: one, <acme> } }",
    );
    assert_renewals(
        &rig,
        &["2027-01-31T00:00:00Z", "2027-02-28T00:00:00Z", "2027-03-31T00:00:00Z"],
    );
    assert_renewals(
        &rig,
        &["2028-01-31T00:00:00Z", "2028-02-29T00:00:00Z", "2028-03-31T00:00:00Z"],
    );
}

#[test]
fn periods_follow_the_policys_zone_across_a_clock_change() {
    let rig = |period| {
        Rig::new(&format!(
            "timezone: Europe/Berlin\nlimits: {{ it: {{ per: key, quota: 1/{period} }} }}"
        ))
    };
    assert_renewals(&rig("day"), &["2027-03-28T00:00:00+01:00", "2027-03-29T00:00:00+02:00"]);
    assert_renewals(&rig("week"), &["2027-03-22T00:00:00+01:00", "2027-03-29T00:00:00+02:00"]);
    assert_renewals(&rig("year"), &["2027-06-01T00:00:00+02:00", "2028-01-01T00:00:00+01:00"]);
}

#[test]
fn port_in_the_address_gives_no_new_counter() {
    let rig = Rig::new("trusted_proxies: 10.0.0.1\nlimits: { it: { per: ip, rate: 1/min } }");
    let from = |address| get("/").peer("10.0.0.1").header("X-Forwarded-For", address);
    rig.expect([
        (from("192.0.2.1:1000"), 200),
        (from("192.0.2.1:2000"), 429),
        (from("198.51.100.1, ::ffff:192.0.2.1"), 429),
        (from("[2001:db8::1]:1000"), 200),
        (from("[2001:db8::1]:2000"), 429),
        (from("198.51.100.1").peer("192.0.2.1"), 429),
    ]);
}

#[test]
fn ipv6_rotation_within_a_64_gives_no_new_counter() {
    let steps = [("2001:db8::1", 200), ("2001:db8::ffff:0:0:2", 429), ("2001:db8:0:1::1", 200)];
    Rig::limit("per: ip, rate: 1/min")
        .expect(steps.map(|(ip, status)| (get("/").peer(ip), status)));
}

#[test]
fn invented_keys_spend_the_address_and_leave_no_state() {
    let rig = Rig::with_keys(
        "limits: { ip: { per: ip, rate: 20/min }, key: { per: key, rate: 5/min, count_refused: true } }",
        TWO_ACCOUNTS,
    );
    let statuses: Vec<u16> = (0..30).map(|guess| rig.status(&by(&format!("k{guess}")))).collect();
    assert_eq!(statuses, [[401; 10], [401; 10], [429; 10]].concat());
    assert_eq!(rig.gate.store().health().counters, 1);
}

#[test]
fn path_spelling_gives_no_new_counter() {
    let rig = Rig::limit("routes: [GET /lang], per: [ip, route], rate: 1/min");
    assert_eq!(rig.status(&get("/lang")), 200);
    let paths = ["/LANG", "/lang/", "//lang", "/%6Cang", "/x/../lang", "/./lang?a", "/lang;v=1"];
    rig.expect(paths.map(|path| (get(path), 429)));
    rig.expect([(get("/language"), 200), (get("/lang/x"), 200)]);
}

#[test]
fn many_callers_take_bounded_room_and_spent_quotas_stay_spent() {
    const CAP: usize = 1000;
    /// One shared counter for each tag.
    const SHARED: usize = 1 << 16;
    let rig = Rig::new(&format!(
        "store: {{ max_counters: {CAP} }}\nlimits: {{ it: {{ per: ip, quota: 2/day }} }}"
    ));
    assert_eq!(rig.passed(&get("/"), 3), 2);
    for caller in 0..100_000 {
        drop(rig.start(&get("/").peer(&std::net::Ipv4Addr::from_bits(caller).to_string())));
    }
    rig.gate.store().sweep();
    let health = rig.gate.store().health();
    assert!(health.counters <= CAP + SHARED && health.overflowed > 0, "{health:?}");
    assert_eq!(rig.status(&get("/")), 402);
    assert!(rig.passed(&get("/").peer("198.51.100.1"), 3) <= 2);
}

#[test]
fn large_limits_are_exact_and_come_back_a_256th_late_at_most() {
    let rig = Rig::limit("per: ip, rate: 1000000/256min, cost: 500");
    let spend = |_| (rig.passed(&get("/"), 1), rig.wait("5s")).0;
    assert_eq!((0..2100).map(spend).sum::<usize>(), 2000);
    rig.go_to("2027-01-01T04:15:59Z");
    assert_eq!(rig.status(&get("/")), 429);
    rig.go_to("2027-01-01T04:17:00Z");
    assert_eq!(rig.status(&get("/")), 200);
}

/// Stored counts are found by these names. If this fails, an upgrade would hand every quota back.
#[test]
fn counter_names_never_change() {
    let limits = [
        "a: { per: ip, rate: 9/min, burst: 5/s, ban: { after: 1/s, for: 1h } }",
        "b: { per: key, rate: 9/s, algorithm: fixed }",
        "c: { per: [header.X-Tenant, route, account], routes: GET /a/:id, rate: 9/s, algorithm: bucket }",
        "d: { per: account, quota: 9/month }",
        "e: { per: global, concurrent: 9 }",
    ];
    let rig = Rig::with_keys(&format!("limits: {{ {} }}", limits.join(", ")), TWO_ACCOUNTS);
    let decision = rig.start(&by("acme").to("/a/1").header("X-Tenant", "t"));
    let verdict = decision.verdict();
    let names: Vec<_> =
        verdict.results().map(|result| (result.part, result.check.counter.to_string())).collect();
    let pinned = [
        (Part::Main, "20a1618e4faeb6bf5bc73a9cffc0911c"),
        (Part::Burst, "20a1eb45ce7032814f627a3c1af6c943"),
        (Part::Ban, "20a148a44a84a6170952381e6b89b048"),
        (Part::Main, "8daa288e3ae10e95faad08772a10c61d"),
        (Part::Main, "8daa1a34f46c18117a17e1a0d893f88e"),
        (Part::Main, "8daae923edde052a57ba035a607d5a36"),
        (Part::Main, "c4670473a154765cc5ae0f19b3287b89"),
    ];
    assert_eq!(names, pinned.map(|(part, name)| (part, name.to_owned())));
}
