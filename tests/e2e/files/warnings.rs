//! What is valid, but probably not what its author meant.

use std::path::Path;

use super::edited;
use crate::support::{Folder, Headgate, Origin, get};

#[test]
fn a_warning_shows_its_line_and_fails_only_a_strict_check() {
    let folder = edited("10.0.0.1/32", "10.0.0.1/32, 0.0.0.0/0");
    let ran = folder.run(&["check", "policy.yaml"]);
    assert!(
        ran.err.starts_with("policy.yaml:3:32: warning: `trusted_proxies` has 0.0.0.0/0"),
        "{ran:?}"
    );
    assert!(ran.err.contains("\n    3 | trusted_proxies"), "{ran:?}");
    assert!(ran.ok().contains("is valid"));
    let said = folder.run(&["check", "--strict", "policy.yaml"]).failure();
    assert!(said.ends_with("policy.yaml fails --strict: 1 warning\n"), "{said}");
    edited("10.0.0.1/32", "10.0.0.0/8").run(&["check", "--strict", "policy.yaml"]).ok();
}

#[test]
fn an_empty_plan_gets_a_warning_in_the_keys_file() {
    for empty in ["plan:", "plan: ~", "plan: null", "plan: # pro"] {
        let said = edited("plan: pro", empty).run(&["check", "--strict", "policy.yaml"]).failure();
        assert!(said.starts_with("keys.yaml:12:5: warning: `plan` is empty"), "{said}");
    }
}

#[test]
fn a_running_proxy_logs_a_warning_once_for_each_load() {
    let origin = Origin::plain();
    let policy = "trusted_proxies: ['::/0']\nlimits: {}\n";
    let proxy = Headgate::start(policy, &origin);
    let logged = || {
        let is_it = |line: &&str| line.contains("WARN") && line.contains("policy.yaml:2:");
        proxy.log().lines().filter(is_it).count()
    };
    proxy.statuses(&get("/"), 3);
    assert_eq!(logged(), 1);
    proxy.replace_policy(&format!("{policy}timezone: UTC\n"));
    proxy.wait_for_log("reloaded");
    assert_eq!(logged(), 2);
}

#[test]
fn no_shipped_policy_has_a_warning() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let models = root.join("policies").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut policies: Vec<_> =
        models.filter(|path| path.extension().is_some_and(|ending| ending == "yaml")).collect();
    policies.extend(
        ["compose/config", "systemd"]
            .map(|folder| root.join(format!("examples/deploy/{folder}/policy.yaml"))),
    );
    let folder = Folder::new();
    folder.run(&["init"]).ok();
    policies.push(folder.path("headgate.yaml"));
    assert!(policies.len() > 10);
    for policy in policies {
        folder.run(&["check", "--strict", policy.to_str().unwrap()]).ok();
    }
}
