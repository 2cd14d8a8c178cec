//! The dashboard, in a real browser.

use serde_json::json;

use super::browser::Browser;
use super::{Rig, from};
use crate::support::{ADMIN_TOKEN, Headgate, Origin, keys_of};

const LIMITS: &str = "limits:
  yearly: { per: account, quota: 4/year }
  trial: { per: ip, rate: 2/h, action: shadow }";

fn signed_in(proxy: &Headgate) -> Browser {
    let browser = Browser::open(&format!("http://{}/", proxy.admin));
    sign_in(&browser, ADMIN_TOKEN);
    browser.wait_for_text("#freshness", "Live");
    browser
}

fn sign_in(browser: &Browser, token: &str) {
    browser.fill("#token", token);
    browser.click("#sign-in button");
}

#[test]
fn it_takes_only_the_right_token_and_keeps_it_until_signing_out() {
    let rig = Rig::on("memory");
    let proxy = rig.setup("limits: {}").start();
    let browser = Browser::open(&format!("http://{}/", proxy.admin));
    sign_in(&browser, "wrong, and not Latin: ключ");
    browser.wait_for_text("#sign-in-error", "not the proxy's HEADGATE_ADMIN_TOKEN");
    assert_eq!(browser.text("main"), "");

    sign_in(&browser, ADMIN_TOKEN);
    browser.wait_for_text("#chart", "No requests in this time");
    browser.reload();
    browser.wait_for_text("#limits", "The policy has no limits.");
    browser.wait_for_text("#nearest", "No account has used a quota");

    browser.click("#sign-out");
    browser.wait_for_text("#sign-in", "Sign in");
    assert_eq!(browser.evaluate("sessionStorage.length + localStorage.length"), 0);
    assert_eq!(browser.text("main"), "");
}

#[test]
fn it_shows_traffic_limits_quotas_and_one_caller_with_names_as_text() {
    let rig = Rig::on("memory");
    let keys = keys_of(&["<script>", "<img/src=x>", "acme"]);
    let proxy = rig.setup(LIMITS).file("keys.yaml", keys).start();
    proxy.send(&from("acme", "/"));
    assert_eq!(proxy.statuses(&from("<script>", "/"), 6), [200, 200, 200, 200, 402, 402]);
    let browser = signed_in(&proxy);

    browser.wait_for_text(".tiles", "Admitted 5 In the last 5 min Refused 2 28.5% of requests");
    browser.wait_for_text("#limits", "yearly 4/year per account 2 refused");
    browser.wait_for_text("#limits", "trial shadow 2/h per ip 5 would be refused");
    browser.wait_for_text("#causes", "quota 2");
    browser.wait_for_text(".tiles", "Store Up memory Origin Up");
    browser.wait_for_text("#nearest tbody tr:first-child", "4 / 4 100%");
    browser.wait_for_text("#nearest tbody tr:last-child", "1 / 4 25%");
    let height = |name: &str| {
        let bars = format!("[...document.querySelectorAll('#chart rect.{name}')]");
        let sum = format!("{bars}.reduce((sum, bar) => sum + bar.getBBox().height, 0)");
        browser.evaluate(&sum).as_f64().unwrap()
    };
    assert!((height("admitted") / height("refused") - 2.5).abs() < 0.01);
    browser.click("#ranges [value='1h']");
    browser.wait_for_text(".tiles", "Admitted 5 In the last 1 hour");

    browser.click("#nearest button");
    browser.wait_for_text("#standing", "<script> active");
    browser.wait_for_text("#standing", "yearly 4/year refusing Admits again");
    browser.wait_for_text("#standing", "4 / 4");
    browser.fill("#search", "IMG");
    browser.wait_for_text("#standing h3", "<img/src=x>");
    assert_eq!(browser.evaluate("document.querySelectorAll('main script, main img').length"), 0);
    browser.fill("#search", "127.0.0.1");
    browser.wait_for_text("#standing", "trial 2/h would refuse");
    browser.fill("#search", "nobody");
    browser.wait_for_text("#matches", "No account's name has “nobody” in it.");
    assert_eq!(browser.errors(), json!([]));
}

