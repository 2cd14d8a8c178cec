//! The routes for accounts and keys, on one node.

use std::thread;

use rustix::process::Signal;

use super::*;
use crate::support::{Connection, Ran, keys_of, sha256, wait_until};

#[test]
fn an_account_is_created_read_replaced_patched_and_deleted() {
    let origin = Origin::plain();
    let proxy = setup("./data", "", &origin).start();
    let fields =
        json!({ "plan": "pro", "limits": { "yearly": "7/year" }, "billing_anchor": "2026-01-31" });
    call(&proxy, "PUT accounts/caf%C3%A9%2F1", fields, 201);
    let key = new_key(&proxy, "caf%C3%A9%2F1/keys", Value::Null);
    assert_eq!(status(&proxy, &key), 200);
    assert_eq!(origin.last().header("x-headgate-account"), Some("café/1"));
    assert_eq!(origin.last().header("x-headgate-quota-remaining"), Some("6"));

    let again = request("PUT accounts/caf%C3%A9%2F1", json!({})).header("If-None-Match", "*");
    assert_eq!(proxy.ask_admin(again).status(), 412);
    let patch = json!({ "plan": null, "limits": { "hourly": "9/h" }, "allow_ips": "192.0.2.0/24" });
    call(&proxy, "PATCH accounts/caf%C3%A9%2F1", patch, 200);
    let expected = json!({
        "name": "café/1", "plan": null, "status": "active", "allow_ips": ["192.0.2.0/24"],
        "billing_anchor": "2026-01-31", "timezone": null, "source": "store",
        "limits": { "yearly": "7/year", "hourly": "9/h" },
        "keys": [{ "id": "key", "state": "active", "prefix": "hg_", "plan": null, "scopes": null,
            "expires": null, "revoked": false, "counts_as": null }],
    });
    assert_eq!(read(&proxy, "accounts/caf%C3%A9%2F1"), expected);
    assert_eq!(status(&proxy, &key), 403);

    let replaced = call(&proxy, "PUT accounts/caf%C3%A9%2F1", json!({ "plan": "free" }), 200);
    assert_eq!((&replaced["limits"], &replaced["keys"]), (&json!({}), &expected["keys"]));
    assert_eq!(proxy.statuses(&get("/").bearer(&key), 3), [200, 200, 402]);

    call(&proxy, "DELETE accounts/caf%C3%A9%2F1", Value::Null, 204);
    assert_eq!(status(&proxy, &key), 401);
    call(&proxy, "GET accounts/caf%C3%A9%2F1", Value::Null, 404);
    assert_eq!(read(&proxy, "usage")[0]["used"], 3);
}

