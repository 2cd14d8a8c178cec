//! `headgate keys`.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use super::{Rig, command, fields, run};
use crate::support::{Folder, Headgate, Ran, Setup, get, sha256};

const POLICY: &str = "limits: { hourly: { per: key, rate: 100/h } }
plans: { pro: { hourly: 500/h } }";

/// The secret that a command printed.
#[track_caller]
fn issue(proxy: &Headgate, line: &str) -> String {
    run(proxy, line).ok().strip_suffix('\n').unwrap().into()
}

fn status(proxy: &Headgate, key: &str) -> u16 {
    proxy.send(&get("/").bearer(key)).status()
}

fn listed(proxy: &Headgate, account: &str, names: &str) -> Vec<Value> {
    let json = run(proxy, &format!("keys list {account} --format json")).ok();
    let rows: Vec<Value> = serde_json::from_str(&json).unwrap();
    rows.iter().map(|row| fields(row, names)).collect()
}

/// With no proxy to wait for.
fn offline(folder: &Folder, line: &str) -> Ran {
    let line = format!("keys {line} --policy policy.yaml --admin off");
    folder.run(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn a_new_key_works_at_once_and_only_its_hash_is_kept() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(POLICY).start();
    for (account, options) in [("<script>", ""), ("=1+1", " --argon2id"), ("007", " --expires 9d")]
    {
        let key = issue(&proxy, &format!("keys create {account} --plan pro{options}"));
        assert_eq!(proxy.send(&get("/").bearer(&key)).number("x-ratelimit-limit"), 500);
        assert_eq!(rig.origin.last().header("x-headgate-account"), Some(account));
        let elsewhere =
            [proxy.folder.read("keys.yaml"), run(&proxy, "keys list").ok(), proxy.log()];
        assert!(!elsewhere.concat().contains(&key));
    }
    let csv = run(&proxy, "keys list =1+1 --format csv").ok();
    assert!(csv.ends_with("\n'=1+1,active,key,active,hg_,pro,all,\n"), "{csv}");
}

#[test]
fn edits_keep_every_comment_the_line_endings_and_the_mode() {
    let before = format!(
        "# Customers\nversion: 1\n\naccounts:\n  acme:   # since May\n    keys:\n      \
         # the shop\n      - id: shop\n        sha256: {}  # sent by post\n\n# The end\n",
        sha256("shop-key")
    )
    .replace('\n', "\r\n");
    let rig = Rig::on("memory");
    let proxy = rig.setup(POLICY).file("keys.yaml", &before).start();
    let path = proxy.folder.path("keys.yaml");
    fs::set_permissions(&path, Permissions::from_mode(0o640)).unwrap();
    for line in ["create bolt", "rotate acme", "plan acme pro", "revoke acme shop"] {
        run(&proxy, &format!("keys {line}")).ok();
    }
    let after = proxy.folder.read("keys.yaml");
    let mut rest = after.split_inclusive('\n');
    assert!(before.split_inclusive('\n').all(|old| rest.any(|new| new == old)), "{after}");
    assert_eq!(after.matches('\n').count(), after.matches("\r\n").count());
    assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_rotation_leaves_the_old_key_a_day_and_a_second_ends_it() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(POLICY).start();
    let earliest = Timestamp::now() + SignedDuration::from_hours(24);
    let second = issue(&proxy, "keys rotate acme");
    let latest = Timestamp::now() + SignedDuration::from_secs(24 * 3600 + 1);
    let end = listed(&proxy, "acme", "expires")[0][0].as_str().unwrap().parse().unwrap();
    assert!((earliest..=latest).contains(&end), "{end}");
    assert_eq!(status(&proxy, "acme-key"), 200);
    assert_eq!(proxy.send(&get("/").bearer(&second)).number("x-ratelimit-remaining"), 98);

    let third = issue(&proxy, "keys rotate acme");
    assert_eq!(["acme-key", &second, &third].map(|key| status(&proxy, key)), [401, 200, 200]);
    let fourth = issue(&proxy, "keys rotate acme --grace 0");
    assert_eq!([&second, &third, &fourth].map(|key| status(&proxy, key)), [401, 401, 200]);
    assert_eq!(listed(&proxy, "acme", "id state")[3], json!(["main-4", "active"]));
}

#[test]
fn a_rotation_keeps_the_keys_mode_and_scopes() {
    let rig = Rig::on("memory");
    let policy = "limits: {}\nauth:\n  keys: keys.yaml\n  scopes: { a: [/a], b: [/b] }
  prefixes: { sk_live_: { mode: live }, sk_test_: { mode: test } }";
    let setup = Setup::new(policy).origin(&rig.origin);
    assert!(offline(&setup.folder, "create bolt").ok().starts_with("sk_live_"));
    let proxy = setup.start();
    issue(&proxy, "keys create acme --mode test --scope a");
    let key = issue(&proxy, "keys rotate acme");
    assert!(key.starts_with("sk_test_"));
    assert_eq!(["/a", "/b"].map(|path| proxy.send(&get(path).bearer(&key)).status()), [200, 403]);
}

#[test]
fn revoke_returns_only_when_every_proxy_refuses_the_key() {
    let rig = Rig::on("memory");
    let setup = rig.setup(POLICY);
    let (first, second) = (setup.start(), setup.start());
    let admins = format!("--admin {},{}", first.admin, second.admin);
    for round in 0..4 {
        let key = issue(&first, &format!("keys create acme --id k{round} {admins}"));
        let (ask, mut connections) = (get("/").bearer(&key), [first.connect(), second.connect()]);
        let mut statuses = || connections.each_mut().map(|one| one.send(&ask).unwrap().status());
        assert_eq!(statuses(), [200, 200]);
        run(&first, &format!("keys revoke acme k{round} {admins}")).ok();
        assert_eq!(statuses(), [401, 401]);
    }
    assert_eq!(status(&first, "acme-key"), 200);
}

#[test]
fn with_no_admin_flag_revoke_waits_for_the_proxy_that_the_policy_names() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(POLICY).start();
    proxy.replace_policy(&rig.policy(&format!("admin: {}\n{POLICY}", proxy.admin)));
    let ran = Ran::of(command(&proxy, "keys revoke acme --all").env_remove("HEADGATE_ADMIN"));
    assert!(ran.err.contains("In force on the proxy"), "{ran:?}");
    assert_eq!(status(&proxy, "acme-key"), 401);

    let elsewhere = format!("keys revoke bolt --admin {}", rig.origin.address);
    assert!(run(&proxy, &elsewhere).failure().contains("may still work"));
}