#[test]
fn it_fits_a_phone_and_follows_the_colour_scheme() {
    let (rig, name) = (Rig::on("memory"), "a-long-name".repeat(10));
    let proxy = rig.setup(LIMITS).file("keys.yaml", keys_of(&[&name])).start();
    proxy.statuses(&from(&name, "/"), 5);
    let browser = signed_in(&proxy);
    let phone = json!({ "width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false });
    browser.emulate("setDeviceMetricsOverride", phone);
    browser.click("#matches button");
    browser.wait_for_text("#standing", "refusing");
    let page = "document.documentElement";
    assert_eq!(browser.evaluate(&format!("{page}.scrollWidth - {page}.clientWidth")), 0);

    let background = |scheme: &str| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.emulate("setEmulatedMedia", json!({ "features": features }));
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    };
    assert_ne!(background("light"), background("dark"));
}

#[test]
fn it_says_when_a_reload_the_origin_the_store_or_the_proxy_has_failed() {
    let mut rig = Rig::on_redis();
    rig.origin = Origin::raw(|_| Ok(()));
    let proxy = rig.setup(LIMITS).start();
    let browser = signed_in(&proxy);
    proxy.replace_policy(&rig.policy(&LIMITS.replace("2/h", "3/h")));
    browser.wait_for_text(".tiles", "Policy Version 2");
    browser.wait_for_text("#history summary", "in force");
    browser.click("#history summary");
    browser.wait_for_text("#history .added", "rate: 3/h");

    proxy.folder.write("policy.yaml", rig.policy("limits: { a: { per: ip, rate: <b>5 } }"));
    browser.wait_for_text("#notices", "The running policy stays in force. policy.yaml:4:");
    browser.wait_for_text("#notices", "rate: <b>5");
    assert_eq!(proxy.send(&from("acme", "/")).status(), 502);
    browser.wait_for_text(".tiles", "Origin Down");

    rig.redis.as_mut().unwrap().kill();
    assert_eq!(proxy.send(&from("acme", "/")).status(), 503);
    browser.wait_for_text(".tiles", "Store Down");
    browser.wait_for_text("#nearest", "Not available");
    assert_eq!(browser.text("#freshness"), "Live");

    drop(proxy);
    browser.wait_for_text("#stale", "the proxy does not answer");
    assert_eq!(browser.text("#freshness"), "Out of date");
}

#[test]
fn it_shows_a_bill_by_line_and_by_day_and_paid_overage_does_not_look_blocked() {
    let rig = Rig::on("memory");
    let policy = "limits: { monthly: { per: account, quota: 2/month } }
plans:
  <b>pro:
    monthly: { overage: { tiers: [{ up_to: 2, price: 0.50 USD }, { price: 0.25 USD }] } }";
    let keys = keys_of(&["acme", "bolt"]).replace("acme:\n", "acme:\n    plan: <b>pro\n");
    let proxy = rig.setup(policy).file("keys.yaml", keys).start();
    assert_eq!(proxy.statuses(&from("acme", "/"), 5), [200; 5]);
    assert_eq!(proxy.statuses(&from("bolt", "/"), 3), [200, 200, 402]);
    let browser = signed_in(&proxy);

    browser.wait_for_text("#nearest tbody tr:first-child", "acme in paid overage");
    browser.wait_for_text("#nearest tbody tr:last-child", "bolt refusing");
    let colour = |row: &str| {
        let meter = format!("document.querySelector('#nearest tbody tr:{row}-child .meter div')");
        browser.evaluate(&format!("getComputedStyle({meter}).backgroundColor"))
    };
    assert_ne!(colour("first"), colour("last"));

    browser.click("#nearest button");
    browser.wait_for_text("#standing", "in paid overage");
    browser.wait_for_text("#bill", "owes 1.25 USD");
    assert_eq!(
        browser.text("#bill tbody"),
        "Within the quota 2 Overage plan <b>pro 2 0.50 USD 1.00 USD \
         Overage plan <b>pro 1 0.25 USD 0.25 USD Total 5 1.25 USD"
    );
    let bars = "[...document.querySelectorAll('#bill rect')].filter(bar => bar.getBBox().height)";
    let used = format!("{bars}.reduce((sum, bar) => sum + +bar.textContent.split(': ')[1], 0)");
    assert_eq!(browser.evaluate(&used), 5);

    browser.fill("#search", "127.0.0.1");
    browser.wait_for_text("#standing h3", "127.0.0.1");
    assert_eq!((browser.text("#bill"), browser.errors()), (String::new(), json!([])));
}