#[test]
fn a_mistake_is_named_and_changes_nothing() {
    let origin = Origin::plain();
    let setup = setup("memory", "keys: keys.yaml", &origin).file("keys.yaml", keys_of(&["old"]));
    let proxy = setup.env("PLAN", "pro").start();
    let key = sign_up(&proxy, "acme", "free");
    let before = read(&proxy, "accounts?keys=true");
    let mistakes = [
        ("PUT accounts/new", json!({ "plan": "por" }), 400, "did you mean `pro`"),
        ("PUT accounts/new", json!({ "plan": "${PLAN}" }), 400, "no plan named `${PLAN}`"),
        ("PUT accounts/new", json!({ "keys": [] }), 400, "`keys` cannot be set"),
        ("PUT accounts/new", json!({ "allow_ips": null }), 400, "in `allow_ips`"),
        ("PUT accounts/%20new", json!({}), 400, "start or end with a space"),
        ("PUT accounts/*", json!({}), 400, "is not a name"),
        ("PUT accounts/a%0Ab", json!({}), 400, "control characters"),
        ("PUT accounts/%FF", json!({}), 400, "UTF-8"),
        ("PATCH accounts/acme", json!({ "pan": null }), 400, "did you mean `plan`"),
        ("PATCH accounts/acme", json!({ "limits": { "yearly": "5/s" } }), 400, "in `limits`"),
        ("PATCH accounts/acme", json!({ "limits": { "other": "5/s" } }), 400, "no limit named"),
        ("PATCH accounts/acme", json!({ "billing_anchor": "31/1" }), 400, "not a date"),
        ("PATCH accounts/acme", json!({ "status": "gone" }), 400, "unknown value"),
        ("PATCH accounts/nobody", json!({}), 404, "no account named"),
        ("DELETE accounts/nobody", Value::Null, 404, "no account named"),
        ("PATCH accounts/old", json!({ "plan": "pro" }), 409, "in the keys file"),
        ("DELETE accounts/old/keys/main", Value::Null, 409, "in the keys file"),
        ("POST accounts/acme/keys", json!({ "id": "main" }), 409, "has a key `main`"),
        ("POST accounts/acme/keys", json!({ "sha256": sha256("old-key") }), 409, "has this hash"),
        ("POST accounts/acme/keys", json!({ "sha256": sha256(&key) }), 409, "has this hash"),
        ("POST accounts/acme/keys", json!({ "sha256": key }), 400, "not a SHA-256"),
        ("POST accounts/acme/keys", json!({ "plan": "gold" }), 400, "no plan named"),
        ("POST accounts/acme/keys", json!({ "scopes": ["all"] }), 400, "no scope named"),
        ("POST accounts/acme/keys", json!({ "mode": "test" }), 400, "auth.prefixes"),
        ("POST accounts/acme/keys", json!({ "expires": "2020-01-01" }), 400, "has passed"),
        ("POST accounts/acme/keys/main/rotate", json!({ "grace": "soon" }), 400, "in `grace`"),
        (&format!("DELETE accounts/acme/keys/{key}"), Value::Null, 404, "no key with that id"),
    ];
    for (line, body, status, advice) in mistakes {
        let detail = call(&proxy, line, body, status)["detail"].as_str().unwrap().to_owned();
        assert!(detail.contains(advice) && !detail.contains(&key), "{line}: {detail}");
    }
    assert_eq!(read(&proxy, "accounts?keys=true"), before);
    assert_eq!([status(&proxy, "old-key"), status(&proxy, &key)], [200, 200]);
}

#[test]
fn keys_take_a_mode_scopes_and_hashes_from_elsewhere_and_rotate() {
    let origin = Origin::plain();
    let auth =
        "scopes: { a: [/a], b: [/b] }, prefixes: { live_: { mode: live }, test_: { mode: test } }";
    let proxy = setup("memory", auth, &origin).start();
    call(&proxy, "PUT accounts/acme", json!({ "limits": { "yearly": "unlimited" } }), 201);
    let first =
        new_key(&proxy, "acme/keys", json!({ "id": "ci", "mode": "test", "scopes": ["a"] }));
    let second = new_key(&proxy, "acme/keys/ci/rotate", Value::Null);
    assert!(second.starts_with("test_"));
    assert_eq!(
        ["/a", "/b"].map(|path| proxy.send(&get(path).bearer(&second)).status()),
        [200, 403]
    );
    assert_eq!(proxy.send(&get("/").bearer(&first)).number("x-ratelimit-remaining"), 998);
    let third = new_key(&proxy, "acme/keys/ci/rotate", json!({ "grace": 0 }));
    assert_eq!([&first, &second, &third].map(|key| status(&proxy, key)), [401, 401, 200]);

    let registered = json!({ "id": "theirs", "sha256": sha256("made elsewhere").to_uppercase() });
    assert_eq!(call(&proxy, "POST accounts/acme/keys", registered, 201), json!({ "id": "theirs" }));
    let slow = new_key(&proxy, "acme/keys", json!({ "id": "slow", "argon2id": true }));
    assert_eq!(["made elsewhere", &slow].map(|key| status(&proxy, key)), [200, 200]);
    for id in ["theirs", "slow", "slow"] {
        call(&proxy, &format!("DELETE accounts/acme/keys/{id}"), Value::Null, 204);
    }
    assert_eq!(["made elsewhere", &slow].map(|key| status(&proxy, key)), [401, 401]);
}

