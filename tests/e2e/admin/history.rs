//! Reloads, the policy's history, and rollback.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::{Rig, act, assert_problem, fields, from, on_every_store, read, run, try_act};
use crate::support::{Headgate, wait_until};

on_every_store!(
    a_rollback_rewrites_the_file_and_keeps_the_counts,
    an_invalid_edit_is_reported_and_set_aside,
);

fn hourly(rate: u32) -> String {
    format!("limits:\n  hourly: {{ per: account, rate: {rate}/h }} # as sold")
}

#[track_caller]
fn edit(proxy: &Headgate, policy: &str) -> Value {
    proxy.folder.write("policy.yaml", policy);
    act(proxy, "reload", "")["version"].take()
}

fn versions(proxy: &Headgate) -> Value {
    let history = read(proxy, "history");
    history.as_array().unwrap().iter().map(|one| fields(one, "version in_force same_as")).collect()
}

fn a_rollback_rewrites_the_file_and_keeps_the_counts(rig: Rig) {
    let proxy = rig.setup(&hourly(3)).start();
    assert_eq!(fields(&act(&proxy, "reload", ""), "changed version"), json!([false, 1]));
    assert_eq!(edit(&proxy, &rig.policy(&hourly(1))), 2);
    assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 429]);
    let diff = read(&proxy, "history")[0]["diff"].as_str().unwrap().to_owned();
    assert!(
        diff.contains("\n-  hourly: { per: account, rate: 3/h } # as sold\n+  hourly"),
        "{diff}"
    );

    assert_eq!(fields(&act(&proxy, "rollback", ""), "restored version"), json!([1, 3]));
    assert_eq!(proxy.statuses(&from("acme", "/"), 3), [200, 200, 429]);
    assert_eq!(proxy.folder.read("policy.yaml"), rig.policy(&hourly(3)));
    assert_eq!(versions(&proxy), json!([[3, true, 1], [2, false, null], [1, false, null]]));
    act(&proxy, "rollback", r#"{"version":2}"#);
    assert_eq!(read(&proxy, "status")["limits"][0]["terms"], "1/h");
}

fn an_invalid_edit_is_reported_and_set_aside(rig: Rig) {
    let proxy = rig.setup(&hourly(3)).start();
    let broken = rig.policy(&hourly(3).replace("rate", "rat"));
    proxy.folder.write("policy.yaml", &broken);
    assert_problem(&try_act(&proxy, "reload", ""), 422, "policy.yaml:5:");
    assert!(read(&proxy, "status")["reload_error"]["message"].is_string());
    assert_eq!(proxy.send(&from("acme", "/")).number("x-ratelimit-limit"), 3);

    assert_eq!(fields(&act(&proxy, "rollback", ""), "restored version"), json!([1, 1]));
    assert_eq!(proxy.folder.read("policy.yaml.rejected"), broken);
    assert_eq!(proxy.folder.read("policy.yaml"), rig.policy(&hourly(3)));
    assert_eq!(read(&proxy, "status")["reload_error"], Value::Null);
}

#[test]
fn the_history_outlasts_a_restart() {
    for rig in [Rig::on("./data"), Rig::on_redis()] {
        let setup = rig.setup(&hourly(3));
        edit(&setup.start(), &rig.policy(&hourly(1)));
        let proxy = setup.start();
        assert_eq!(versions(&proxy), json!([[2, true, null], [1, false, null]]));
        act(&proxy, "rollback", "");
        assert_eq!(proxy.send(&from("acme", "/")).number("x-ratelimit-limit"), 3);
    }
}

#[test]
fn a_fleet_shares_its_history_and_each_node_rolls_back_its_own_file() {
    let rig = Rig::on_redis();
    let (first, second) = (rig.setup(&hourly(3)).start(), rig.setup(&hourly(3)).start());
    assert_eq!(versions(&first), versions(&second));
    for node in [&first, &second] {
        assert_eq!(edit(node, &rig.policy(&hourly(1))), 2);
    }
    act(&first, "rollback", "");
    assert_eq!(versions(&second), json!([[3, false, 1], [2, true, null], [1, false, null]]));
    assert_eq!(fields(&act(&second, "rollback", ""), "restored version"), json!([1, 3]));
}

#[test]
fn a_rollback_that_cannot_be_made_changes_nothing() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(&hourly(3)).start();
    let with_plan = rig.policy(&format!("{}\nplans: {{ pro: {{}} }}", hourly(3)));
    edit(&proxy, &with_plan);
    fs::set_permissions(proxy.folder.path("policy.yaml"), Permissions::from_mode(0o444)).unwrap();
    assert_problem(&try_act(&proxy, "rollback", ""), 409, "read-only");
    run(&proxy, "keys plan acme pro").ok();
    assert_problem(&try_act(&proxy, "rollback", ""), 422, "does not load with today's keys");
    assert_eq!(proxy.folder.read("policy.yaml"), with_plan);
}

#[test]
fn a_diff_shows_no_secret_and_a_rollback_restores_it() {
    let (rig, secret) = (Rig::on("memory"), "a-secret-that-signs-events");
    let url = rig.origin.url();
    let hooked = format!("limits: {{}}\nwebhooks: {{ ops: {{ url: '{url}', secret: {secret} }} }}");
    let proxy = rig.setup(&hooked).start();
    edit(&proxy, &rig.policy("limits: {}"));
    let history = read(&proxy, "history").to_string();
    assert!(history.contains("-webhooks:") && !history.contains(secret), "{history}");
    act(&proxy, "rollback", "");
    assert!(proxy.folder.read("policy.yaml").contains(secret));
}

#[test]
fn a_rollback_tries_the_logs_first_and_is_audited_once_it_has_written() {
    let (rig, audited) = (Rig::on("memory"), "audit_log: audit.log\nlimits: {}");
    let logged = format!("{audited}\naccess_log: logs/access.log");
    let proxy = rig.setup(&logged).file("logs/access.log", "").start();
    let (folder, logs) = (&proxy.folder, proxy.folder.path("logs"));
    edit(&proxy, &rig.policy(audited));
    fs::remove_dir_all(&logs).unwrap();
    assert_problem(&try_act(&proxy, "rollback", ""), 422, "cannot open the access log");
    assert_eq!(folder.read("policy.yaml"), rig.policy(audited));
    assert!(!folder.read("audit.log").contains("rollback"));

    // The folder's lock holds the rollback between its trial and its write.
    fs::create_dir(&logs).unwrap();
    let lock = File::open(folder.path(".")).unwrap();
    lock.lock().unwrap();
    std::thread::scope(|scope| {
        let rollback = scope.spawn(|| try_act(&proxy, "rollback", ""));
        wait_until("the trial", || logs.join("access.log").exists());
        fs::remove_dir_all(&logs).unwrap();
        lock.unlock().unwrap();
        assert_problem(&rollback.join().unwrap(), 422, "was rolled back, but");
    });
    assert!(folder.read("audit.log").contains(r#""rollback","to_version":1,"in_force":false"#));
}
