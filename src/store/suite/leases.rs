//! What leases save, and that they loosen no limit.

use super::fleet::race;
use super::*;

const LEASE_TIME: Span = Span::millis(500);

#[test]
fn a_busy_account_seldom_reaches_redis_and_is_billed_what_it_spent() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let (node, other) = (setup.open(), setup.open());
    let burst = check(1, 1, Rule::Sliding(rate(10_000, Span::SECOND)));
    let checks = [burst, check(1, 2, per_minute(300_000)), quota(10_000_000)];
    for sent in 1..=5000 {
        let decision = node.ask(&checks);
        assert_eq!((decision.admitted, decision.states[2].used.floor()), (true, sent));
        node.wait(Span::millis(1));
    }
    assert!(node.calls() < 100, "{} calls", node.calls());
    assert!(other.billed() <= 5000);
    node.0.close().unwrap();
    assert_eq!((other.billed(), other.used(checks[1])), (5000, 5000));
}

#[test]
fn a_whole_limit_passes_at_once_on_one_node() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    let batch = Batch { checks: &[check(1, 1, per_minute(2000))], will_retry: false };
    let decisions = block_on(futures_util::future::join_all(
        (0..2001).map(|_| async { node.0.admit(batch, START).await.unwrap().admitted }),
    ));
    assert_eq!(decisions.iter().filter(|admitted| **admitted).count(), 2000);
    assert!(node.calls() < 1000, "{} calls", node.calls());
}

#[test]
fn a_flood_on_three_nodes_gets_no_more_than_each_rate_in_any_interval() {
    let (redis, second) = (Redis::start(), rate(1000, Span::SECOND));
    let setup = Setup::at(&redis.url());
    let nodes = [(); 3].map(|()| setup.open());
    let bucket = Rule::Bucket { rate: second, capacity: second.units };
    for (number, rule) in (1..).zip([Rule::Sliding(second), Rule::Fixed(second), bucket]) {
        let (checks, mut admitted) = ([check(1, number, rule)], Vec::new());
        // A trickle takes leases and leaves them unspent, across the windows' edges.
        for round in 0..50 {
            let count = race(&nodes, &checks, if round % 17 < 12 { 1 } else { 12 });
            admitted.extend(std::iter::repeat_n(nodes[0].0.now(), count));
            nodes[0].wait(Span::millis(70));
        }
        assert!(admitted.len() > 2000, "{rule:?} admitted {}", admitted.len());
        for (index, first) in admitted.iter().enumerate() {
            let (end, most) = match rule {
                Rule::Sliding(_) => (*first + Span::SECOND, 1000),
                Rule::Fixed(_) => (first.align_down(Span::SECOND) + Span::SECOND, 1000),
                _ => (*first + Span::millis(351), 1350),
            };
            assert!(admitted.get(index + most).is_none_or(|last| *last >= end), "{rule:?}");
        }
    }
}

#[test]
fn a_leased_charge_is_settled_before_or_after_its_lease_ends() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    for check in [quota(100_000), check(1, 1, per_minute(100_000))] {
        assert_eq!(node.admitted(&[check], 20), 20);
        let calls = node.calls();
        let [refund, extra, late_refund, late_extra] =
            [0, 3, 0, 5].map(|due| node.charge(check, due));
        node.settle(refund);
        assert_eq!((node.settle(extra)[0].used.floor(), node.calls()), (25, calls));
        node.wait(LEASE_TIME);
        wait_until("the idle lease to be given back", || node.used(check) == 25);
        node.settle(late_refund);
        assert_eq!(node.settle(late_extra)[0].used.floor(), 28);
    }
}

#[test]
fn a_cost_too_large_for_its_lease_is_billed_exactly() {
    let redis = Redis::start();
    let (node, check) = (Setup::at(&redis.url()).open(), quota(100_000));
    for _ in 0..20 {
        node.settle(node.charge(check, 0));
    }
    node.settle(node.charge(check, 500));
    node.0.close().unwrap();
    assert_eq!(Setup::at(&redis.url()).open().billed(), 500);
}

#[test]
fn a_killed_nodes_lease_is_neither_spent_twice_nor_billed() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let (killed, other) = (setup.open(), setup.open());
    assert_eq!(killed.admitted(&[quota(1600)], 40), 40);
    drop(killed);
    other.wait(Span::HOUR);
    let admitted = other.admitted(&[quota(1600)], 1600) as u64;
    assert!((1600 - 40 - 100..=1600 - 40).contains(&admitted), "{admitted}");
    assert!((admitted..=admitted + 40).contains(&other.billed()));
}

#[test]
fn a_lowered_limit_applies_at_once() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).open();
    assert_eq!(node.admitted(&[quota(1_000_000)], 1100), 1100);
    assert_eq!(node.admitted(&[quota(1105)], 10), 5);
    assert_eq!(node.admitted(&[quota(1_000_000)], 100), 100);
    assert_eq!(node.admitted(&[quota(10)], 10), 0);
}
