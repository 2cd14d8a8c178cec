//! Limits and bills stay exact through an outage and after it.

use std::time::Duration;

use super::relay::{Fault, Relay};
use super::*;

fn local(url: &str) -> Setup {
    Setup::at(url).with(|settings| settings.on_failure = OnFailure::Local)
}

/// Runs `meanwhile` with the relay down, and returns once the nodes have caught up.
fn in_an_outage<T>(relay: &Relay, nodes: &[&Node], meanwhile: impl FnOnce() -> T) -> T {
    relay.set(Fault::Drop);
    for node in nodes {
        assert!(block_on(node.0.read(&[quota(1)])).is_err());
    }
    let result = meanwhile();
    relay.set(Fault::None);
    for node in nodes {
        // A read follows whatever the node still had to send.
        wait_until("the node to catch up", || block_on(node.0.read(&[quota(1)])).is_ok());
    }
    result
}

fn hourly(units: u64) -> [Check<'static>; 3] {
    let rate = rate(units, Span::HOUR);
    let bucket = Rule::Bucket { rate, capacity: rate.units };
    [check(1, 1, Rule::Sliding(rate)), check(1, 2, Rule::Fixed(rate)), check(1, 3, bucket)]
}

#[test]
fn outages_refill_no_limit_of_any_kind() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let (node, other) = (local(&relay.url()).open(), Setup::at(&redis.url()).open());
    let checks = [&hourly(10)[..], &[quota(10), slots(10)]].concat();
    let mut admitted = [0; 5];
    let mut send = |times| {
        node.wait(Span::SECOND);
        admitted
            .iter_mut()
            .zip(&checks)
            .for_each(|(sum, check)| *sum += node.admitted(&[*check], times));
    };
    for _ in 0..4 {
        send(1);
        in_an_outage(&relay, &[&node], || send(3));
    }
    assert_eq!(admitted, [10; 5]);
    assert!(checks.iter().all(|check| !other.ask(&[*check]).admitted));
}

#[test]
fn several_nodes_go_over_once_however_many_outages_follow() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let setup = local(&relay.url());
    let nodes = [(); 3].map(|()| setup.open());
    let (nodes, checks) = (nodes.each_ref(), [&hourly(10)[..], &[quota(10)]].concat());
    let flood = |times| -> Vec<usize> {
        let total =
            |check: &Check<'_>| nodes.iter().map(|node| node.admitted(&[*check], times)).sum();
        checks.iter().map(total).collect()
    };
    assert_eq!(flood(2), [6; 4]);
    // The nodes last saw 2, 4 and 6 used.
    assert_eq!(in_an_outage(&relay, &nodes, || flood(20)), [8 + 6 + 4; 4]);
    for _ in 0..2 {
        assert_eq!(flood(20), [0; 4]);
        assert_eq!(in_an_outage(&relay, &nodes, || flood(20)), [0; 4]);
    }
    assert_eq!(nodes[0].billed(), 24);
}

#[test]
fn strikes_and_bans_from_an_outage_outlast_it() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let (setup, [limit, .., ban]) = (local(&relay.url()), every_kind());
    let (node, other) =
        (setup.open(), Setup { clock: setup.clock.clone(), ..Setup::at(&redis.url()) }.open());
    assert_eq!(node.admitted(&[limit, ban], 4), 3);
    in_an_outage(&relay, &[&node], || node.ask(&[limit, ban]));
    assert_eq!(other.used(ban), 2);
    in_an_outage(&relay, &[&node], || {
        node.ask(&[limit, ban]);
        node.wait(Span::MINUTE.times(10));
    });
    assert_eq!(other.read(ban).retry, Retry::At(START + Span::HOUR));
}

#[test]
fn a_call_whose_reply_is_lost_counts_once_in_every_kind() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let node = local(&relay.url()).with(|settings| settings.timeout = Span::SECOND).open();
    let (kinds, [limit, .., ban]) = (every_kind(), every_kind());
    for (request, expected) in
        [(&kinds[..], [1, 1, 1, 1, 1, 0]), (&[costing(3, limit), ban], [1; 6])]
    {
        // The script must be cached for the lost call to run.
        wait_until("Redis", || block_on(node.0.read(&[limit])).is_ok());
        relay.set(Fault::LoseReplies);
        node.ask(request);
        relay.set(Fault::None);
        let states = wait_for("the node to catch up", || block_on(node.0.read(&kinds)).ok());
        assert_eq!(Vec::from_iter(states.iter().map(|state| state.used.floor())), expected);
    }
}

#[test]
fn a_local_charge_is_refunded_before_or_after_it_is_paid() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let node = local(&relay.url()).open();
    for check in hourly(10) {
        let late = in_an_outage(&relay, &[&node], || {
            let [early, late, extra] = [0, 0, 4].map(|due| node.charge(check, due));
            node.settle(early);
            node.settle(extra);
            late
        });
        assert_eq!(node.used(check), 5, "{:?}", check.rule);
        node.settle(late);
        assert_eq!(node.used(check), 4, "{:?}", check.rule);
    }
}

#[test]
fn a_bucket_refills_once_for_the_time_of_an_outage() {
    let redis = Redis::start();
    let relay = Relay::to(redis.port);
    let node = local(&relay.url()).open();
    let bucket =
        check(1, 1, Rule::Bucket { rate: rate(1, Span::SECOND), capacity: Amount::units(10) });
    assert_eq!(node.admitted(&[bucket], 11), 10);
    for seconds in [5, 30] {
        in_an_outage(&relay, &[&node], || {
            for _ in 0..seconds {
                node.wait(Span::SECOND);
                assert_eq!(node.admitted(&[bucket], 2), 1);
            }
        });
        assert_eq!(node.used(bucket), 10);
    }
}

