use serde_json::json;

use super::rig::{Model, answered, until, usage};
use crate::support::get;

#[test]
fn both_refusals_are_429_and_errors_and_refusals_spend_credits() {
    let (proxy, _origin) = Model::named("fetchin").start();
    let call = |target| get(target).header("X-API-Key", "sample-trial");
    let profile = call("/api/v1/profile?profileUrlOrUrn=sample");
    let first = proxy.send(&profile);
    assert_eq!(answered(&first, 200)["handle"], "sample");
    assert_eq!(
        [first.number("x-ratelimit-limit"), first.number("x-ratelimit-remaining")],
        [20, 19]
    );
    let error = proxy.send(&call("/api/v1/profile"));
    assert_eq!((error.status(), error.number("x-ratelimit-limit")), (400, 20));

    let (before, refusal) = until(&proxy, &call("/api/v1/posts?profileUrlOrUrn=sample"), 429);
    assert!(before >= 18, "{before}");
    assert_eq!(refusal.json(), json!({ "error": "Rate limit exceeded. Try again later." }));
    assert_eq!([refusal.number("x-ratelimit-remaining"), refusal.number("retry-after")], [0, 1]);
    let spent = before + 3;
    assert_eq!(usage(&proxy, "acme")["used"], spent);

    let out_of_credits =
        json!({ "error": "Quota exceeded. Upgrade your plan or wait for renewal." });
    let mut connection = proxy.connect();
    for _ in spent..1000 {
        assert_ne!(connection.send(&profile).unwrap().json(), out_of_credits);
    }
    let refusal = proxy.send(&profile);
    assert_eq!(answered(&refusal, 429), out_of_credits);
    assert_eq!(refusal.number("x-ratelimit-limit"), 20);
    assert!(refusal.number("x-ratelimit-reset") >= first.number("x-ratelimit-reset"));
}
