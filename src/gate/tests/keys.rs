//! Keys, accounts, plans and scopes.

use argon2::{Algorithm, Argon2, Params, PasswordHasher, Version};
use futures_util::FutureExt;

use super::rig::{Rig, TWO_ACCOUNTS, ask, by, form, get};

const PREFIXES: &str = "prefixes: { sk_: { mode: live }, sk_test_: { mode: test }, pk_: { mode: live, type: publishable } }";

#[test]
fn a_key_is_found_in_each_place_that_the_policy_names_and_no_other() {
    let places = [
        ("bearer", get("/").header("authorization", "bEaReR  acme")),
        ("authorization.Token", get("/").header("Authorization", "Token acme")),
        ("header.X-Key", get("/").header("x-key", "acme")),
        ("query.key", get("/?key=%61cme")),
        ("param.token", form("token=acme")),
        ("cookie.key", get("/").header("Cookie", "a=b; key=acme")),
    ];
    for (from, _) in &places {
        let rig = Rig::with_keys(&format!("auth: {{ from: {from} }}\nlimits: {{}}"), TWO_ACCOUNTS);
        for (place, ask) in &places {
            let expected = if place == from { "200" } else { "401 missing_key" };
            assert_eq!(rig.send(ask).cause(), expected, "{from}, sent as {place}");
        }
    }
}

#[test]
fn each_fault_of_a_key_or_account_has_its_own_cause() {
    let accounts = "
    good: { keys: [{ id: a, <sk_a> }, { id: b, <sk_revoked>, revoked: true }, { id: c, <pk_a> },
                   { id: d, <sk_old>, expires: 2027-01-01T01:00:00+01:00 },
                   { id: e, <sk_due>, expires: 2027-01-01T00:00:01Z },
                   { id: f, <sk_reader>, scopes: read }, { id: g, <sk_none>, scopes: [] }] }
    closed: { status: inactive, keys: { id: a, <sk_closed> } }
    new: { status: pending_approval, keys: [{ id: a, <sk_new> }, { id: b, <sk_test_new> }] }
    near: { allow_ips: 192.0.2.0/24, keys: { id: a, <sk_near> } }
    far: { allow_ips: [198.51.100.1], keys: { id: a, <sk_far> } }";
    let routes = "publishable: /token, scopes: { read: /data/*, write: /data/secret }";
    let rig = Rig::with_keys(&format!("auth: {{ {PREFIXES}, {routes} }}\nlimits: {{}}"), accounts);
    for (key, target, cause) in [
        ("sk_a", "/data/secret", "200"),
        ("", "/", "401 missing_key"),
        ("SK_A", "/", "401 invalid_key"),
        ("sk_revoked", "/", "401 invalid_key"),
        ("sk_old", "/", "401 expired_key"),
        ("sk_due", "/", "200"),
        ("sk_closed", "/", "401 inactive_account"),
        ("sk_new", "/", "403 not_approved"),
        ("sk_test_new", "/", "200"),
        ("sk_near", "/", "200"),
        ("sk_far", "/", "403 ip_not_allowed"),
        ("pk_a", "/token", "200"),
        ("pk_a", "/", "403 key_type"),
        ("sk_reader", "/data/x", "200"),
        ("sk_reader", "/data/secret", "403 scope"),
        ("sk_none", "/data/x", "403 scope"),
        ("sk_none", "/", "200"),
    ] {
        let answer = rig.send(&by(key).to(target));
        assert_eq!(answer.cause(), cause, "{key} on {target}");
        assert_eq!(
            answer.header("WWW-Authenticate").starts_with("Bearer realm="),
            answer.status == 401 || answer.cause() == "403 scope"
        );
    }
}

#[test]
fn a_mode_that_is_not_served_is_refused_with_or_without_a_keys_file() {
    let policy = format!("auth: {{ {PREFIXES}, modes: test }}\nlimits: {{}}");
    let accounts = "a: { keys: [{ id: a, <sk_a> }, { id: b, <sk_test_a> }] }";
    for rig in [Rig::new(&policy), Rig::with_keys(&policy, accounts)] {
        rig.expect([(by("sk_a"), 403), (by("sk_test_a"), 200)]);
    }
}

#[test]
fn the_origin_is_told_who_is_calling() {
    let limits = "limits: { it: { per: account, quota: 9/day } }\nplans: { pro: {} }";
    let rig = Rig::with_keys(
        &format!("auth: {{ {PREFIXES} }}\n{limits}"),
        "acme: { plan: pro, keys: { id: prod, <sk_test_a> } }",
    );
    let answer = rig.send(&by("sk_test_a"));
    let told =
        ["Account", "Key-Id", "Plan", "Mode", "Quota-Remaining"].map(|name| answer.told(name));
    assert_eq!(told, ["acme", "prod", "pro", "test", "8"]);
}

