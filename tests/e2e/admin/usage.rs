//! `headgate usage`.

use serde_json::{Value, json};

use super::{Rig, command, fields, from, on_every_store, read, run};
use crate::support::{Ran, keys_of};

on_every_store!(
    the_bill_is_the_same_in_each_format_and_a_formula_stays_text,
    a_move_to_another_plan_prices_only_later_calls,
);

const PRICED: &str = "timezone: Africa/Lagos
limits: { yearly: { per: account, quota: 2/year, overage: 0.10 USD } }";

fn the_bill_is_the_same_in_each_format_and_a_formula_stays_text(rig: Rig) {
    let proxy = rig.setup(PRICED).file("keys.yaml", keys_of(&["=1+1", "b,\"c\""])).start();
    assert_eq!(proxy.statuses(&from("=1+1", "/"), 5), [200; 5]);
    proxy.send(&from("b,\"c\"", "/"));
    assert_eq!(proxy.send(&from("b,\"c\"", "/status/500")).status(), 500);

    let rows: Value = serde_json::from_str(&run(&proxy, "usage --format json").ok()).unwrap();
    assert_eq!(rows, read(&proxy, "usage"));
    assert_eq!(
        fields(&rows[0], "account limit used allowed overage_units overage_amount currency"),
        json!(["=1+1", "yearly", 5, 2, 3, "0.30", "USD"])
    );
    let [start, end] = ["period_start", "period_end"].map(|name| rows[0][name].as_str().unwrap());
    assert!(start.ends_with("-01-01T00:00:00+01:00"), "{start}");

    assert_eq!(
        run(&proxy, "usage --format csv").ok(),
        format!(
            "account,limit,period_start,period_end,used,allowed,overage_units,overage_amount,\
             currency\n'=1+1,yearly,{start},{end},5,2,3,0.30,USD\n\
             \"b,\"\"c\"\"\",yearly,{start},{end},1,2,0,0.00,USD\n"
        )
    );
    let table = run(&proxy, &format!("usage --account =1+1 --period {}", &start[..4])).ok();
    let [heading, row] = table.lines().collect::<Vec<_>>()[..] else { panic!("{table}") };
    let cells = Vec::from_iter(row.split_whitespace());
    assert_eq!(cells, ["=1+1", "yearly", start, end, "5", "2", "3", "0.30", "USD"]);
    assert_eq!(heading.find("CURRENCY"), row.find("USD"));
    assert_eq!(run(&proxy, "usage --period 2001-01 --format json").ok(), "[]\n");
}

fn a_move_to_another_plan_prices_only_later_calls(rig: Rig) {
    let plans = "plans: { pro: { yearly: { quota: 4/year, overage: 0.07 USD } } }";
    let proxy = rig.setup(&format!("{PRICED}\n{plans}")).start();
    let bill = || fields(&read(&proxy, "usage")[0], "used allowed overage_amount");
    proxy.statuses(&from("acme", "/"), 5);
    run(&proxy, "keys plan acme pro").ok();
    assert_eq!(bill(), json!([5, 2, "0.30"]));
    proxy.send(&from("acme", "/"));
    assert_eq!(bill(), json!([6, 4, "0.37"]));
}

#[test]
fn a_report_that_cannot_be_had_says_why() {
    let rig = Rig::on("memory");
    let proxy = rig.setup(PRICED).start();
    let with_token = |token| Ran::of(command(&proxy, "usage").env("HEADGATE_ADMIN_TOKEN", token));
    let complaints = [
        (with_token(""), "HEADGATE_ADMIN_TOKEN is not set"),
        (with_token("wrong"), "not the proxy's HEADGATE_ADMIN_TOKEN"),
        (run(&proxy, "usage --period 11/2026"), "is not a period"),
        (run(&proxy, &format!("usage --admin {}", rig.origin.address)), "not headgate's admin"),
    ];
    for (ran, complaint) in complaints {
        assert!(ran.err.contains(complaint) && ran.out.is_empty(), "{ran:?}");
        ran.failure();
    }
}
