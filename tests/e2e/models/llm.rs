use std::path::Path;
use std::process::Command;

use serde_json::json;

use super::rig::{Model, post_json, usage};
use crate::support::{Ran, wait_until};

#[test]
fn the_real_client_packages_stream_through_and_are_billed_what_they_are_told() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let python = root.join("target/clients/bin/python");
    assert!(python.exists(), "run scripts/test, which installs the client packages");
    let (proxy, _origin) = Model::named("llm").start();
    for (package, account) in [("openai", "free"), ("anthropic", "pro")] {
        let mut client = Command::new(&python);
        client.arg(root.join("tests/clients/stream.py")).env_clear();
        client.args([&proxy.url(""), &format!("sample-{account}"), package]);
        let told: u64 = Ran::of(&mut client).ok().trim().parse().unwrap();
        assert_eq!((told, &usage(&proxy, account)["used"]), (20, &json!(20)), "{package}");
    }
}

#[test]
fn a_stream_that_does_not_ask_for_usage_is_estimated() {
    let (proxy, _origin) = Model::named("llm").start();
    let prompt = json!({ "model": "parrot-small", "stream": true,
                         "messages": [{ "role": "user", "content": "one two three" }] });
    let request_part = prompt.to_string().len() as f64 / 4.0;
    let response = proxy.send(&post_json("/v1/chat/completions", prompt).bearer("sample-free"));
    let events = response.text().matches("data: ").count() as f64;
    assert_eq!((events, usage(&proxy, "free")["used"].as_f64()), (6.0, Some(request_part + 6.0)));
    let missing = r#"costs_missing_total{limit="monthly",reason="absent"}"#;
    wait_until("the metric", || proxy.metric(missing) == 1.0);
}
