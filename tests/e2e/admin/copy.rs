//! `headgate store copy` and `headgate usage --store`.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::{Rig, from, read, run, succeeded};
use crate::fleet::servers::{Cluster, Redis, Watched};
use crate::support::{Ask, Folder, Headgate, Ran, Setup, post};

const SECRET: &str = "the secret of the admin tests";
const EVERY_KIND: &str = "timezone: Asia/Tokyo
limits:
  yearly: { per: account, quota: 2/year, overage: 1 USD }
  prepaid: { per: key, quota: 50/lifetime }
  unbilled: { per: ip, quota: 90/year }
  unbilled_lifetime: { per: ip, quota: 90/lifetime }
  sliding: { per: account, rate: 50/h }
  fixed: { per: account, rate: 50/3000d, algorithm: fixed }
  bucket: { per: account, rate: 1/3000d, algorithm: bucket, capacity: 50 }
  login: { routes: [/login], per: account, rate: 1/h, ban: { after: 2/h, for: 1d } }
plans: { pro: { yearly: { quota: 1/year, overage: 3 USD/1000 } } }";

fn top_up(proxy: &Headgate) -> Value {
    let credit = post("/api/v1/credit", "account=acme&limit=prepaid&amount=7");
    succeeded(proxy.ask_admin(credit.header("Idempotency-Key", "order-1")))
}

/// Leaves a bill with two lines, credit, a strike against `acme` and a ban on `bolt`.
fn exercise(proxy: &Headgate) {
    assert_eq!(proxy.statuses(&from("acme", "/"), 3), [200; 3]);
    run(proxy, "keys plan acme pro").ok();
    assert_eq!(proxy.statuses(&from("acme", "/login"), 2), [200, 429]);
    assert_eq!(proxy.statuses(&from("bolt", "/login"), 4), [200, 429, 429, 403]);
    top_up(proxy);
    read(proxy, "history");
}

/// A bucket refills a little between two readings, so amounts are rounded.
fn state(proxy: &Headgate) -> Value {
    let counters = |caller: &str| {
        let standing = read(proxy, &format!("standing?ip=127.0.0.1&account={caller}"));
        let summary = |counter: &Value| {
            let used = counter["used"].as_f64().unwrap().round();
            json!([
                counter["limit"],
                used,
                counter["allowed"],
                counter["state"],
                counter["retry_at"]
            ])
        };
        Value::from_iter(standing["counters"].as_array().unwrap().iter().map(summary))
    };
    let first_version = read(proxy, "history").as_array().unwrap().last().unwrap()["time"].clone();
    json!([
        read(proxy, "usage"),
        read(proxy, "usage?by=day"),
        counters("acme"),
        counters("bolt"),
        first_version
    ])
}

fn copy(folder: &Folder, from: &str, to: &str) -> Ran {
    folder.run(&["store", "copy", from, to])
}

fn stored_usage(folder: &Folder, store: &str, options: &[&str]) -> Value {
    let words = [&["usage", "--format", "json", "--store", store], options].concat();
    folder.run(&words).ok().parse().unwrap()
}

fn start_on(setup: &Setup, store: &str) -> Headgate {
    setup.clone().env("HEADGATE_STORE", store).start()
}

/// A setup whose policy waits for a slow Redis, whichever store a flag then names.
fn patient_setup(rig: &Rig, rest: &str) -> Setup {
    let store = "{ url: ./data, on_failure: deny, timeout: 30s }";
    rig.setup(rest).file("policy.yaml", rig.policy(rest).replace("./data", store))
}

fn files(folder: &Path) -> BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn everything_survives_a_copy_through_every_kind_of_store() {
    let (rig, redis, cluster) = (Rig::on("./data"), Redis::start(), Cluster::start());
    let (watched, setup) = (Watched::start(), patient_setup(&rig, EVERY_KIND));
    let proxy = setup.start();
    exercise(&proxy);
    let (expected, credited) = (state(&proxy), top_up(&proxy));
    assert_eq!(expected[0][1]["lines"].as_array().unwrap().len(), 2, "{expected}");
    proxy.stop();

    let stores = ["data", "second", &redis.url(), &cluster.url(), &watched.url(), "last"];
    for pair in stores.windows(2) {
        let said = copy(&setup.folder, pair[0], pair[1]).ok();
        assert!(said.starts_with("Copied 6 quota counters, 10 rate or ban counters"), "{said}");
        assert_eq!(stored_usage(&setup.folder, pair[1], &[]), expected[0]);
        let proxy = start_on(&setup, pair[1]);
        assert_eq!(
            (state(&proxy), top_up(&proxy)),
            (expected.clone(), credited.clone()),
            "{pair:?}"
        );
        proxy.stop();
    }
    let names: Vec<String> = redis.run("KEYS *");
    let lasting = names.iter().filter(|name| redis.run::<i64>(&format!("PTTL {name}")) < 0);
    let lifetime_keys = lasting.filter(|name| !name.ends_with(":balances")).count();
    assert_eq!(lifetime_keys, 3, "every other key must expire");

    for store in [&*redis.url(), "last"] {
        let proxy = start_on(&setup, store);
        assert_eq!(proxy.send(&from("acme", "/")).status(), 200);
        assert_eq!(read(&proxy, "usage?account=acme&limit=yearly")[0]["overage_amount"], "1.006");
        assert_eq!(proxy.statuses(&from("acme", "/login"), 2), [429, 403]);
    }
}

