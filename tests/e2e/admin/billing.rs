//! Bills through changes of plan, price and time zone.

use serde_json::{Value, json};

use super::{Rig, act, fields, from, on_every_store, read, run};
use crate::support::{Folder, Headgate, keys_of};

on_every_store!(
    each_unit_keeps_the_price_of_its_own_plan,
    a_cap_refuses_as_a_spent_quota_does,
    a_prepaid_balance_has_no_reset,
    a_huge_cost_that_is_refunded_cannot_erase_a_bill,
);

const PLANS: &str = "limits: { yearly: { per: account, quota: 100/year, overage: 0.50 USD } }
plans: { pro: { yearly: { quota: 10/year, overage: 1 USD } }, biz: {} }";

fn bill(proxy: &Headgate) -> Value {
    fields(&read(proxy, "usage?account=acme")[0], "used overage_units overage_amount")
}

fn each_unit_keeps_the_price_of_its_own_plan(rig: Rig) {
    let proxy = rig.setup(PLANS).start();
    proxy.statuses(&from("acme", "/"), 20);
    run(&proxy, "keys plan acme pro").ok();
    proxy.send(&from("acme", "/status/500"));
    assert_eq!(bill(&proxy), json!([20, 0, "0.00"]));
    proxy.statuses(&from("acme", "/"), 3);
    proxy.replace_policy(&rig.policy(&PLANS.replace("1 USD", "100 USD")));
    proxy.send(&from("acme", "/"));
    proxy.replace_policy(&rig.policy(PLANS));
    run(&proxy, "keys plan acme biz").ok();
    proxy.send(&from("acme", "/"));
    assert_eq!(bill(&proxy), json!([25, 4, "103.00"]));
}

fn a_cap_refuses_as_a_spent_quota_does(rig: Rig) {
    let overage =
        "{ tiers: [{ up_to: 2, price: 500 USD/1000 }, { price: 0.25 USD }], cap: 1.60 USD }";
    let proxy = rig
        .setup(&format!("limits: {{ y: {{ per: account, quota: 1/year, overage: {overage} }} }}"))
        .start();
    let state = || read(&proxy, "standing?account=acme")["counters"][0]["state"].clone();
    assert_eq!(proxy.statuses(&from("acme", "/"), 4), [200; 4]);
    assert_eq!(state(), "overage");
    assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 402]);
    assert!(proxy.send(&from("acme", "/")).number("retry-after") > 0);
    assert_eq!((state(), bill(&proxy)), (json!("refusing"), json!([5, 4, "1.50"])));
}