#[test]
fn an_edit_follows_a_symlink_and_is_not_carried_by_an_anchor() {
    let folder = Setup::new(&Rig::on("memory").policy(POLICY)).folder;
    let shared = "version: 1\naccounts:\n  acme: &usual { status: active }\n  bolt: *usual\n";
    symlink(
        folder.write("real/keys.yaml", shared).path("real/keys.yaml"),
        folder.path("keys.yaml"),
    )
    .unwrap();
    assert!(offline(&folder, "plan acme pro").failure().contains("anchor"));
    assert_eq!(folder.read("keys.yaml"), shared);
    let key = offline(&folder, "create bolt").ok();
    assert!(folder.read("real/keys.yaml").contains(&sha256(key.trim())));
    assert!(folder.path("keys.yaml").is_symlink());
}

/// Its keys file names a plan that only `next.yaml` has.
fn proxy_that_cannot_reload(rig: &Rig) -> Headgate {
    let proxy = rig.setup(POLICY).start();
    proxy.folder.write("next.yaml", rig.policy(&POLICY.replace("pro:", "gold:")));
    run(&proxy, "keys plan bolt gold --policy next.yaml --wait 1s").ok();
    proxy.wait_for_log("no plan named `gold`");
    proxy
}

#[test]
fn revoke_fails_while_the_proxy_cannot_take_up_the_edit() {
    let rig = Rig::on("memory");
    let proxy = proxy_that_cannot_reload(&rig);
    let line = "keys revoke acme --policy next.yaml";
    let complaint = run(&proxy, &format!("{line} --wait 1s")).failure();
    assert!(complaint.contains("may still work") && complaint.contains("cannot reload"));
    assert_eq!(status(&proxy, "acme-key"), 200);
    proxy.folder.write("policy.yaml", proxy.folder.read("next.yaml"));
    run(&proxy, line).ok();
    assert_eq!(status(&proxy, "acme-key"), 401);
}

