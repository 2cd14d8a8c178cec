//! `headgate keys` on accounts in the store.

use super::*;
use crate::fleet::servers::Redis;
use crate::support::{Folder, Ran, keys_of, sha256};

/// `admin` is a proxy's admin address, or `off`.
fn keys(folder: &Folder, admin: impl ToString, line: &str) -> Ran {
    let line = format!("keys {line} --policy policy.yaml --admin {}", admin.to_string());
    let mut command = folder.command(&line.split(' ').collect::<Vec<_>>());
    Ran::of(command.env("HEADGATE_SECRET", SECRET))
}

#[test]
fn every_command_works_on_either_kind_of_account() {
    let origin = Origin::plain();
    let setup = setup("./data", "keys: keys.yaml", &origin).file("keys.yaml", keys_of(&["old"]));
    let proxy = setup.start();
    let run = |line: &str| keys(&proxy.folder, proxy.admin, line);
    let created = run("create new --id main --plan free").ok();
    assert!(!proxy.folder.read("keys.yaml").contains("new"));
    for (account, first) in [("new", created.trim()), ("old", "old-key")] {
        let second = run(&format!("rotate {account} --grace 0")).ok();
        assert_eq!([status(&proxy, first), status(&proxy, second.trim())], [401, 200]);
        run(&format!("plan {account} pro")).ok();
        run(&format!("set {account} --status inactive --anchor 2026-03-10 --zone Asia/Tokyo")).ok();
        assert_eq!(status(&proxy, second.trim()), 401);
        run(&format!("set {account} --status active --zone none")).ok();
        let shown = read(&proxy, &format!("accounts/{account}"));
        let fields = ["plan", "billing_anchor", "timezone"].map(|field| shown[field].clone());
        assert_eq!(fields, [json!("pro"), json!("2026-03-10"), Value::Null]);
        assert_eq!(status(&proxy, second.trim()), 200);
        run(&format!("revoke {account}")).ok();
        assert_eq!(status(&proxy, second.trim()), 401);
    }
    let listed = run("list --format csv").ok();
    assert!(
        listed.contains("\nold,active,main-2,revoked")
            && listed.contains("\nnew,active,main-2,revoked,hg_,pro"),
        "{listed}"
    );

    assert!(run("create other --expires 2020-01-01").failure().contains("has passed"));
    call(&proxy, "GET accounts/other", Value::Null, 404);
    call(&proxy, "PATCH accounts/new", json!({ "limits": { "yearly": "9/year" } }), 200);
    assert!(run("plan new free").err.contains("still override the plan for: `yearly`"));
}

#[test]
fn a_keys_file_moves_into_the_store_with_no_key_changing() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let bulk: Vec<String> = (0..1100).map(|number| format!("bulk-{number}")).collect();
    let file = keys_of(&Vec::from_iter(bulk.iter().map(String::as_str)))
        + &format!(
            "  acme:\n    plan: pro\n    limits: {{ yearly: 1,000/year }}\n    keys:\n      \
             - {{ id: a, sha256: {} }}\n      - {{ id: b, sha256: {}, revoked: true }}\n",
            sha256("acme-a"),
            sha256("acme-b")
        );
    let store = patient(&redis.url());
    let proxy = setup(&store, "keys: keys.yaml", &origin).file("keys.yaml", file).start();
    let run = |line: &str| keys(&proxy.folder, proxy.admin, line);
    let slow = run("create acme --id slow --argon2id").ok();
    assert_eq!(status(&proxy, "acme-a"), 200);
    let imported = run("import keys.yaml");
    assert!(imported.err.contains("Imported 1101 accounts"), "{imported:?}");

    // While the file has the account, it alone decides.
    run("revoke bulk-7").ok();
    assert_eq!(status(&proxy, "bulk-7-key"), 401);
    assert!(run("import keys.yaml").err.contains("Imported 1 account. 1100 were"));

    proxy.replace_policy(&policy(&store, ""));
    let sent = ["acme-b", "bulk-7-key", "bulk-1099-key", slow.trim(), "acme-a"];
    assert_eq!(sent.map(|key| status(&proxy, key)), [401, 401, 200, 200, 200]);
    assert_eq!(origin.last().header("x-headgate-quota-remaining"), Some("997"));
    assert_eq!(run("list --format csv").ok().lines().count(), 1 + 1103);

    run("revoke acme a").ok();
    assert!(run("import keys.yaml").failure().contains("Left out 1 account"));
    assert_eq!(status(&proxy, "acme-a"), 401);
}

#[test]
fn with_no_proxy_the_commands_open_the_store() {
    let origin = Origin::plain();
    let setup = setup("./data", "", &origin).file("old.yaml", keys_of(&["old"]));
    let key = keys(&setup.folder, "off", "create acme --plan pro").ok();
    keys(&setup.folder, "off", "import old.yaml").ok();
    assert!(keys(&setup.folder, "off", "list").ok().contains("acme"));
    let proxy = setup.start();
    assert_eq!([status(&proxy, key.trim()), status(&proxy, "old-key")], [200, 200]);
    assert!(keys(&setup.folder, "off", "list").failure().contains("in use"));
}

#[test]
fn a_copy_of_the_store_has_its_accounts() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let from = setup("./data", "", &origin);
    let proxy = from.start();
    let key = sign_up(&proxy, "acme", "pro");
    let mut copy = from.folder.command(&["store", "copy", "./data", &redis.url()]);
    Ran::of(copy.env("HEADGATE_SECRET", SECRET)).ok();
    assert_eq!(status(&setup(&patient(&redis.url()), "", &origin).start(), &key), 200);
}

#[test]
fn a_name_that_would_be_misread_is_refused_when_new_and_warned_of_in_a_file() {
    let setup = Setup::new("auth: { keys: keys.yaml }\nlimits: {}");
    let folder = setup.file("keys.yaml", keys_of(&["'*'", "' acme'"])).folder;
    let checked = folder.run(&["check", "policy.yaml"]);
    assert!(checked.err.contains("`*` is not a name") && checked.err.contains("with a space"));
    checked.ok();
    let created =
        folder.run(&["keys", "create", "bolt ", "--policy", "policy.yaml", "--admin", "off"]);
    assert!(created.failure().contains("with a space"));
}
