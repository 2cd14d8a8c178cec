use jiff::SignedDuration;
use serde_json::{Value, json};

use crate::example::testing::Client;

fn ingest(client: &mut Client, id: &str, user: &str, amount: u32) {
    let body = json!({ "transaction_id": id, "user_id": user, "amount": amount });
    assert_eq!(client.post("/api/v1/transactions/", body).status, 201);
}

fn add_rule(client: &mut Client, condition: Value, action: &str) -> u16 {
    let actions = json!([{ "action_type": action, "parameters": { "risk_score": 80 } }]);
    let rule = json!({ "name": "r", "rule_type": "velocity", "conditions": [condition], "actions": actions });
    client.post("/api/v1/rules/", rule).status.as_u16()
}

fn screen(client: &mut Client, id: &str) -> Value {
    client.post(&format!("/api/v1/screening/transactions/{id}"), json!({})).body
}

#[test]
fn a_transaction_keeps_the_flags_and_score_it_came_with() {
    let mut client = Client::new();
    let clean = client.post("/api/v1/transactions/", json!({ "user_id": "u1", "amount": 5 }));
    assert_eq!(clean.body["overall_status"], "clean");
    client.set("x-headgate-flags", "large, daily").set("x-headgate-score", "90");
    client.post("/api/v1/transactions/", json!({ "user_id": "u1", "amount": 600_000.5 }));

    let listed = client.get("/api/v1/transactions/?user_id=u1&min_amount=6").body;
    assert_eq!(listed["items"][0]["flags"], json!(["large", "daily"]));
    assert_eq!(listed["items"][0]["risk_score"], 90);
}

#[test]
fn a_bulk_call_is_all_or_none_and_each_filter_narrows_the_list() {
    let mut client = Client::new();
    let entry = |id: &str, amount: i32| {
        json!({ "transaction_id": id, "user_id": id, "account_id": id, "amount": amount,
                "transaction_type": id, "channel": id, "status": id })
    };
    let mut bulk =
        |entries| client.post("/api/v1/transactions/bulk", json!({ "transactions": entries }));
    assert_eq!(bulk([entry("a", 1), entry("b", -1)]).status, 400);
    assert_eq!(bulk([entry("a", 1), entry("a", 2)]).status, 409);
    assert_eq!(bulk([entry("a", 1), entry("b", 2)]).body["created"], 2);
    for filter in
        ["user_id=a", "account_id=a", "transaction_type=a", "channel=a", "status=a", "max_amount=1"]
    {
        let listed = client.get(&format!("/api/v1/transactions/?{filter}")).body;
        assert_eq!((&listed["total"], &listed["items"][0]["user_id"]), (&json!(1), &json!("a")));
    }
    assert_eq!(client.get("/api/v1/transactions/?min_amount=x").status, 400);
}

#[test]
fn the_documented_velocity_rule_flags_the_eleventh_large_transaction_of_a_day() {
    let mut client = Client::new();
    let condition = json!({ "field": "amount", "operator": "gt", "value": 100_000,
        "aggregate_function": "count", "time_window": "24h", "group_by": ["user_id"] });
    assert_eq!(add_rule(&mut client, condition, "flag"), 201);
    ingest(&mut client, "small", "u1", 100_000);
    ingest(&mut client, "other", "u2", 100_001);
    for number in 1..=11 {
        client.now += SignedDuration::from_mins(1);
        ingest(&mut client, &format!("t{number}"), "u1", 100_001);
    }
    assert_eq!(screen(&mut client, "t10")["overall_status"], "clean");
    let flagged = screen(&mut client, "t11");
    assert_eq!(flagged["results"][0]["aggregated_data"]["value"], 11);
    assert_eq!(flagged["overall_status"], "flagged");
    assert_eq!(flagged["total_risk_score"], 80.0);
    client.now += SignedDuration::from_hours(24);
    ingest(&mut client, "later", "u1", 100_001);
    assert_eq!(screen(&mut client, "later")["overall_status"], "clean");
}