#[test]
fn answered_changes_outlast_kill_9_and_no_secret_is_kept() {
    let origin = Origin::plain();
    let setup = setup("./data", "", &origin);
    setup
        .folder
        .write("policy.yaml", setup.folder.read("policy.yaml") + "\naccess_log: access.log");
    let mut proxy = setup.start();
    let (kept, revoked) = (sign_up(&proxy, "acme", "free"), sign_up(&proxy, "bolt", "free"));
    proxy.send(&get(&format!("/{revoked}?q={revoked}")).bearer(&kept));
    wait_until("the access log", || setup.folder.read("access.log").contains("acme"));
    let upgrade = json!({ "plan": "pro", "allow_ips": ["127.0.0.0/8"] });
    call(&proxy, "PATCH accounts/acme", upgrade, 200);
    call(&proxy, "DELETE accounts/bolt/keys/main", Value::Null, 204);
    proxy.signal(Signal::KILL);
    proxy.wait_for_exit();

    let proxy = setup.start();
    assert_eq!([status(&proxy, &revoked), status(&proxy, &kept)], [401, 200]);
    assert_eq!(origin.last().header("x-headgate-plan"), Some("pro"));
    for secret in [&kept, &revoked] {
        let mut grep = std::process::Command::new("grep");
        assert_eq!(Ran::of(grep.args(["-r", secret]).arg(setup.folder.path(""))).code, Some(1));
    }
    let audit = setup.folder.read("audit.log");
    let entries = audit.lines().map(|line| line.parse::<Value>().unwrap());
    let actions: Vec<Value> = entries.filter(|entry| entry["event"] == "admin").collect();
    let names = [
        "create_account",
        "create_key",
        "create_account",
        "create_key",
        "change_account",
        "revoke_key",
    ];
    assert_eq!(Vec::from_iter(actions.iter().map(|entry| &entry["action"])), names);
    assert_eq!(actions[4]["before"], json!({ "plan": "free" }));
    assert_eq!(actions[4]["after"], json!({ "plan": "pro", "allow_ips": 1 }));
    assert_eq!(actions[5]["ended_keys"], json!(["main"]));
    assert!(!audit.contains(&sha256(&kept)));
}

#[test]
fn a_policy_that_drops_a_plan_or_limit_in_use_is_refused() {
    let origin = Origin::plain();
    let setup = setup("./data", "", &origin);
    let proxy = setup.start();
    let key = sign_up(&proxy, "acme", "pro");
    call(&proxy, "PUT accounts/bolt", json!({ "limits": { "hourly": "5/h" } }), 201);
    let full = setup.folder.read("policy.yaml");
    for (word, account) in [("hourly:", "`bolt`"), ("pro:", "`acme`")] {
        setup.folder.write("policy.yaml", full.replace(word, "renamed:"));
        let refusal = call(&proxy, "POST reload", Value::Null, 422)["detail"].to_string();
        assert!(refusal.contains(account), "{refusal}");
    }
    assert_eq!(status(&proxy, &key), 200);
    proxy.stop();
    assert!(Ran::of(&mut setup.command()).failure().contains("no plan named `pro`"));

    // Plans that change places keep their accounts.
    setup.folder.write("policy.yaml", &full);
    let proxy = setup.start();
    assert_eq!(status(&proxy, &key), 200);
    proxy.replace_policy(&full.replace("  free: {}\n", ""));
    assert_eq!(status(&proxy, &key), 200);
    assert_eq!(origin.last().header("x-headgate-plan"), Some("pro"));
}

#[test]
fn accounts_of_the_file_and_the_store_are_listed_in_pages() {
    let origin = Origin::plain();
    let setup = setup("memory", "keys: keys.yaml", &origin).file("keys.yaml", keys_of(&["a-file"]));
    let proxy = setup.start();
    thread::scope(|scope| {
        for number in 0..25 {
            let proxy = &proxy;
            scope.spawn(move || call(proxy, &format!("PUT accounts/A{number}"), Value::Null, 201));
        }
    });
    assert_eq!(read(&proxy, "accounts").as_array().unwrap().len(), 20);
    let (mut names, mut next) = (Vec::new(), Some("/api/v1/accounts?search=a&limit=10".to_owned()));
    while let Some(target) = next {
        let page = proxy.ask_admin(get(&target));
        names.extend(page.json().as_array().unwrap().iter().map(|one| one["name"].clone()));
        next = page.header("link").map(|link| link[1..link.find('>').unwrap()].to_owned());
    }
    let expected = (0..25).map(|number| format!("A{number}")).chain(["a-file".into()]);
    assert_eq!(names, Vec::from_iter(expected));
    assert_eq!(read(&proxy, "accounts/a-file")["source"], "file");
}