#[test]
fn a_folder_in_use_is_backed_up_with_its_secret_and_every_charge_so_far() {
    let rig = Rig::on("./data");
    let setup = rig
        .setup("limits: { yearly: { per: account, quota: 1M/year } }")
        .env("HEADGATE_SECRET", "");
    let proxy = setup.start();
    let used = |store| stored_usage(&setup.folder, store, &[])[0]["used"].as_u64().unwrap();
    for (round, backup) in (1..).zip(["first", "second", "third"]) {
        proxy.statuses(&from("acme", "/"), 5);
        std::thread::scope(|scope| {
            scope.spawn(|| proxy.statuses(&from("acme", "/"), 45));
            copy(&setup.folder, "data", backup).ok();
        });
        assert!((round * 50 - 45..=round * 50).contains(&used(backup)));
        assert_eq!(used("data"), round * 50);
    }
    let (before, restored) = (used("third"), start_on(&setup, "third"));
    restored.send(&from("acme", "/"));
    drop(restored);
    assert_eq!(used("third"), before + 1);
}

#[test]
fn usage_reads_a_killed_proxys_folder_with_no_secret_and_changes_no_file() {
    let rig = Rig::on("./data");
    let setup = rig.setup(EVERY_KIND);
    let proxy = setup.start();
    exercise(&proxy);
    let reports = ["", "by=day", "by=key", "account=bolt&period=current", "period=2001"]
        .map(|query| (query, read(&proxy, &format!("usage?{query}"))));
    drop(proxy);
    let before = files(&setup.folder.path("data"));
    for (query, rows) in reports {
        let flags = Vec::from_iter(query.split_terminator('&').map(|field| format!("--{field}")));
        let flags = Vec::from_iter(flags.iter().map(String::as_str));
        assert_eq!(stored_usage(&setup.folder, "data", &flags), rows, "{query}");
    }
    assert!(files(&setup.folder.path("data")) == before);
}

#[test]
fn a_folder_of_the_first_release_is_read_and_copied_as_it_is() {
    let (folder, redis) = (Folder::new(), Redis::start());
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-v1");
    let before = files(Path::new(fixture));
    let rows = stored_usage(&folder, fixture, &[]);
    assert_ne!(rows, json!([]));
    copy(&folder, fixture, &redis.url()).ok();
    copy(&folder, &redis.url(), "back").ok();
    assert_eq!(stored_usage(&folder, "back", &[]), rows);
    assert!(files(Path::new(fixture)) == before);
}

#[test]
fn a_policy_file_names_a_store_with_its_prefix() {
    let rig = Rig::on_redis();
    let policy = |prefix: &str| {
        rig.policy(EVERY_KIND).replace("timeout:", &format!("prefix: '{prefix}', timeout:"))
    };
    let setup = rig.setup("").file("policy.yaml", policy("a")).file("other.yaml", policy("a:b"));
    let proxy = setup.start();
    exercise(&proxy);
    assert!(
        copy(&setup.folder, &rig.store, "none").failure().contains("under the prefix `headgate`")
    );
    copy(&setup.folder, "policy.yaml", "other.yaml").ok();
    for store in ["policy.yaml", "other.yaml"] {
        assert_eq!(stored_usage(&setup.folder, store, &[]), read(&proxy, "usage"));
    }
}