#[test]
fn the_local_copy_frees_each_unit_when_redis_would() {
    let mut redis = Redis::start();
    let setup = local(&redis.url());
    let (node, latecomer) = (setup.open(), setup.open());
    let checks = &[check(1, 1, Rule::Sliding(rate(80, Span::seconds(4))))];
    assert_eq!(node.admitted(checks, 1), 1);
    node.wait(Span::seconds(3));
    assert_eq!((node.admitted(checks, 79), latecomer.admitted(checks, 1)), (79, 0));
    redis.kill();
    let each_second = [(); 4].map(|()| {
        node.wait(Span::SECOND);
        [&node, &latecomer].map(|node| node.admitted(checks, 100))
    });
    // A node that saw only the total frees it with its newest unit.
    assert_eq!(each_second, [[1, 0], [0, 0], [0, 0], [79, 80]]);
}

#[test]
fn the_debts_of_many_accounts_are_paid_together() {
    let cluster = Cluster::start();
    let relays = cluster.0.each_ref().map(|server| {
        let relay = Relay::to(server.port);
        server.run::<()>(&format!("CONFIG SET cluster-announce-bus-port {}", server.port + 10_000));
        server.run::<()>(&format!("CONFIG SET cluster-announce-port {}", relay.port));
        relay
    });
    wait_until("the relays to be announced", || {
        let knows = |server: &Redis, relay: &Relay| {
            server.says("CLUSTER NODES", &format!(":{}@", relay.port))
        };
        cluster.0.iter().all(|server| relays.iter().all(|relay| knows(server, relay)))
    });
    let node = local(&cluster.url()).open();
    relays.iter().for_each(|relay| relay.set(Fault::Drop));
    for owner in 0..1000 {
        assert!(
            node.ask(&[Check { counter: check(owner, 0, per_minute(1)).counter, ..quota(5) }])
                .admitted
        );
    }
    // One round trip for each account would take twice as long as this test waits.
    relays.iter().for_each(|relay| relay.set(Fault::Delay(Duration::from_millis(100))));
    node.wait_until_available(true);
    relays.iter().for_each(|relay| relay.set(Fault::None));
    assert_eq!(node.billed(), 1000);
}

#[test]
fn a_lease_that_has_ended_does_not_come_back_with_a_snapshot() {
    for (check, node_lives) in [(quota(1000), true), (quota(1000), false), (hourly(1000)[0], false)]
    {
        let mut redis = Redis::start();
        let setup = Setup::at(&redis.url());
        let mut node = setup.open();
        assert_eq!(node.admitted(&[check], 20), 20);
        assert!(!redis.run::<Vec<String>>("KEYS *:h").is_empty());
        redis.run::<()>("SAVE");
        node.wait(Span::SECOND);
        wait_until("the lease to end", || node.used(check) == 20);
        if !node_lives {
            node.0.close().unwrap();
        }
        redis.restart();
        if !node_lives {
            node = setup.open();
        }
        let used = wait_for("Redis", || block_on(node.0.read(&[check])).ok())[0].used.floor();
        assert_eq!(used, if node_lives { 20 } else { 16 });
        assert_eq!(used as usize + node.admitted(&[check], 1000), 1000);
    }
}

#[test]
fn what_a_restart_lost_is_sent_again_exactly_once() {
    let mut redis = Redis::start();
    let (node, [rate, ..]) = (local(&redis.url()).open(), hourly(100));
    assert_eq!(node.admitted(&[rate, quota(100)], 5), 5);
    let refund = node.charge(quota(100), 0);
    redis.run::<()>("SAVE");
    node.settle(refund);
    assert_eq!(node.admitted(&[rate, quota(100)], 7), 7);
    node.adjust(quota(100), Adjustment::Credit(Amount::ONE));
    for _ in 0..2 {
        redis.restart();
        let states = wait_for("Redis", || block_on(node.0.read(&[rate, quota(100)])).ok());
        assert_eq!(
            [states[0].used, states[1].used, states[1].allowed].map(Amount::floor),
            [12, 12, 101]
        );
    }
}

#[test]
fn nodes_on_two_windows_each_keep_to_their_own() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let (slow, quick) = (setup.open(), setup.open());
    for (number, kind) in (1..).zip([Rule::Sliding, Rule::Fixed, Rule::FromFirst]) {
        slow.wait(Span::MINUTE);
        let hourly = check(1, number, kind(rate(20, Span::HOUR)));
        let brief = check(1, number, kind(rate(5, Span::SECOND)));
        let mut admitted = [0, 0];
        for round in 0..24 {
            // The pauses let the shorter window empty.
            admitted[1] += quick.admitted(&[brief], if round % 12 < 7 { 3 } else { 0 });
            admitted[0] += slow.admitted(&[hourly], 10);
            slow.wait(Span::millis(250));
        }
        assert!(admitted[0] <= 20 && (8..=30).contains(&admitted[1]), "{hourly:?}: {admitted:?}");
        slow.wait(Span::HOUR);
        assert_eq!(slow.admitted(&[hourly], 30), 20);
    }
}

#[test]
fn usage_is_reported_while_redis_is_full() {
    let redis = Redis::start();
    let node = local(&redis.url()).open();
    assert_eq!(node.admitted(&[quota(9)], 3), 3);
    redis.run::<()>("CONFIG SET maxmemory 1");
    node.wait_until_available(false);
    assert_eq!((node.billed(), local(&redis.url()).open().billed()), (3, 3));
}
