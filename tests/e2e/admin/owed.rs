//! `GET /owed`, and the scan of the current bills behind it.

use serde_json::{Value, json};

use super::{Rig, act, assert_problem, from, on_every_store, read, run};
use crate::fleet::servers::Redis;
use crate::support::{Headgate, get, keys_of, wait_until};

on_every_store!(the_total_follows_plan_moves_price_edits_and_credit);

const PRICED: &str = "limits: { yearly: { per: account, quota: 1/year, overage: 0.10 USD } }
plans: { euro: { yearly: { quota: 1/year, overage: 2 EUR } } }";

fn totals(proxy: &Headgate) -> Value {
    read(proxy, "owed")["totals"].clone()
}

fn dollars(amount: &str) -> Value {
    json!({ "currency": "USD", "amount": amount })
}

/// How many bills have been fetched, if no request is being decided.
fn fetches(redis: &Redis) -> usize {
    let stats: String = redis.run("INFO commandstats");
    let rest = stats.split_once("cmdstat_hmget:calls=").map(|(_, rest)| rest);
    rest.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
}

fn the_total_follows_plan_moves_price_edits_and_credit(rig: Rig) {
    let proxy = rig.setup(PRICED).start();
    assert_eq!(totals(&proxy), json!([]));
    proxy.statuses(&from("acme", "/"), 3);
    proxy.statuses(&from("bolt", "/"), 2);
    assert_eq!(totals(&proxy), json!([dollars("0.30")]));

    proxy.replace_policy(&rig.policy(&PRICED.replace("0.10", "5")));
    run(&proxy, "keys plan bolt euro").ok();
    assert_eq!(totals(&proxy), json!([dollars("0.30")]));
    proxy.send(&from("acme", "/"));
    proxy.send(&from("bolt", "/"));
    let euros = json!({ "currency": "EUR", "amount": "2.00" });
    assert_eq!(totals(&proxy), json!([euros, dollars("5.30")]));

    act(&proxy, "credit", r#"{"account": "acme", "limit": "yearly", "amount": 1}"#);
    assert_eq!(totals(&proxy), json!([euros, dollars("0.30")]));
}

#[test]
fn with_few_bills_the_total_is_never_stale_and_an_outage_is_an_error() {
    let mut rig = Rig::on_redis();
    let setup = rig.setup(PRICED);
    let first = setup.start();
    first.statuses(&from("acme", "/"), 2);
    let second = setup.start();
    first.send(&from("acme", "/"));
    assert_eq!(totals(&second), json!([dollars("0.20")]));

    rig.redis.as_mut().unwrap().kill();
    assert_problem(&second.ask_admin(get("/api/v1/owed")), 503, "");
}

#[test]
fn many_bills_in_redis_are_scanned_at_the_start_and_not_by_the_first_call() {
    const ACCOUNTS: usize = 400;
    const LIMITS: usize = 12;
    let (rig, names) = (Rig::on_redis(), Vec::from_iter((0..ACCOUNTS).map(|n| format!("a{n}"))));
    let limit = |n| format!("  q{n}: {{ per: account, quota: 1/year, cost: 2, overage: 1 USD }}\n");
    let limits = format!("limits:\n{}", String::from_iter((0..LIMITS).map(limit)));
    let keys = keys_of(&Vec::from_iter(names.iter().map(String::as_str)));
    let setup = rig.setup(&limits).file("keys.yaml", keys);
    let first = setup.start();
    names.iter().for_each(|name| assert_eq!(first.send(&from(name, "/")).status(), 200));
    first.stop();

    let (redis, bills) = (rig.redis.as_ref().unwrap(), ACCOUNTS * LIMITS);
    redis.run::<()>("CONFIG RESETSTAT");
    let second = setup.start();
    wait_until("every bill has been fetched", || fetches(redis) >= bills);
    assert_eq!(totals(&second), json!([dollars(&format!("{bills}.00"))]));
    assert!(fetches(redis) < 2 * bills);
}