fn a_prepaid_balance_has_no_reset(rig: Rig) {
    let limits =
        "headers: { style: both }\nlimits: { prepaid: { per: account, quota: 0/lifetime } }";
    let proxy = rig.setup(limits).start();
    act(&proxy, "credit", r#"{"account":"acme","limit":"prepaid","amount":2}"#);
    let admitted = proxy.send(&from("acme", "/"));
    assert_eq!((admitted.number("x-quota-remaining"), admitted.header("x-quota-reset")), (1, None));
    assert_eq!(admitted.header("ratelimit-policy"), Some("\"prepaid\";q=2"));
    assert!(!admitted.header("ratelimit").unwrap().contains(";t="));
    proxy.send(&from("acme", "/"));
    let refused = proxy.send(&from("acme", "/"));
    assert_eq!((refused.status(), refused.header("retry-after")), (402, None));
    assert_eq!(refused.json()["detail"], "The quota prepaid of 2 is spent.");
    assert_eq!(
        fields(&read(&proxy, "usage?period=current")[0], "used period_end"),
        json!([2, null])
    );
    assert_eq!(read(&proxy, "standing?account=acme")["counters"][0]["reset"], Value::Null);
}

fn a_huge_cost_that_is_refunded_cannot_erase_a_bill(rig: Rig) {
    let limits = "limits:
  yearly: { per: account, quota: 10/year, overage: 1 USD, cost: { sum: header.X-Units } }
plans: { free: { yearly: unlimited } }";
    let proxy = rig.setup(limits).start();
    run(&proxy, "keys plan bolt free").ok();
    for account in ["acme", "bolt"] {
        let send = |path, units| proxy.send(&from(account, path).header("X-Units", units));
        send("/", "100");
        let refused = send("/status/500", "9000000000000");
        assert_eq!(refused.status(), 402);
        assert!(refused.text().contains("past the largest amount"), "{}", refused.text());
        assert_eq!(send("/status/500", "8999999999900").status(), 500);
        assert_eq!(read(&proxy, &format!("usage?account={account}"))[0]["used"], 100);
    }
    assert_eq!(bill(&proxy), json!([100, 90, "90.00"]));
}

#[test]
fn a_change_of_an_accounts_time_zone_or_anchor_is_warned_of() {
    let policy = PLANS.replace("100/year", "100/year, resets: anniversary");
    let proxy = Rig::on("memory").setup(&policy).start();
    run(&proxy, "keys set acme --timezone America/New_York").ok();
    proxy.wait_for_log("`timezone` or `billing_anchor` has changed for the account `acme`.");
    run(&proxy, "keys set bolt --timezone UTC").ok();
    run(&proxy, "keys set bolt --billing-anchor 2026-01-31").ok();
    proxy.wait_for_log("has changed for the account `bolt`.");
    assert_eq!(proxy.log().matches("has changed for").count(), 2);
}

#[test]
fn a_change_of_time_zone_is_warned_of_and_renames_no_period() {
    let rig = Rig::on("./data");
    let proxy = rig.setup(PLANS).start();
    proxy.send(&from("acme", "/"));
    let before = read(&proxy, "usage");
    proxy.replace_policy(&rig.policy(&format!("timezone: America/New_York\n{PLANS}")));
    proxy.wait_for_log("`timezone` has changed from UTC to America/New_York");
    let year = &before[0]["period_start"].as_str().unwrap()[..4];
    assert_eq!(read(&proxy, &format!("usage?period={year}")), before);
}

#[test]
fn a_quota_with_too_little_left_is_not_called_spent() {
    for period in ["year", "lifetime"] {
        let limits = format!("limits: {{ q: {{ per: account, quota: 10/{period}, cost: 7 }} }}");
        let rig = Rig::on("./data");
        let proxy = rig.setup(&limits).start();
        assert_eq!(proxy.statuses(&from("acme", "/"), 2), [200, 402]);
        let detail = "This request needs 7 of the quota q, which has 3 of 10 left.";
        assert_eq!(proxy.send(&from("acme", "/")).json()["detail"], detail);
    }
}

#[test]
fn explain_says_that_it_knows_no_key_of_the_store() {
    let folder = Folder::new();
    folder.write("policy.yaml", "version: 1\nauth: { accounts: store }\nlimits: {}\n");
    let said = folder.run(&["explain", "policy.yaml", "GET", "/", "--key", "stored"]).ok();
    assert!(said.contains("use --account and --plan"), "{said}");
}

fn folder_with(overage: &str) -> Folder {
    let folder = Folder::new();
    let limit = "version: 1\nauth: { keys: keys.yaml }\nlimits:\n  m:\n    per: account\n    quota: 2/month";
    folder.write(
        "policy.yaml",
        format!("{limit}\n    overage:{}\n", overage.replace('|', "\n      ")),
    );
    folder.write("keys.yaml", keys_of(&["acme"]));
    folder
}

#[test]
fn a_mistake_in_a_price_gets_its_line_and_what_to_write() {
    let tiers = |rest| format!("|tiers:|- {{ up_to: 100, price: 1 USD }}|- {rest}");
    for (overage, line, words) in [
        (tiers("{ up_to: 50, price: 1 USD }|- { price: 1 USD }"), 10, "write more than 100"),
        (tiers("{ price: 1 EUR }"), 10, "one currency"),
        (tiers("{ price: -1 USD }"), 10, "is negative"),
        (tiers("{ up_to: 200, price: 1 USD }"), 10, "remove its `up_to`"),
        (tiers("{ price: 1 USD }|- { price: 2 USD }"), 10, "only the last of"),
        ("|price: 1 USD|cap: 5 EUR".into(), 9, "write it in USD"),
        ("|price: 1 USD|cap: 99999999999999 USD".into(), 9, "is above"),
        ("|price: 1 USD|cap: 5 USD/month".into(), 9, "like `200 USD`"),
        ("|price: 1 USD|cap:".into(), 9, "has no value"),
        ("|price: 1 USD|cap: 5 USD\n    action: flag".into(), 9, "never refuses"),
        ("|cap: 5 USD".into(), 8, "has no price"),
        (" 1 USD/3".into(), 7, "never rounded"),
    ] {
        let said = folder_with(&overage).run(&["check", "policy.yaml"]).failure();
        assert!(
            said.starts_with(&format!("policy.yaml:{line}:")) && said.contains(words),
            "{said}"
        );
    }
}

#[test]
fn a_lifetime_quota_that_cannot_work_gets_a_warning() {
    for (fields, words) in [
        ("per: ip, quota: 0/lifetime", "can never be topped up"),
        ("per: account, quota: 5/lifetime, resets: anniversary", "never resets"),
    ] {
        let folder = folder_with(" none");
        folder.write(
            "policy.yaml",
            format!("version: 1\nauth: {{ keys: keys.yaml }}\nlimits: {{ m: {{ {fields} }} }}"),
        );
        let ran = folder.run(&["check", "policy.yaml"]);
        assert!(format!("{}{}", ran.out, ran.err).contains(words), "{ran:?}");
        ran.ok();
    }
}

#[test]
fn a_scenario_can_expect_a_bills_lines() {
    let folder = folder_with("|tiers: [{ up_to: 1, price: 5 USD/1000 }, { price: 0.15 USD/1M }]");
    let play = |usage: &str| {
        let steps = "- { send: GET /, key: acme-key, times: 5, expect: { exceeded: m } }";
        let usage = format!("- usage: {{ account: acme, limit: m, used: 5, {usage} }}");
        folder.write(
            "s.yaml",
            format!(
                "version: 1\npolicy: policy.yaml\nscenarios:\n  it:\n    {steps}\n    {usage}\n"
            ),
        );
        folder.run(&["test", "s.yaml"])
    };
    let first = "{ units: 1, unit_price: 5 USD/1000 }";
    play(&format!("owed: 0.0050003 USD, lines: [{first}, {{ units: 2, amount: 0.0000003 USD }}]"))
        .ok();
    let wrong = play(&format!("owed: 0.0050003 EUR, lines: [{first}]"));
    for words in [
        "owed: expected 0.0050003 EUR, got 0.0050003 USD",
        "got 1 at 0.005 USD, 2 at 0.00000015 USD",
    ] {
        assert!(wrong.out.contains(words), "{}", wrong.out);
    }
}

#[test]
fn a_scenario_never_adds_two_currencies() {
    let folder = folder_with(" 1 USD");
    folder.write("next.yaml", folder.read("policy.yaml").replace("USD", "EUR"));
    let send = "- { send: GET /, key: acme-key, times: 3 }";
    let usage = "- usage: { account: acme, limit: m, used: 6, owed: 4 EUR }";
    let steps = [send, "- reload: { policy: next.yaml }", send, usage].join("\n    ");
    folder.write(
        "s.yaml",
        format!("version: 1\npolicy: policy.yaml\nscenarios:\n  it:\n    {steps}\n"),
    );
    let ran = folder.run(&["test", "s.yaml"]);
    assert!(ran.out.contains("owed: expected 4.00 EUR, got 3.00 EUR and 1.00 USD"), "{}", ran.out);
}

#[test]
fn explain_says_that_overage_is_billed_only_if_it_is() {
    let folder = folder_with(" 1 USD");
    let explain = |policy: String| {
        folder.write("policy.yaml", policy);
        folder.run(&["explain", "policy.yaml", "GET", "/", "--key", "acme-key"]).ok()
    };
    let billed = folder.read("policy.yaml").replace("2/month", "0/month");
    assert!(explain(billed.clone()).contains("billed as overage"));
    let said = explain(billed.replace("auth: { keys: keys.yaml }\n", ""));
    assert!(said.contains("not billed") && !said.contains("billed as overage"), "{said}");
}
