//! A caller's standing, credit, resets and bans.

use serde_json::json;

use super::{Rig, act, assert_problem, fields, from, on_every_store, read, try_act};
use crate::support::{Setup, get, wait_until};

on_every_store!(
    standing_gives_each_counter_and_spends_nothing,
    credit_raises_one_accounts_quota,
    a_reset_clears_one_counter,
    a_ban_is_shown_and_lifted,
);

const YEARLY: &str = "limits: { yearly: { per: account, quota: 2/year } }";

fn standing_gives_each_counter_and_spends_nothing(rig: Rig) {
    let limits = "limits:
  yearly: { per: account, quota: 10/year }
  calls: { routes: [GET /a, GET /b], per: [key, route], rate: 2/h }
  tenants: { per: header.X-Tenant, rate: 9/h }";
    let proxy = rig.setup(limits).start();
    assert_eq!(proxy.statuses(&from("acme", "/a").header("X-Tenant", "t1"), 3), [200, 200, 429]);
    for _ in 0..2 {
        let standing = read(&proxy, "standing?account=acme");
        let counters = standing["counters"].as_array().unwrap().iter();
        let counters = counters.map(|one| fields(one, "limit per used remaining state"));
        assert_eq!(
            Vec::from_iter(counters),
            [
                json!(["yearly", null, 2, 8, "ok"]),
                json!(["calls", { "key": "main", "route": "GET /a" }, 2, 0, "refusing"]),
                json!(["calls", { "key": "main", "route": "GET /b" }, 0, 2, "ok"]),
            ]
        );
        assert!(standing["counters"][1]["retry_at"].is_string());
        assert_eq!(fields(&standing["keys"][0], "id state"), json!(["main", "active"]));
        assert_eq!(standing["unknown"][0]["limit"], "tenants");
    }
    assert_eq!(read(&proxy, "standing?header.X-Tenant=t1")["counters"][0]["used"], 2);
}

fn credit_raises_one_accounts_quota(rig: Rig) {
    let proxy = rig.setup(YEARLY).start();
    assert_eq!(proxy.statuses(&from("acme", "/"), 3), [200, 200, 402]);
    act(&proxy, "credit", "account=acme&limit=yearly&amount=1.5");
    let changed = act(&proxy, "credit", r#"{"account":"acme","limit":"yearly","amount":0.5}"#);
    assert_eq!(fields(&changed["counters"][0], "used allowed state"), json!([2, 4, "ok"]));
    assert_eq!(proxy.statuses(&from("acme", "/"), 3), [200, 200, 402]);
    assert_eq!(proxy.statuses(&from("bolt", "/"), 3), [200, 200, 402]);
    assert_eq!(fields(&read(&proxy, "usage")[0], "account used allowed"), json!(["acme", 4, 4]));
    assert_eq!(read(&proxy, "nearest-quota").as_array().unwrap().len(), 2);
}

fn a_reset_clears_one_counter(rig: Rig) {
    let limits = "limits:
  yearly: { per: account, quota: 3/year }
  hourly: { per: key, rate: 2/h }";
    let proxy = rig.setup(limits).start();
    for account in ["acme", "bolt"] {
        assert_eq!(proxy.statuses(&from(account, "/"), 3), [200, 200, 429]);
    }
    assert_problem(&try_act(&proxy, "credit", "account=acme&limit=hourly&amount=1"), 400, "reset");
    act(&proxy, "reset", "account=acme&limit=hourly");
    assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 402]);
    act(&proxy, "reset", "account=acme&limit=yearly");
    assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 429]);
    assert_eq!(read(&proxy, "usage?account=acme")[0]["used"], 1);
    assert_eq!(proxy.send(&from("bolt", "/")).status(), 429);
}

fn a_ban_is_shown_and_lifted(rig: Rig) {
    let limits = "limits:
  login: { routes: [/login], per: ip, rate: 1/h, ban: { after: 2/h, for: 1d } }";
    let proxy = rig.setup(limits).start();
    assert_eq!(proxy.statuses(&from("acme", "/login"), 4), [200, 429, 429, 403]);
    let ban = &read(&proxy, "standing?ip=127.0.0.1")["counters"][1];
    assert_eq!(fields(ban, "kind state"), json!(["ban", "banned"]));
    act(&proxy, "unban", "ip=192.0.2.1");
    assert_eq!(proxy.send(&from("acme", "/other")).status(), 403);
    act(&proxy, "unban", "ip=127.0.0.1");
    assert_eq!(proxy.send(&from("acme", "/other")).status(), 200);
    assert_eq!(proxy.send(&from("acme", "/login")).status(), 429);
}

#[test]
fn credit_outlasts_a_kill_and_is_audited() {
    let rig = Rig::on("./data");
    let setup = rig.setup(&format!("{YEARLY}\naudit_log: audit.log"));
    act(&setup.start(), "credit", "account=acme&limit=yearly&amount=1");
    assert_eq!(setup.start().statuses(&from("acme", "/"), 4), [200, 200, 200, 402]);
    assert!(setup.folder.read("audit.log").contains(r#""credit""#));
}

#[test]
fn credit_given_on_one_node_reaches_the_others() {
    let rig = Rig::on_redis();
    let (first, second) = (rig.setup(YEARLY).start(), rig.setup(YEARLY).start());
    assert_eq!(second.statuses(&from("acme", "/"), 3), [200, 200, 402]);
    act(&first, "credit", "account=acme&limit=yearly&amount=1");
    wait_until("the credit", || second.send(&from("acme", "/")).status() == 200);
    assert_eq!(first.send(&from("acme", "/")).status(), 402);
}

#[test]
fn while_redis_is_down_a_change_fails_and_a_reload_does_not() {
    let mut rig = Rig::on_redis();
    let proxy = rig.setup(YEARLY).start();
    rig.redis.as_mut().unwrap().kill();
    assert_eq!(try_act(&proxy, "credit", "account=acme&limit=yearly&amount=1").status(), 503);
    assert_eq!(proxy.ask_admin(get("/api/v1/usage")).status(), 503);
    proxy.folder.write("policy.yaml", rig.policy(&YEARLY.replace('2', "7")));
    assert_eq!(act(&proxy, "reload", "")["version"], json!(null));
    assert_eq!(read(&proxy, "status")["limits"][0]["terms"], "7/year");
}

#[test]
fn with_no_keys_file_a_counter_is_found_by_the_key_itself() {
    let rig = Rig::on("memory");
    let proxy =
        Setup::new("limits: { hourly: { per: key, rate: 1/h } }").origin(&rig.origin).start();
    assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 429]);
    let changed = act(&proxy, "reset", "key=acme-key&limit=hourly");
    assert!(!changed.to_string().contains("acme-key"));
    assert_eq!(proxy.send(&from("acme", "/")).status(), 200);
}