#[test]
fn an_update_and_a_rollback_each_add_a_version_that_screening_follows() {
    let mut client = Client::new();
    let over = |amount| json!({ "field": "amount", "operator": "gt", "value": amount });
    add_rule(&mut client, over(5), "block");
    ingest(&mut client, "t", "u1", 7);
    client.send("PUT", "/api/v1/rules/1", json!({ "conditions": [over(9)] }).to_string());
    assert_eq!(screen(&mut client, "t")["overall_status"], "clean");
    assert_eq!(client.post("/api/v1/rules/1/rollback/1", json!({})).body["version"], 3);
    assert_eq!(screen(&mut client, "t")["overall_status"], "blocked");
    assert_eq!(client.post("/api/v1/rules/1/rollback/4", json!({})).status, 404);

    client.send("PUT", "/api/v1/rules/1", json!({ "is_active": false }).to_string());
    assert_eq!(screen(&mut client, "t")["results"], json!([]));
    assert_eq!(client.get("/api/v1/rules/?is_active=true").body["total"], 0);
    assert_eq!(client.get("/api/v1/rules/1/versions").body["items"][3]["version"], 4);
}

#[test]
fn a_rule_that_could_never_hold_is_refused() {
    for condition in [
        json!({ "field": "amuont", "operator": "gt", "value": 1 }),
        json!({ "field": "amount", "operator": "gt", "value": "1" }),
        json!({ "field": "amount", "operator": "gt", "value": 1, "time_window": "1h" }),
        json!({ "field": "amount", "operator": "gt", "value": 1, "aggregate_function": "sum", "time_window": "1w" }),
    ] {
        assert_eq!(add_rule(&mut Client::new(), condition, "flag"), 400);
    }
}

#[test]
fn a_batch_screens_what_its_filters_pass_and_its_results_can_be_listed() {
    let mut client = Client::new();
    add_rule(&mut client, json!({ "field": "amount", "operator": "in", "value": [2, 3] }), "flag");
    for (id, user, amount) in [("a", "u1", 1), ("b", "u1", 2), ("c", "u2", 3)] {
        ingest(&mut client, id, user, amount);
    }
    let batch = client.post("/api/v1/screening/batch", json!({ "filters": { "user_id": "u1" } }));
    assert_eq!([&batch.body["total_transactions"], &batch.body["flagged_transactions"]], [2, 1]);
    assert_eq!(client.get("/api/v1/screening/batch").body["items"][0], batch.body);
    let query = format!("batch_id={}&status=flagged", batch.text("batch_id"));
    let results = client.get(&format!("/api/v1/screening/results?{query}")).body;
    assert_eq!(
        (&results["total"], &results["items"][0]["transaction_id"]),
        (&json!(1), &json!("b"))
    );
}

#[test]
fn each_aggregate_covers_its_window_and_groups() {
    let mut client = Client::new();
    ingest(&mut client, "old", "u1", 100);
    client.now += SignedDuration::from_mins(15);
    for (id, user, amount) in [("a", "u1", 1), ("b", "u1", 5), ("c", "u2", 30)] {
        ingest(&mut client, id, user, amount);
    }
    for (function, all, first_group) in [
        ("sum", 36.0, 6.0),
        ("count", 3.0, 2.0),
        ("avg", 12.0, 3.0),
        ("min", 1.0, 1.0),
        ("max", 30.0, 5.0),
    ] {
        let query = json!({ "aggregate_function": function, "field": "amount", "group_by": ["user_id"],
            "filters": { "status": "pending" }, "time_window": "15m" });
        let answer = client.post("/api/v1/screening/aggregate", query).body;
        assert_eq!(
            [&answer["value"], &answer["groups"][0]["value"]],
            [all, first_group],
            "{function}"
        );
    }
}
