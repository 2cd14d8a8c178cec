//! Edits to the policy and the keys file while the proxy runs.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;

use crate::support::{Headgate, Origin, Ran, Setup, get, keys_of, wait_until};

fn policy(limit: u32) -> String {
    format!("version: 1\nlimits:\n  all: {{ per: ip, rate: {limit}/h }}\n")
}

fn limit_in_force(proxy: &Headgate) -> i64 {
    proxy.send(&get("/")).number("x-ratelimit-limit")
}

#[test]
fn an_edit_in_place_or_by_rename_applies_and_keeps_connections_and_counts() {
    let origin = Origin::plain();
    let proxy = Headgate::start(&policy(10), &origin);
    let mut connection = proxy.connect();
    let mut remaining = || connection.send(&get("/")).unwrap().number("x-ratelimit-remaining");
    assert_eq!(remaining(), 9);
    proxy.reloading(|| fs::write(proxy.folder.path("policy.yaml"), policy(20)).unwrap());
    assert_eq!(remaining(), 18);
    proxy.replace_policy(&policy(30));
    assert_eq!(remaining(), 27);
}

#[test]
fn a_mounted_config_applies_at_each_swap_of_its_data_link() {
    let origin = Origin::plain();
    let setup = Setup::new("").origin(&origin);
    let folder = &setup.folder;
    let mount = |version: u32| {
        folder.write(&format!("..{version}/policy.yaml"), policy(version));
        symlink(format!("..{version}"), folder.path("..data_tmp")).unwrap();
        fs::rename(folder.path("..data_tmp"), folder.path("..data")).unwrap();
    };
    mount(10);
    fs::remove_file(folder.path("policy.yaml")).unwrap();
    symlink("..data/policy.yaml", folder.path("policy.yaml")).unwrap();
    let proxy = setup.start();
    for version in 11..=13 {
        proxy.reloading(|| {
            mount(version);
            fs::remove_dir_all(folder.path(&format!("..{}", version - 1))).unwrap();
        });
        assert_eq!(limit_in_force(&proxy), i64::from(version));
    }
}

#[test]
fn sighup_reads_the_files_at_once_even_while_a_writer_has_them_open() {
    let origin = Origin::plain();
    let proxy = Headgate::start(&policy(10), &origin);
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("the files are the same");
    let mut file = File::create(proxy.folder.path("policy.yaml")).unwrap();
    file.write_all(policy(20).as_bytes()).unwrap();
    proxy.reloading(|| proxy.signal(Signal::HUP));
    assert_eq!(limit_in_force(&proxy), 20);
}

#[test]
fn the_keys_file_reloads_too_and_a_bad_one_changes_nothing() {
    let origin = Origin::plain();
    let setup = Setup::new("auth: { keys: keys.yaml }\nlimits: {}").origin(&origin);
    let proxy = setup.file("keys.yaml", keys_of(&["acme"])).start();
    let statuses =
        || ["acme-key", "bolt-key"].map(|key| proxy.send(&get("/").bearer(key)).status());
    assert_eq!(statuses(), [200, 401]);
    proxy.reloading(|| _ = proxy.folder.write("keys.yaml", keys_of(&["bolt"])));
    assert_eq!(statuses(), [401, 200]);
    fs::remove_file(proxy.folder.path("keys.yaml")).unwrap();
    proxy.wait_for_log("cannot read keys.yaml");
    proxy.wait_for_log("`headgate keys create ACCOUNT` makes it");
    assert_eq!(statuses(), [401, 200]);
    proxy.reloading(|| _ = proxy.folder.write("keys.yaml", keys_of(&["acme", "bolt"])));
    assert_eq!(statuses(), [200, 200]);
}

#[test]
fn a_key_is_withdrawn_even_while_the_policy_on_disk_is_invalid() {
    let origin = Origin::plain();
    let text = policy(10) + "auth: { keys: keys.yaml }\n";
    let proxy = Setup::new(&text).origin(&origin).file("keys.yaml", keys_of(&["acme"])).start();
    let statuses =
        || ["acme-key", "bolt-key"].map(|key| proxy.send(&get("/").bearer(key)).status());
    proxy.folder.write("policy.yaml", text.replace("rate", "rait"));
    proxy.wait_for_log("unknown field `rait`");
    for (account, expected) in [("bolt", [401, 200]), ("acme", [200, 401])] {
        proxy.reloading(|| _ = proxy.folder.write("keys.yaml", keys_of(&[account])));
        assert_eq!(statuses(), expected);
        assert_eq!(proxy.metric("reload_ok"), 0.0);
    }
    proxy.folder.write("policy.yaml", text);
    wait_until("the failure to clear", || proxy.metric("reload_ok") == 1.0);
    assert_eq!(statuses(), [200, 401]);
}

