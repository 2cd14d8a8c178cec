//! The route on which callers read what they have left.

use serde_json::{Value, json};

use super::{Rig, fields, from, on_every_store};
use crate::support::{Message, Setup, get};

on_every_store!(a_caller_reads_its_own_limits_and_spends_none);

fn limits(answer: &Message) -> Value {
    assert_eq!(answer.status(), 200, "{}", answer.text());
    let all = answer.json()["limits"].take();
    all.as_array().unwrap().iter().map(|one| fields(one, "limit remaining state")).collect()
}

fn a_caller_reads_its_own_limits_and_spends_none(rig: Rig) {
    let policy = "allowance_route: /allowance
limits:
  yearly: { per: account, quota: 2/year }
  hourly: { per: key, rate: 5/h }
  trial: { per: account, rate: 1/h, action: shadow }
  fraud: { per: account, rate: 1/h, action: flag }
  everyone: { per: global, rate: 99/h }";
    let proxy = rig.setup(policy).start();
    assert_eq!(proxy.statuses(&from("acme", "/"), 3), [200, 200, 402]);
    for _ in 0..6 {
        let answer = proxy.send(&from("acme", "/allowance"));
        assert_eq!(limits(&answer), json!([["yearly", 0, "refusing"], ["hourly", 3, "ok"]]));
        assert_eq!(answer.json()["account"], "acme");
        assert_eq!(answer.header("cache-control"), Some("no-store"));
    }
    let other = proxy.send(&from("bolt", "/allowance?account=acme"));
    assert_eq!(limits(&other), json!([["yearly", 2, "ok"], ["hourly", 5, "ok"]]));
    assert_eq!(rig.origin.count(), 2);
}

#[test]
fn a_wrong_key_is_refused_and_spends_its_addresss_rate() {
    let rig = Rig::on("memory");
    let policy = "allowance_route: /allowance\nlimits: { addresses: { per: ip, rate: 2/h } }";
    let proxy = rig.setup(policy).start();
    assert_eq!(proxy.send(&get("/allowance")).status(), 401);
    assert_eq!(proxy.statuses(&from("nobody", "/allowance"), 2), [401, 429]);
    assert_eq!(proxy.send(&from("acme", "/allowance")).status(), 429);
}

#[test]
fn with_no_keys_file_it_goes_by_the_address_and_is_off_unless_asked_for() {
    let rig = Rig::on("memory");
    let policy = "limits: { addresses: { per: ip, rate: 5/h } }";
    let proxy = Setup::new(policy).origin(&rig.origin).start();
    assert_eq!(proxy.send(&get("/allowance")).text(), "ok");
    proxy.replace_policy(&format!("allowance_route: /allowance\n{policy}"));
    assert_eq!(limits(&proxy.send(&get("/allowance"))), json!([["addresses", 4, "ok"]]));
}
