//! Several nodes on one Redis.

use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;

use futures_util::future::join_all;

use super::*;

/// Each node sends `times` rounds of eight requests at once. Gives how many were admitted.
pub fn race(nodes: &[Node], checks: &[Check<'_>], times: usize) -> usize {
    let round = |node: &Node| {
        let batch = Batch { checks, will_retry: false };
        let decisions = block_on(join_all((0..8).map(|_| node.0.admit(batch, node.0.now()))));
        decisions.into_iter().filter(|decision| decision.as_ref().unwrap().admitted).count()
    };
    thread::scope(|scope| {
        let send = |node| scope.spawn(move || (0..times).map(|_| round(node)).sum::<usize>());
        let threads: Vec<_> = nodes.iter().map(send).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}

fn three_nodes_admit_exactly_the_limit(url: &str) {
    const LIMIT: u64 = 1200;
    let sliding = check(1, 1, Rule::Sliding(rate(LIMIT, Span::HOUR)));
    let roomy = check(2, 2, Rule::Sliding(rate(1_000_000, Span::HOUR)));
    for leases in [true, false] {
        let setup = Setup::at(url).in_real_time().with(|settings| {
            (settings.leases, settings.prefix) = (leases, format!("leases-{leases}"));
        });
        let nodes = [(); 3].map(|()| setup.open());
        for checks in [&[quota(LIMIT), roomy][..], &[sliding]] {
            let mut admitted = race(&nodes, checks, 60) as u64;
            assert!(admitted <= LIMIT && (leases || admitted == LIMIT), "{admitted}");
            wait_until("the whole limit to be spent after a pause", || {
                admitted += nodes[0].admitted(checks, 50) as u64;
                admitted >= LIMIT
            });
            assert_eq!(admitted + race(&nodes, checks, 2) as u64, LIMIT);
        }
        nodes[1..].iter().for_each(|node| node.0.close().unwrap());
        wait_until("the bill to be whole", || nodes[0].billed() == LIMIT);
        wait_until("refusals to have spent nothing", || nodes[0].used(roomy) == LIMIT);
    }
}

#[test]
fn three_nodes_admit_exactly_the_limit_on_one_redis() {
    three_nodes_admit_exactly_the_limit(&Redis::start().url());
}

#[test]
fn three_nodes_admit_exactly_the_limit_on_a_cluster() {
    three_nodes_admit_exactly_the_limit(&Cluster::start().url());
}

#[test]
fn a_request_is_one_call_and_a_flood_of_refusals_one_a_second() {
    let redis = Redis::start();
    let (node, checks) = (Setup::at(&redis.url()).open(), &every_kind()[..4]);
    assert_eq!((node.admitted(checks, 1000), node.calls()), (3, 4));
    node.wait(Span::SECOND);
    assert_eq!((node.admitted(checks, 1000), node.calls()), (0, 5));
}

#[test]
fn another_nodes_credit_is_noticed_within_a_second() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    let (node, other) = (setup.open(), setup.open());
    assert_eq!(node.admitted(&[quota(1)], 2), 1);
    other.adjust(quota(1), Adjustment::Credit(Amount::ONE));
    node.wait(Span::SECOND);
    assert_eq!(node.admitted(&[quota(1)], 2), 1);
}

#[test]
fn a_nodes_own_clock_decides_nothing() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).in_real_time().open();
    let checks = &[check(1, 1, Rule::Sliding(rate(2, Span::HOUR)))];
    let admitted = [Span::ZERO, Span::DAY, Span::DAY.times(2)].map(|skew| {
        let batch = Batch { checks, will_retry: false };
        block_on(node.0.admit(batch, node.0.now() - Span::DAY + skew)).unwrap().admitted
    });
    assert_eq!(admitted, [true, true, false]);
}

#[test]
fn a_redis_clock_that_steps_back_admits_no_more() {
    let (redis, clock) = (Redis::start(), ManualClock::starting_at(START));
    let node = Setup { clock: Clock::Manual(clock.clone()), ..Setup::at(&redis.url()) }.open();
    for check in every_kind().into_iter().take(3) {
        let admitted = [START, START - Span::HOUR, START + Span::SECOND].map(|now| {
            clock.set(now);
            node.admitted(&[check], 2)
        });
        assert_eq!(admitted, [2, 1, 0], "{:?}", check.rule);
    }
}

#[test]
fn a_dead_nodes_slots_time_out_and_a_live_nodes_do_not() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url()).in_real_time();
    let (live, dead) = (setup.open(), setup.open());
    assert!(live.ask(&[slots(3)]).admitted);
    assert!(dead.ask(&[costing(2, slots(3))]).admitted);
    drop(dead);
    assert_eq!(live.used(slots(3)), 3);
    wait_until("the dead node's slots to time out", || live.used(slots(3)) < 3);
    assert_eq!(live.used(slots(3)), 1);
}

#[test]
fn a_request_that_hangs_up_while_it_is_decided_holds_nothing() {
    let redis = Redis::start();
    let (node, checks) = (Setup::at(&redis.url()).open(), &[slots(1), quota(1)]);
    redis.freeze();
    {
        let decision = pin!(node.0.admit(Batch { checks, will_retry: false }, START));
        assert!(decision.poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    redis.thaw();
    wait_until("the charges to be made and taken back", || {
        node.usage(None).first().is_some_and(|usage| usage.used.is_zero())
    });
    assert!(node.ask(checks).admitted);
}

#[test]
fn one_of_many_nodes_gets_a_claim() {
    let redis = Redis::start();
    let nodes = [(); 3].map(|()| Setup::at(&redis.url()).open());
    let claims =
        nodes.iter().map(|node| node.0.claim(Namespace::Claims, document("a", "", Span::HOUR)));
    assert_eq!(block_on(join_all(claims)).iter().filter(|won| *won.as_ref().unwrap()).count(), 1);
}

#[test]
fn losing_the_script_cache_under_load_fails_no_request_and_counts_none_twice() {
    let redis = Redis::start();
    let nodes = [Setup::at(&redis.url()).with(|settings| settings.leases = false).open()];
    let admitted = thread::scope(|scope| {
        let load = scope.spawn(|| race(&nodes, &[quota(100_000)], 100));
        while !load.is_finished() {
            redis.run::<()>("SCRIPT FLUSH");
        }
        load.join().unwrap()
    });
    assert_eq!((admitted, nodes[0].billed()), (800, 800));
    assert!(redis.says("INFO errorstats", "NOSCRIPT"));
}

#[test]
fn a_slot_that_moves_to_another_primary_keeps_its_counts() {
    let cluster = Cluster::start();
    let node = Setup::at(&cluster.url()).open();
    assert_eq!(node.admitted(&[quota(5)], 3), 3);
    let keys = |server: &Redis| server.run::<Vec<String>>("KEYS *{001}*");
    let from = cluster.0.iter().position(|server| !keys(server).is_empty()).unwrap();
    let (from, to) = (&cluster.0[from], &cluster.0[(from + 1) % 3]);
    let slot: u16 = from.run("CLUSTER KEYSLOT 001");
    let [from_id, to_id] = [from, to].map(|server| server.run::<String>("CLUSTER MYID"));
    to.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    for key in keys(from) {
        from.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
    }
    for server in [to, from] {
        server.run::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(node.admitted(&[quota(5)], 3), 2);
}
