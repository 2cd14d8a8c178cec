use serde_json::json;

use super::rig::{Model, answered, has_limit_headers, post_json};

#[test]
fn each_rule_flags_scores_and_alerts_and_none_refuses() {
    let (proxy, origin) = Model::named("fraud-velocity").start();
    let ingest = |user: &str, amount: u32| {
        let body = json!({ "user_id": user, "amount": amount, "currency": "NGN" });
        let response = proxy.send(&post_json("/api/v1/transactions/", body));
        assert!(!has_limit_headers(&response));
        let screened = answered(&response, 201);
        json!([screened["flags"], screened["risk_score"]])
    };
    assert_eq!(ingest("u1", 500_000), json!([[], 0]));
    assert_eq!(ingest("u2", 500_001), json!([["large_transaction", "daily_spending"], 90]));
    let flag = &origin.events(1)[0];
    assert_eq!((&flag["event_type"], &flag["data"]["score"]), (&json!("flag"), &json!(90)));

    assert_eq!(ingest("u1", 1), json!([["daily_spending"], 85]));
    for _ in 2..=10 {
        assert_eq!(ingest("u1", 100_001), json!([["daily_spending"], 85]));
    }
    assert_eq!(ingest("u1", 100_001), json!([["high_velocity", "daily_spending"], 85]));
    assert_eq!(origin.events(12).len(), 12);
}

#[test]
fn a_rule_can_be_made_to_block_and_the_audit_log_has_the_change() {
    let model = Model::named("fraud-velocity");
    let (proxy, _origin) = model.start();
    proxy.reloading(|| _ = model.edit(".", "    action: flag\n    score: 90\n", ""));
    let large = post_json("/api/v1/transactions/", json!({ "user_id": "u1", "amount": 500_001 }));
    assert_eq!(answered(&proxy.send(&large), 429)["limit"], "large_transaction");
    proxy.stop();
    model.folder.run(&["audit", "verify", "fraud-velocity-audit.log"]).ok();
    assert!(model.folder.read("fraud-velocity-audit.log").contains("reload"));
}
