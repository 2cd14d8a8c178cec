//! What is stored in Redis: its version, its lifetime, and data from an earlier release.

use super::*;
use crate::billing::{GroupBy, day_rows, rows};

/// A line for each key: its name and its `DUMP` in hex, as `leave_counts` made it in format 1.
const FIXTURE: &str = "tests/fixtures/redis-v1.txt";

fn leave_counts(node: &Node) {
    let [limit, fixed, bucket, quota, _, ban] = every_kind();
    for _ in 0..2 {
        assert!(node.ask(&[limit, fixed, bucket, quota]).admitted);
        node.wait(Span::SECOND);
    }
    node.adjust(quota, Adjustment::Credit(Amount::ONE));
    assert_eq!(node.admitted(&[costing(2, limit), ban], 3), 0);
    block_on(node.0.put(Namespace::PolicyHistory, document("first", "text", Span::DAY))).unwrap();
}

#[test]
fn format_1_reads_as_it_was_written() {
    let redis = Redis::start();
    for (key, dump) in
        std::fs::read_to_string(FIXTURE).unwrap().lines().filter_map(|line| line.split_once(' '))
    {
        let mut restore = ::redis::cmd("RESTORE");
        restore.arg(key).arg(60_000).arg(hex::decode(dump).unwrap().as_slice());
        restore.exec(&mut redis.connect()).unwrap();
    }
    let (restored, expected) = (Setup::at(&redis.url()).open(), Setup::at("memory").open());
    leave_counts(&expected);
    restored.wait(expected.0.now() - START);
    for check in every_kind() {
        assert_eq!(restored.read(costing(2, check)), expected.read(costing(2, check)));
    }
    let (found, wanted) = (restored.usage(Some("acme")), expected.usage(None));
    assert_eq!(found[0].bill.ledger, wanted[0].bill.ledger);
    assert_eq!(rows(&found, GroupBy::Key), rows(&wanted, GroupBy::Key));
    assert_eq!(day_rows(&found), day_rows(&wanted));
    let documents = |node: &Node| block_on(node.0.list(Namespace::PolicyHistory)).unwrap();
    assert_eq!(documents(&restored), documents(&expected));
}

#[test]
fn a_newer_format_stops_the_start_and_is_left_alone() {
    let redis = Redis::start();
    redis.run::<()>("HSET headgate:meta format 2");
    let refusal = Setup::at(&redis.url()).refusal(SECRET);
    assert!(refusal.contains("format 2 from a newer headgate"), "{refusal}");
    assert_eq!(redis.run::<Vec<String>>("KEYS *"), ["headgate:meta"]);
    assert_eq!(redis.run::<Vec<String>>("HGETALL headgate:meta"), ["format", "2"]);
}

#[test]
fn every_key_has_the_prefix_and_expires_even_after_a_kill() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).with(|settings| settings.prefix = "ours".into()).open();
    leave_counts(&node);
    for _ in 0..8 {
        node.admitted(&every_kind()[..5], 2);
        node.wait(Span::seconds(25));
    }
    node.admitted(&[check(5, 5, per_minute(10_000)), check(5, 6, quota(10_000).rule)], 50);
    drop(node);
    let keys: Vec<String> = redis.run("KEYS *");
    for kind in [":s:", ":f:", ":b:", ":q:", ":c:", ":x:", ":h", ":bills", ":tickets", ":expiries"]
    {
        assert!(keys.iter().any(|key| key.contains(kind)), "no {kind} in {keys:?}");
    }
    for key in keys {
        assert!(key.starts_with("ours:") && redis.run::<i64>(&format!("PTTL {key}")) > 0, "{key}");
    }
}

#[test]
fn a_rates_key_goes_when_its_window_ends() {
    let redis = Redis::start();
    let (node, brief) = (Setup::at(&redis.url()).in_real_time().open(), rate(5, Span::millis(50)));
    let bucket = Rule::Bucket { rate: brief, capacity: brief.units };
    let checks = [Rule::Sliding(brief), Rule::Fixed(brief), bucket].map(|rule| check(1, 1, rule));
    assert!(checks.iter().all(|check| node.ask(&[*check]).admitted));
    let pattern = format!("KEYS *{}*", checks[0].counter);
    wait_until("the keys to expire", || redis.run::<Vec<String>>(&pattern).is_empty());
}

#[test]
fn usage_and_claims_go_when_their_time_is_up() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    let claim =
        |name| block_on(node.0.claim(Namespace::Claims, document(name, "", Span::DAY))).unwrap();
    assert!(node.ask(&[quota_in(MONTH, 1)]).admitted && claim("old"));
    node.wait(MONTH.end + USAGE_RETENTION - START);
    assert!(node.usage(None).is_empty() && claim("new"));
    assert_eq!(redis.run::<Vec<String>>("HKEYS headgate:{claims}:documents"), ["new"]);
}
