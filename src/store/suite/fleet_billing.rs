//! Bills on Redis: across nodes, through leases and outages, and beside the first release.

use std::collections::BTreeMap;

use super::billing::{biz, flat, on, on_day, pro, tiered};
use super::fleet::race;
use super::*;

const DURABLE: &str = "appendonly yes\nappendfsync always";

fn local(redis: &Redis) -> Node {
    Setup::at(&redis.url()).with(|settings| settings.on_failure = OnFailure::Local).open()
}

fn key_of(check: Check<'_>) -> String {
    format!("headgate:{{001}}:q:{}", check.counter)
}

#[test]
fn a_cap_is_exact_across_nodes_that_hold_leases() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let nodes = [(); 3].map(|()| setup.open());
    let capped = on("scale", 1000, tiered("1", "0.25", Some(20)));
    let mut admitted = race(&nodes, &[capped], 30);
    for _ in 0..300 {
        nodes[0].wait(Span::seconds(2));
        wait_until("the leases to end", || nodes[0].used(capped) == admitted as u64);
        match race(&nodes, &[capped], 30) {
            0 => break,
            more => admitted += more,
        }
    }
    assert_eq!(
        (admitted, nodes[0].lines()),
        (1050, vec!["scale 10 10.00".into(), "scale 40 10.00".into()])
    );
}

#[test]
fn units_from_a_lease_stay_included_when_another_node_changes_the_terms() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let (busy, other) = (setup.open(), setup.open());
    assert_eq!(busy.admitted(&[on("large", 5000, flat("1"))], 40), 40);
    assert!(other.billed() < 40, "no lease was taken");
    other.spend(pro(), 1);
    busy.0.close().unwrap();
    assert_eq!((other.billed(), other.lines()), (41, vec!["pro 1 1.00".into()]));
}

#[test]
fn a_node_ends_its_lease_when_only_the_day_changes() {
    let redis = Redis::start();
    let (node, large) = (Setup::at(&redis.url()).open(), on("large", 5000, flat("1")));
    node.admitted(&[large], 40);
    node.spend(on_day(1, large), 1);
    wait_until("the leases to end", || {
        node.wait(Span::SECOND);
        node.billed() == 41
    });
    assert_eq!(node.days(), [(0, 40), (1, 1)]);
}

#[test]
fn charges_in_an_outage_keep_their_own_terms_and_days() {
    let mut redis = Redis::with(DURABLE);
    let node = local(&redis);
    node.spend(pro(), 12);
    let from_before = node.charge(pro(), 0);
    redis.kill();
    node.spend(pro(), 3);
    let during = node.charge(costing(2, pro()), 1);
    node.spend(on_day(1, biz()), 90);
    node.settle(during);
    node.settle(from_before);
    redis.restart();
    node.wait_until_available(true);
    wait_until("the debts to be paid", || node.billed() == 106);
    assert_eq!((&node.lines()[0][..], node.lines().len()), ("pro 6 6.00", 2));
    assert_eq!(node.days(), [(0, 16), (1, 90)]);
}

#[test]
fn a_node_holds_a_cap_through_an_outage_with_the_lines_of_earlier_terms() {
    let mut redis = Redis::with(DURABLE);
    let (node, capped) = (local(&redis), on("scale", 10, tiered("2", "2", Some(20))));
    node.spend(pro(), 20);
    node.spend(capped, 1);
    redis.kill();
    assert_eq!(node.admitted(&[capped], 9), 4);
    redis.restart();
    node.wait_until_available(true);
    assert_eq!(node.lines(), ["pro 10 10.00", "scale 5 10.00"]);
}

#[test]
fn credit_that_failed_and_ran_late_is_undone_unless_it_has_a_token() {
    for (token, lines) in [(None, "pro 20 20.00"), (Some(AdjustmentToken(1)), "pro 15 15.00")] {
        let redis = Redis::start();
        let node = Setup::at(&redis.url()).with(|settings| settings.timeout = Span::SECOND).open();
        node.spend(pro(), 30);
        node.spend(biz(), 1);
        let credit =
            || block_on(node.0.adjust(&biz(), Adjustment::Credit(Amount::units(5)), token));
        redis.freeze();
        assert!(credit().is_err());
        redis.thaw();
        node.wait_until_available(true);
        assert!(token.is_none() || credit().is_ok());
        assert_eq!((node.lines(), node.read(biz()).allowed.floor()), (vec![lines.into()], 100));
    }
}

#[test]
fn a_balances_keys_never_expire() {
    let redis = Redis::start();
    let (node, balance) = (Setup::at(&redis.url()).open(), quota_in(Period::LIFETIME, 5000));
    assert_eq!((node.admitted(&[balance], 40), node.billed()), (40, 40));
    for key in [key_of(balance), "headgate:{001}:balances".into()] {
        assert_eq!(redis.run::<i64>(&format!("PTTL {key}")), -1, "{key}");
    }
}

/// The first release's `bill` for `pro`. It rewrites the field if that differs by a byte.
const FIRST_RELEASES_BILL: &str = r#"{"account":"acme","key":null,"limit":"monthly","start":1767225600000000,"end":1769904000000000,"quota":10000000,"price":1000000,"currency":"USD"}"#;

/// The first release changes only `used` and `credit`, and owes for the difference past the quota.
#[test]
fn the_first_releases_changes_to_a_counter_give_its_own_bill() {
    let redis = Redis::start();
    let (node, key) = (Setup::at(&redis.url()).open(), key_of(pro()));
    let add = |field: &str, units: i64| {
        redis.run::<i64>(&format!("HINCRBY {key} {field} {}", units * 1_000_000))
    };
    node.spend(pro(), 30);
    assert_eq!(redis.run::<String>(&format!("HGET {key} bill")), FIRST_RELEASES_BILL);
    node.adjust(pro(), Adjustment::Credit(Amount::units(5)));
    add("used", 4);
    add("credit", 2);
    node.spend(on_day(1, pro()), 1);
    add("used", -3);
    assert_eq!((node.lines(), node.days()), (vec!["pro 15 15.00".into()], vec![(0, 32)]));
}

#[test]
fn a_bill_that_the_first_release_began_keeps_its_price() {
    for (next, lines) in [(pro(), ["pro 21 21.00"]), (biz(), ["- 20 20.00"])] {
        let redis = Redis::start();
        let node = Setup::at(&redis.url()).open();
        node.spend(pro(), 30);
        redis.run::<()>(&format!("HDEL {} latest offsets", key_of(pro())));
        node.spend(on_day(3, next), 1);
        assert_eq!(node.lines(), lines);
        assert_eq!(node.days(), [(0, 30), (3, 1)]);
    }
}

#[test]
fn a_ledger_is_written_and_read_as_its_fixture_has_it() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    node.spend(pro(), 30);
    node.spend(on_day(1, on("scale", 20, tiered("3", "0.0025", Some(500)))), 4);
    let written: BTreeMap<String, String> = redis.run(&format!("HGETALL {}", key_of(pro())));
    let fixture = std::fs::read("tests/fixtures/redis-v1-ledger.json").unwrap();
    assert_eq!(written, serde_json::from_slice(&fixture).unwrap());
    assert_eq!(node.lines(), ["pro 20 20.00", "scale 4 0.01"]);
}
