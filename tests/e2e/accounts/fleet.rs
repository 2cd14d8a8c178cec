//! Accounts that several nodes share through Redis.

use std::thread;

use super::*;
use crate::fleet::servers::{Cluster, Redis, Watched};
use crate::support::{sha256, wait_until};

/// Each has a folder, and so an audit log, of its own.
fn nodes<const N: usize>(url: &str, origin: &Origin) -> [Headgate; N] {
    [(); N].map(|()| setup(&patient(url), "", origin).start())
}

fn a_customer_goes_from_signup_to_a_bill(url: &str) {
    let origin = Origin::plain();
    let [one, other] = nodes(url, &origin);
    let first = sign_up(&one, "acme", "free");
    assert_eq!(other.statuses(&get("/").bearer(&first), 4), [200, 200, 200, 402]);

    call(&other, "PATCH accounts/acme", json!({ "plan": "pro" }), 200);
    assert_eq!(status(&other, &first), 200);
    wait_until("the upgrade to reach the first node", || status(&one, &first) == 200);

    let second = new_key(&one, "acme/keys/main/rotate", json!({ "grace": "1h" }));
    assert_eq!([status(&other, &second), status(&other, &first)], [200, 200]);
    call(&other, "DELETE accounts/acme/keys/main", Value::Null, 204);
    assert!(!is_known(&other, &first));
    wait_until("the revocation to reach the first node", || !is_known(&one, &first));

    call(&one, "DELETE accounts/acme", Value::Null, 204);
    assert!(!is_known(&one, &second));
    wait_until("the deletion to reach the other node", || !is_known(&other, &second));
    for node in [&one, &other] {
        let bill = &read(node, "usage?account=acme")[0];
        assert_eq!((&bill["used"], &bill["overage_amount"]), (&json!(7), &json!("2.00")), "{bill}");
    }
}

#[test]
fn a_customer_goes_from_signup_to_a_bill_on_one_redis() {
    a_customer_goes_from_signup_to_a_bill(&Redis::start().url());
}

#[test]
fn a_customer_goes_from_signup_to_a_bill_on_a_cluster() {
    a_customer_goes_from_signup_to_a_bill(&Cluster::start().url());
}

#[test]
fn accounts_outlast_a_failover() {
    let (redis, origin) = (Watched::start(), Origin::plain());
    let [one, other] = nodes(&redis.url(), &origin);
    let before = sign_up(&one, "acme", "free");
    redis.fail_over();
    wait_until("a change to reach the new primary", || {
        try_call(&one, "PUT accounts/bolt", Value::Null);
        redis.replica.run("HEXISTS headgate:{accounts}:records bolt")
    });
    let after = new_key(&one, "bolt/keys", Value::Null);
    wait_until("the other node to follow", || status(&other, &after) == 200);
    assert_eq!(status(&other, &before), 200);
}

#[test]
fn changes_made_at_once_on_several_nodes_are_all_kept() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let nodes: [_; 3] = nodes(&redis.url(), &origin);
    call(&nodes[0], "PUT accounts/acme", Value::Null, 201);
    let race = |(index, node): (usize, &Headgate)| {
        let keys: Vec<_> = (0..10).map(|_| new_key(node, "acme/keys", Value::Null)).collect();
        let only = request("PUT accounts/only", Value::Null).header("If-None-Match", "*");
        call(node, &format!("PUT accounts/own-{index}"), Value::Null, 201);
        let hash = json!({ "sha256": sha256("wanted by all") });
        let registered = try_call(node, &format!("POST accounts/own-{index}/keys"), hash);
        (keys, node.ask_admin(only).status(), registered.status())
    };
    let results: Vec<_> = thread::scope(|scope| {
        let threads =
            Vec::from_iter(nodes.iter().enumerate().map(|one| scope.spawn(move || race(one))));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    assert!(results.iter().flat_map(|(keys, ..)| keys).all(|key| is_known(&nodes[1], key)));
    assert_eq!(read(&nodes[2], "accounts/acme")["keys"].as_array().unwrap().len(), 30);
    assert_eq!(results.iter().filter(|(_, created, _)| *created == 201).count(), 1);
    assert_eq!(results.iter().filter(|(.., registered)| *registered == 201).count(), 1);
}

#[test]
fn neither_known_nor_invented_keys_cost_a_call_each() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let policy =
        format!("store: {}\nauth: {{ accounts: store }}\nlimits: {{}}", patient(&redis.url()));
    let setup = Setup::new(&policy).origin(&origin).env("HEADGATE_SECRET", SECRET);
    let (one, other) = (setup.start(), setup.start());
    call(&one, "PUT accounts/acme", Value::Null, 201);
    let known = new_key(&one, "acme/keys", Value::Null);

    let (started, before) = (std::time::Instant::now(), other.metric("store_calls_total"));
    let mut connection = other.connect();
    for number in 0..1000 {
        let invented = get("/").bearer(&format!("hg_{number:056x}"));
        assert_eq!(connection.send(&invented).unwrap().status(), 401);
        assert_eq!(connection.send(&get("/").bearer(&known)).unwrap().status(), 200);
    }
    assert_eq!(status(&other, &new_key(&one, "acme/keys", Value::Null)), 200);
    let calls = other.metric("store_calls_total") - before;
    // Four polls and ten unknown keys in a second.
    assert!(calls <= 20.0 * (started.elapsed().as_secs_f64() + 1.0), "{calls}");
}