#[test]
fn an_account_beats_its_keys_plan_which_beats_its_own_plan_which_beats_the_limit() {
    let rig = Rig::with_keys(
        "limits: { it: { per: key, quota: 1/day } }
         plans: { same: {}, two: { it: 2/day }, three: { it: { quota: 3/day } }, all: { it: unlimited }, pay: { it: { overage: 1 USD } } }",
        "
        none: { keys: { id: a, <none> } }
        same: { plan: same, keys: { id: a, <same> } }
        two: { plan: two, keys: [{ id: a, <two> }, { id: b, <three>, plan: three }] }
        own: { plan: all, limits: { it: 4/day }, keys: [{ id: a, <own> }, { id: b, <own2>, plan: two }] }
        all: { plan: all, keys: { id: a, <all> } }
        pay: { plan: pay, keys: { id: a, <pay> } }
        cap: { plan: pay, limits: { it: { overage: none } }, keys: { id: a, <cap> } }",
    );
    let keys = ["none", "same", "two", "three", "own", "own2", "all", "pay", "cap"];
    assert_eq!(keys.map(|key| rig.passed(&by(key), 9)), [1, 1, 2, 3, 4, 4, 9, 9, 1]);
    assert!(rig.send(&by("all")).headers.is_empty());
    let query = crate::billing::UsageQuery { account: Some("all".into()), ..Default::default() };
    assert_eq!(rig.run(rig.gate.store().usage(&query)).unwrap()[0].used.floor(), 10);
}

#[test]
fn a_plan_changes_a_rate_a_burst_or_a_capacity_and_keeps_the_rest() {
    for (terms, change, passed) in [
        ("rate: 5/min, burst: 2/s", "300/min", 2),
        ("rate: 5/min, burst: 2/s", "{ burst: 3/s }", 3),
        ("rate: 5/min, burst: 2/s", "{ burst: none }", 5),
        ("rate: 5/min, burst: 2/s", "unlimited", 9),
        ("rate: 1/s, algorithm: bucket", "{ capacity: 4 }", 4),
        ("concurrent: 5", "0", 0),
    ] {
        let policy = format!(
            "limits: {{ it: {{ per: key, {terms} }} }}\nplans: {{ p: {{ it: {change} }} }}"
        );
        let rig = Rig::with_keys(&policy, "a: { plan: p, keys: { id: a, <a> } }");
        assert_eq!(rig.passed(&by("a"), 9), passed, "{terms} with {change}");
    }
}

#[test]
fn the_more_specific_of_a_public_and_a_protected_route_decides() {
    let auth = "public: [GET /docs/*, GET /health], scopes: { all: /*, staff: /docs/staff/* }";
    Rig::with_keys(&format!("auth: {{ {auth} }}\nlimits: {{}}"), TWO_ACCOUNTS).expect([
        (get("/health"), 200),
        (ask("POST", "/health"), 401),
        (get("/docs/intro"), 200),
        (get("/docs/staff/pay"), 401),
        (get("/docs/staff/../intro"), 401),
    ]);
}

#[test]
fn under_required_only_the_listed_and_scoped_routes_need_a_key() {
    let policy = "auth: { required: /v1/*, scopes: { admin: /admin } }\nlimits: {}";
    let steps = [("/", 200), ("/v1/x", 401), ("/x/../V1", 401), ("/admin", 401)];
    Rig::with_keys(policy, TWO_ACCOUNTS).expect(steps.map(|(path, status)| (get(path), status)));
}

fn slow_account(key: &str, more: &str) -> String {
    let argon2 =
        Argon2::new(Algorithm::Argon2id, Version::V0x13, Params::new(8, 1, 1, None).unwrap());
    let hash = argon2.hash_password_with_salt(key.as_bytes(), b"sixteen byte salt").unwrap();
    format!("{key}: {{ keys: {{ id: one, argon2id: '{hash}', {more} }} }}")
}

#[test]
fn an_argon2id_key_is_verified_once_whether_right_or_wrong() {
    let mut rig = Rig::with_keys("limits: {}", &slow_account("acme", "hint: me"));
    rig.expect([(by("acme"), 200), (by("came"), 401), (by("bolt"), 401)]);
    // A verdict that is ready at the first poll waited for no other thread.
    let at_once = |rig: &Rig, key| {
        rig.run(async {
            rig.decide(&by(key)).now_or_never().map(|decision| decision.verdict().admitted)
        })
    };
    assert_eq!([at_once(&rig, "acme"), at_once(&rig, "came")], [Some(true), Some(false)]);

    let both = format!("{}\n {}", slow_account("acme", ""), slow_account("bolt", ""));
    rig.reload("limits: {}", Some(&both));
    assert_eq!((at_once(&rig, "acme"), rig.status(&by("bolt"))), (Some(true), 200));
    rig.reload("limits: {}", Some(&both.replacen("id: one", "id: one, revoked: true", 1)));
    rig.expect([(by("acme"), 401), (by("bolt"), 200)]);
}