#[test]
fn an_invalid_or_truncated_policy_is_reported_and_the_old_one_holds() {
    let origin = Origin::plain();
    let proxy = Headgate::start(&policy(10), &origin);
    for (text, complaint) in [
        (policy(20).replace("rate", "rait"), "policy.yaml:3:19: unknown field `rait`"),
        (String::new(), "the file is empty"),
        ("version: 1\nlimits:\n".into(), "has no `limits`"),
    ] {
        fs::write(proxy.folder.path("policy.yaml"), text).unwrap();
        proxy.wait_for_log(complaint);
        wait_until("the failure to show", || proxy.metric("reload_ok") == 0.0);
        assert_eq!(limit_in_force(&proxy), 10);
    }
    proxy.replace_policy(&policy(20));
    wait_until("the failure to clear", || proxy.metric("reload_ok") == 1.0);
    assert_eq!(limit_in_force(&proxy), 20);
}

#[cfg(target_os = "linux")]
#[test]
fn half_a_file_that_is_a_valid_policy_is_not_read_while_its_writer_has_it_open() {
    for is_made_anew in [false, true] {
        let origin = Origin::plain();
        let proxy = Headgate::start(&policy(10), &origin);
        let path = proxy.folder.path("policy.yaml");
        if is_made_anew {
            fs::remove_file(&path).unwrap();
        }
        let mut file = File::create(path).unwrap();
        file.write_all(policy(999).as_bytes()).unwrap();
        // Only time can show that nothing happens. The watcher looks ten times a second.
        std::thread::sleep(Duration::from_millis(700));
        assert_eq!(limit_in_force(&proxy), 10, "made anew: {is_made_anew}");
        file.write_all(b"  rest: { per: ip, rate: 5/h }\n").unwrap();
        proxy.reloading(|| drop(file));
        assert_eq!((limit_in_force(&proxy), proxy.metric("policy_generation")), (5, 2.0));
    }
}

#[test]
fn a_setting_that_needs_a_restart_says_so_and_the_rest_applies() {
    let (origin, moved) = (Origin::plain(), Origin::plain());
    let proxy = Setup::new(&format!("{}origin: {}", policy(10), origin.url())).start();
    proxy.replace_policy(&format!("{}origin: {}\nstore: memory", policy(20), moved.url()));
    proxy.wait_for_log("`store` has changed, and needs a restart");
    assert_eq!((limit_in_force(&proxy), origin.count(), moved.count()), (20, 0, 1));
    assert_eq!(proxy.log().matches("needs a restart").count(), 1);
}

#[test]
fn reloads_under_load_fail_no_request_and_lose_no_count() {
    let origin = Origin::plain();
    let proxy = Headgate::start(&policy(1_000_000), &origin);
    let is_done = AtomicBool::new(false);
    let (mut connection, load) = (proxy.connect(), &is_done);
    std::thread::scope(|scope| {
        let caller = scope.spawn(move || {
            while !load.load(SeqCst) {
                assert_eq!(connection.send(&get("/")).unwrap().status(), 200);
            }
        });
        let editor = scope
            .spawn(|| (1..=5).for_each(|more| proxy.replace_policy(&policy(1_000_000 + more))));
        let edited = editor.join();
        is_done.store(true, SeqCst);
        edited.and(caller.join()).unwrap();
    });
    let remaining = proxy.send(&get("/")).number("x-ratelimit-remaining");
    assert_eq!(1_000_005 - remaining, origin.count() as i64);
}

#[test]
fn a_reload_that_is_stuck_does_not_hold_up_a_stop() {
    let origin = Origin::plain();
    let proxy = Headgate::start(&policy(10), &origin);
    let (pipe, path) = (proxy.folder.path("pipe"), proxy.folder.path("policy.yaml"));
    Ran::of(std::process::Command::new("mkfifo").arg(&pipe)).ok();
    fs::rename(pipe, &path).unwrap();
    proxy.signal(Signal::HUP);
    // This opens once a reload is reading, and that read lasts until it is closed.
    let _writer = File::create(path).unwrap();
    assert_eq!(proxy.metric("policy_generation"), 1.0);
    proxy.stop();
}