#[test]
fn an_outage_keeps_known_keys_working_and_refuses_changes() {
    let (mut redis, origin) = (Redis::with("appendonly yes\nappendfsync always"), Origin::plain());
    let [running] = nodes(&redis.url(), &origin);
    let key = sign_up(&running, "acme", "pro");
    redis.kill();
    let refusal = call(&running, "DELETE accounts/acme", Value::Null, 503);
    assert!(refusal["detail"].as_str().unwrap().contains("nothing has changed"));
    assert_eq!([status(&running, &key), status(&running, "invented")], [200, 401]);
    assert_eq!(read(&running, "accounts/acme")["plan"], "pro");

    let [started] = nodes(&redis.url(), &origin);
    assert_eq!([status(&started, &key), status(&started, "invented")], [503, 503]);
    call(&started, "GET accounts", Value::Null, 503);
    redis.restart();
    wait_until("the new node to read the accounts", || status(&started, &key) == 200);
    assert_eq!(status(&started, "invented"), 401);
}

#[test]
fn a_node_follows_a_redis_that_went_back_to_a_snapshot() {
    let (mut redis, origin) = (Redis::start(), Origin::plain());
    let [node] = nodes(&redis.url(), &origin);
    let saved = sign_up(&node, "acme", "free");
    redis.run::<()>("SAVE");
    let lost = sign_up(&node, "bolt", "free");
    redis.restart();
    node.wait_for_log("has lost changes to accounts");
    wait_until("the lost key to end", || !is_known(&node, &lost));
    assert!(is_known(&node, &saved));
}

#[test]
fn a_plan_that_a_node_lacks_yet_gets_503_there_and_not_other_terms() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let [old, new] = nodes(&redis.url(), &origin);
    let next = policy(&patient(&redis.url()), "") + "\n  gold: { yearly: 50/year }";
    new.replace_policy(&next);
    let key = sign_up(&new, "acme", "gold");
    assert_eq!([status(&new, &key), status(&old, &key)], [200, 503]);
    old.wait_for_log("does not fit this node's policy");
    old.replace_policy(&next);
    assert_eq!(status(&old, &key), 200);
}

#[test]
fn a_stored_record_is_read_and_one_with_a_newer_field_is_refused_not_misread() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let record = include_str!("../../fixtures/account-v1.json").trim();
    let newer =
        json!({ "spending_lock": true, "keys": [{ "id": "k", "sha256": sha256("newer") }] });
    redis.run::<()>(&format!("HSET headgate:{{accounts}}:records acme {record} bolt {newer}"));
    let [node] = nodes(&redis.url(), &origin);
    assert_eq!([status(&node, "first-key"), status(&node, "newer")], [401, 503]);
    assert_eq!(node.send(&get("/").bearer("second-key")).number("x-ratelimit-limit"), 77);
    node.wait_for_log("unknown field `spending_lock`");
}