#[test]
fn credit_and_standing_find_a_stored_account() {
    let origin = Origin::plain();
    let proxy = setup("memory", "", &origin).start();
    let ask = get("/").bearer(&sign_up(&proxy, "acme", "free"));
    call(&proxy, "POST credit", json!({ "account": "acme", "limit": "yearly", "amount": 1 }), 200);
    assert_eq!(proxy.statuses(&ask, 5), [200, 200, 200, 200, 402]);
    let standing = read(&proxy, "standing?account=acme&limit=hourly");
    assert_eq!(
        (&standing["source"], &standing["counters"][0]["used"]),
        (&json!("store"), &json!(4))
    );
    assert_eq!(read(&proxy, "nearest-quota")[0]["allowed"], 4);
}

#[test]
fn a_queued_request_meets_its_accounts_new_plan() {
    let origin = Origin::plain();
    let policy = "store: memory\nauth: { accounts: store }
limits: { slow: { per: account, rate: 1/10min, action: delay, max_wait: 20min } }
plans: { free: {}, pro: { slow: 100/10min } }";
    let proxy = Headgate::start(policy, &origin);
    let ask = get("/").bearer(&sign_up(&proxy, "acme", "free"));
    assert_eq!(proxy.send(&ask).status(), 200);
    let mut waiting = proxy.connect();
    waiting.write(ask.bytes()).unwrap();
    read(&proxy, "status");
    call(&proxy, "PATCH accounts/acme", json!({ "plan": "pro" }), 200);
    assert_eq!(waiting.read().unwrap().status(), 200);
}

#[test]
fn an_accounts_own_time_zone_starts_its_periods() {
    let origin = Origin::plain();
    let proxy = setup("memory", "", &origin).start();
    let key = sign_up(&proxy, "acme", "free");
    call(&proxy, "PATCH accounts/acme", json!({ "timezone": "Tokio" }), 400);
    call(&proxy, "PATCH accounts/acme", json!({ "timezone": "Asia/Tokyo" }), 200);
    assert_eq!(status(&proxy, &key), 200);
    let start = read(&proxy, "usage")[0]["period_start"].as_str().unwrap().to_owned();
    assert!(start.ends_with("-01-01T00:00:00+09:00"), "{start}");
}

#[test]
fn the_read_token_opens_only_what_changes_nothing() {
    let origin = Origin::plain();
    let proxy = setup("memory", "", &origin).env("HEADGATE_ADMIN_READ_TOKEN", "only-reads").start();
    sign_up(&proxy, "acme", "free");
    let reader = |line: &str| {
        let ask = request(line, Value::Null).bearer("only-reads");
        Connection::to(proxy.admin).unwrap().send(&ask).unwrap()
    };
    assert_eq!(reader("GET status").json()["access"], "read");
    assert_eq!(["GET accounts/acme", "GET usage"].map(|line| reader(line).status()), [200, 200]);
    for line in [
        "PUT accounts/a",
        "DELETE accounts/acme",
        "POST accounts/acme/keys",
        "POST reload",
        "POST credit",
    ] {
        assert_eq!(reader(line).status(), 403, "{line}");
    }
    assert_eq!(read(&proxy, "accounts/acme")["keys"].as_array().unwrap().len(), 1);
}

#[test]
fn without_accounts_in_the_store_a_change_says_what_to_set() {
    let proxy = Headgate::start("store: memory\nlimits: {}", &Origin::plain());
    let refusal = call(&proxy, "PUT accounts/acme", Value::Null, 409);
    assert!(refusal["detail"].as_str().unwrap().contains("accounts: store"));
}
