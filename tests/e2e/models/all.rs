//! What holds for every model.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::rig::Model;
use crate::support::{Ask, Folder};

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("policies").join(name)
}

fn names() -> Vec<String> {
    let files = fs::read_dir(shipped("")).unwrap().map(|entry| entry.unwrap().file_name());
    let names: Vec<String> =
        files.filter_map(|file| Some(file.to_str()?.strip_suffix(".yaml")?.into())).collect();
    assert!(names.len() >= 10, "{names:?}");
    names
}

#[test]
fn init_writes_each_as_shipped_and_it_passes_check_and_its_scenarios() {
    for name in names() {
        let model = Model::named(&name);
        let (policy, scenarios) = (model.policy(), format!("scenarios/{name}.yaml"));
        for file in [&policy, &scenarios, &format!("keys/{name}.yaml")] {
            assert_eq!(fs::read(model.folder.path(file)).ok(), fs::read(shipped(file)).ok());
        }
        assert!(model.folder.run(&["check", &policy]).ok().contains("is valid"), "{name}");
        assert!(model.folder.run(&["test", &scenarios]).ok().ends_with("scenarios passed\n"));
    }
}

#[test]
fn a_model_can_be_written_under_another_name_but_never_over_a_file() {
    let folder = Folder::new();
    folder.run(&["init", "--model", "Checklynx", "etc/my api.yaml"]).ok();
    assert!(folder.run(&["test", "etc/scenarios"]).ok().ends_with("scenarios passed\n"));
    let complaint = folder.run(&["init", "--model", "checklynx", "etc/other.yaml"]).failure();
    assert!(complaint.contains("etc/scenarios/checklynx.yaml exists already"), "{complaint}");
    assert!(!folder.path("etc/other.yaml").exists());
    assert!(folder.run(&["init", "--model", "pilp"]).err.contains("pipl-client"));
}

#[test]
fn each_takes_any_keys_file_and_an_account_with_no_plan() {
    for name in names() {
        let model = Model::named(&name);
        model.folder.write("mine.yaml", crate::support::keys_of(&["mine"]));
        let asking = ["explain", &model.policy(), "GET", "/", "--keys", "mine.yaml"];
        let report = model.folder.run(&[&asking[..], &["--key", "mine-key"]].concat()).ok();
        assert!(report.contains("X-Headgate-Account: mine"), "{name}: {report}");
    }
}

/// Each method and path that a file names outside its comments. A route for any method is a GET.
fn routes_in(text: &str) -> BTreeSet<(&str, &str)> {
    let code = text.lines().filter_map(|line| line.split('#').next());
    let words: Vec<_> = code.flat_map(|line| line.split([' ', ',', '[', ']'])).collect();
    let pairs = words.windows(2).filter(|pair| pair[1].starts_with('/'));
    let is_method = |word| matches!(word, "GET" | "POST" | "PUT" | "PATCH" | "DELETE");
    pairs
        .map(|pair| {
            (if is_method(pair[0]) { pair[0] } else { "GET" }, pair[1].trim_end_matches(':'))
        })
        .collect()
}

fn signed(model: &str, ask: Ask) -> Ask {
    match model {
        "checklynx" => ask.header("X-API-Key", "sample-acme"),
        "fetchin" => ask.header("X-API-Key", "sample-trial"),
        "matchstra" => ask.header("X-API-Key", "sample-starter"),
        "jopay" => ask.bearer("jo_live_sample_acme"),
        "llm" => ask.bearer("sample-free"),
        "scan-to-pay" => ask.bearer("sample-acme"),
        "vonpay" => ask.bearer("vp_sk_live_sample_acme"),
        "union-bank" => ask.header("Authorization", "ApiKey sk_live_sample_acme"),
        "pipl" | "pipl-client" => return ask.body("key=sample-acme-social"),
        _ => ask,
    }
    .body("{}")
}

#[test]
fn every_route_in_a_policy_or_its_scenarios_reaches_a_handler() {
    for name in names() {
        let model = Model::named(&name);
        let policy = model.folder.read(&model.policy());
        let scenarios = model.folder.read(&format!("scenarios/{name}.yaml"));
        let (open, mut routes): (BTreeSet<_>, BTreeSet<_>) =
            routes_in(&policy).into_iter().partition(|(_, path)| path.ends_with('*'));
        // A doubled slash marks a scenario's deliberate misspelling.
        routes.extend(routes_in(&scenarios).into_iter().filter(|(_, path)| !path.contains("//")));
        assert!(!routes.is_empty(), "{name}");
        for (_, pattern) in open {
            let start = pattern.trim_end_matches('*');
            assert!(routes.iter().any(|(_, path)| path.starts_with(start)), "{name}: {pattern}");
        }

        let (proxy, _origin) = model.start();
        let fault = |(method, path)| proxy.send(&signed(&name, Ask::new(method, path))).json();
        for &route in &routes {
            assert_ne!(fault(route)["error"], "no_such_route", "{name}: {route:?}");
        }
        assert_eq!(fault(("GET", "/nowhere"))["error"], "no_such_route", "{name}");
        let admitted = proxy.metric(r#"requests_total{verdict="admitted"}"#);
        assert_eq!(admitted, routes.len() as f64 + 1.0, "{name}: {routes:?}");
    }
}