#[test]
fn a_copy_that_cannot_be_right_is_refused_and_changes_nothing() {
    let (rig, redis) = (Rig::on("./data"), Redis::start());
    let setup = patient_setup(&rig, EVERY_KIND);
    let folder = &setup.folder;
    exercise(&setup.start());
    copy(folder, "data", "full").ok();
    copy(folder, "data", &redis.url()).ok();
    let (running, before) = (start_on(&setup, "running"), files(&folder.path("full")));
    fs::create_dir(folder.path("blank")).unwrap();
    for (from, to, complaint) in [
        ("data", "full", "already holds counts"),
        ("data", &*redis.url(), "already holds counts"),
        ("data", "./data/", "to itself"),
        ("data", "running", "in use"),
        ("data", "memory", "only inside its proxy"),
        ("memory", "new", "only inside its proxy"),
        ("missing", "new", "cannot open the store missing"),
        ("blank", "new", "is not a store"),
        ("data/headgate.db", "new", "name the folder"),
        ("data", "postgres://db", "not a kind of store"),
    ] {
        let said = copy(folder, from, to).failure();
        assert!(said.contains(complaint), "{from} to {to}: {said}");
    }
    let mut command = folder.command(&["store", "copy", "data", "new"]);
    let said = Ran::of(command.env("HEADGATE_SECRET", "another secret altogether")).failure();
    assert!(said.contains("different secret"), "{said}");
    assert!(!folder.path("new").exists() && !folder.path("missing").exists());
    assert!(files(&folder.path("full")) == before);

    // A store that a proxy has only started on holds no counts.
    running.stop();
    Ran::of(folder.command(&["store", "copy", "data", "running"]).env("HEADGATE_SECRET", SECRET))
        .ok();
    assert_eq!(stored_usage(folder, "running", &[]), stored_usage(folder, "data", &[]));
}

#[test]
fn a_copy_that_fails_leaves_nothing_that_a_proxy_starts_on_and_can_be_run_again() {
    let (rig, redis) = (Rig::on("./data"), Redis::start());
    let setup = patient_setup(&rig, EVERY_KIND);
    let (folder, url) = (&setup.folder, redis.url());
    let proxy = setup.start();
    exercise(&proxy);
    proxy.stop();
    let refusal = |store: &str| Ran::of(setup.command().env("HEADGATE_STORE", store)).failure();

    redis.run::<()>("ACL SETUSER default -zadd");
    assert!(copy(folder, "data", &url).failure().contains("cannot write to"));
    redis.run::<()>("ACL SETUSER default +zadd");
    assert!(refusal(&url).contains("has not finished"));
    assert!(folder.run(&["usage", "--store", &url]).failure().contains("has not finished"));

    let mut small_disk = Command::new("sh");
    small_disk.args(["-c", "ulimit -f 16; exec \"$0\" store copy data small"]);
    small_disk.arg(env!("CARGO_BIN_EXE_headgate")).current_dir(folder.path(""));
    Ran::of(small_disk.env_remove("HEADGATE_SECRET")).failure();
    assert!(!folder.path("small").exists());

    // What a kill in the middle of a copy leaves.
    copy(folder, "data", "killed").ok();
    folder.write("killed/incomplete-copy", "");
    assert!(refusal("killed").contains("has not finished"));

    for store in [&*url, "killed"] {
        copy(folder, "data", store).ok();
        let proxy = start_on(&setup, store);
        assert_eq!(read(&proxy, "usage"), stored_usage(folder, "data", &[]));
        assert_eq!(proxy.send(&from("bolt", "/")).status(), 403);
    }
}

#[test]
fn stored_accounts_and_their_keys_are_copied() {
    let (rig, redis) = (Rig::on("./data"), Redis::start());
    let setup = patient_setup(&rig, "limits: {}");
    let policy = setup.folder.read("policy.yaml").replace("keys: keys.yaml", "accounts: store");
    let setup = setup.file("policy.yaml", policy);
    let proxy = setup.start();
    assert_eq!(proxy.ask_admin(Ask::new("PUT", "/api/v1/accounts/acme").body("{}")).status(), 201);
    let issued = proxy.ask_admin(post("/api/v1/accounts/acme/keys", "{}")).json();
    let call = Ask::new("GET", "/").bearer(issued["key"].as_str().unwrap());
    for pair in ["data", &redis.url(), "back"].windows(2) {
        assert!(copy(&setup.folder, pair[0], pair[1]).ok().contains(", 1 account and"));
        assert!(copy(&setup.folder, pair[0], pair[1]).failure().contains("already holds"));
        let copied = start_on(&setup, pair[1]);
        assert_eq!(copied.send(&call).status(), 200);
        let patch = Ask::new("PATCH", "/api/v1/accounts/acme").body(r#"{"status":"active"}"#);
        assert_eq!(copied.ask_admin(patch).status(), 200);
    }
}