#[test]
fn a_typo_in_the_policy_does_not_stop_a_revocation() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(POLICY).start();
    proxy.folder.write("policy.yaml", "limits: [");
    proxy.wait_for_log("the reload failed");
    Ran::of(command(&proxy, "keys revoke acme --keys keys.yaml").env_remove("HEADGATE_POLICY"))
        .ok();
    assert_eq!([status(&proxy, "acme-key"), status(&proxy, "bolt-key")], [401, 200]);
}

#[test]
fn a_rotation_that_ends_a_key_fails_too_if_that_is_not_in_force() {
    let rig = Rig::on("memory");
    let proxy = proxy_that_cannot_reload(&rig);
    let ran = run(&proxy, "keys rotate acme --grace 0 --policy next.yaml --wait 1s");
    assert!(ran.out.starts_with("hg_"), "{ran:?}");
    assert!(ran.failure().contains("may still work"));
}

#[test]
fn edits_made_at_once_are_all_kept() {
    let rig = Rig::on("memory");
    let proxy = &rig.setup(POLICY).start();
    let keys = std::thread::scope(|scope| {
        scope.spawn(|| run(proxy, "keys revoke bolt").ok());
        let creators = [(); 12].map(|()| scope.spawn(|| issue(proxy, "keys create acme")));
        creators.map(|creator| creator.join().unwrap())
    });
    assert_eq!(keys.map(|key| status(proxy, &key)), [200; 12]);
    assert_eq!(status(proxy, "bolt-key"), 401);
    assert_eq!(proxy.metric("reload_failures_total"), 0.0);
}

#[test]
fn a_mistake_is_named_and_leaves_the_file_alone() {
    let folder = Rig::on("memory").setup(POLICY).folder;
    let before = folder.read("keys.yaml");
    let mistakes = [
        ("create acme --plan por", "`pro`"),
        ("create acme --scope write", "no scope named `write`"),
        ("create acme --id main", "has a key `main` already"),
        ("create acme --expires 2020-01-01", "has passed"),
        ("create acme --mode test", "auth.prefixes"),
        ("create a\nb", "no control characters"),
        ("rotate acne", "did you mean `acme`"),
        ("revoke acme acme-key", "no key with that id"),
        ("plan nobody pro", "no account named `nobody`"),
    ];
    for (line, advice) in mistakes {
        let ran = offline(&folder, line);
        assert!(ran.out.is_empty() && ran.err.contains(advice), "{line}: {ran:?}");
        assert!(!ran.failure().contains("acme-key"));
    }
    assert_eq!(folder.read("keys.yaml"), before);
}

#[test]
fn rotating_an_expired_key_needs_a_new_expiry() {
    let folder = Rig::on("memory").setup(POLICY).folder;
    let before = folder.read("keys.yaml").replace("id: main", "id: main, expires: 2020-01-01");
    folder.write("keys.yaml", &before);
    assert!(offline(&folder, "rotate acme main").failure().contains("pass --expires"));
    assert_eq!(folder.read("keys.yaml"), before);
    offline(&folder, "rotate acme main --expires 2099-01-01").ok();
    assert!(folder.read("keys.yaml").contains("2099-01-01"));
}

#[test]
fn an_edit_keeps_the_bytes_of_comments_in_any_code_page() {
    let folder = Rig::on("memory").setup(POLICY).folder;
    let file = |plan| {
        format!(
            "# Клиенты Ѓ\r\n# Клиенты Ќ\r\nversion: 1\r\naccounts:\r\n  acme: # с мая\r\n    plan: {plan} # тариф\r\n"
        )
    };
    for code_page in [encoding_rs::WINDOWS_1251, encoding_rs::SHIFT_JIS, encoding_rs::UTF_8] {
        let saved = |plan| [&code_page.encode(&file(plan)).0[..], "# é\r\n".as_bytes()].concat();
        folder.write("keys.yaml", saved("old"));
        offline(&folder, "plan acme pro").ok();
        assert_eq!(fs::read(folder.path("keys.yaml")).unwrap(), saved("pro"), "{code_page:?}");
    }
}
