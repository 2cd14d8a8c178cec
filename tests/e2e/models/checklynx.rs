use serde_json::{Value, json};

use super::rig::{Model, answered, post_json, usage};
use crate::support::{Ask, get};

fn batch(items: usize) -> Ask {
    let items = vec![json!({ "search_identity": "SAMPLE-0001" }); items];
    post_json("/check/sanctions_pep/batch", json!({ "check_items": items }))
}

fn transaction(parties: usize) -> Ask {
    let parties: Value =
        vec![json!({ "role": "debtor", "name": "Exposed Sample" }); parties].into();
    let body = json!({
        "transaction": { "transaction_reference_id": "order-1", "parties": parties },
        "screening": { "screening_profile_id": "default" },
    });
    post_json("/transactions", body)
}

#[test]
fn work_is_charged_by_the_unit_until_a_402_and_look_ups_stay_free() {
    let (proxy, origin) = Model::named("checklynx").start();
    let call = |ask: Ask, status, remaining| {
        let response = proxy.send(&ask.header("X-API-Key", "sample-acme"));
        assert_eq!(response.number("x-quota-remaining"), remaining, "{}", response.text());
        answered(&response, status)
    };
    let single = |path| post_json(path, json!({ "search_term": "Sanctioned Sample" }));
    assert_eq!(call(single("/check/sanctions_pep"), 200, 999)["hit_count"], 1);
    assert_eq!(call(single("/check/adv_media"), 200, 998)["hit_count"], 1);
    assert_eq!(call(batch(3), 200, 995)["results"][2]["hit_count"], 1);
    let run = call(transaction(100), 201, 895);
    assert_eq!(run["hit_status"], "hit");

    assert_eq!(call(transaction(101), 400, 895)["error"], "too_many_parties");
    let unnamed = post_json("/check/sanctions_pep/batch", json!({ "check_items": [{}, {}] }));
    assert_eq!(call(unnamed, 400, 895)["error"], "invalid_request");
    assert_eq!(call(batch(896), 402, 895)["limit"], "monthly");
    call(batch(895), 200, 0);
    call(single("/check/sanctions_pep"), 402, 0);
    assert_eq!(call(get(&format!("/transactions/{}", run["id"].as_str().unwrap())), 200, 0), run);
    assert_eq!(call(get("/transactions"), 200, 0)["items"][0]["run_ids"], json!([run["id"]]));

    assert_eq!(usage(&proxy, "acme")["used"], 1000);
    let events = origin.events(2);
    assert_eq!(events[0]["data"]["threshold_percent"], 80);
    assert_eq!(events[1]["event_type"], "exhausted");
}
