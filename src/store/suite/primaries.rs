//! One primary or slot of a Cluster is down, and the others are not.

use super::*;

/// A counter in the slot of `{001}`, and one on another primary.
fn on_two_primaries(cluster: &Cluster, node: &Node) -> [Check<'static>; 2] {
    let on = |owner: u16| {
        let check = check(owner, owner, per_minute(5));
        assert!(node.ask(&[check]).admitted);
        (check, cluster.holder(&format!("*{}", check.counter)))
    };
    let (first, primary) = on(1);
    [first, (2..).map(on).find(|(_, other)| *other != primary).unwrap().0]
}

#[test]
fn a_slot_that_is_stuck_half_moved_fails_only_its_own_callers() {
    let cluster = Cluster::start();
    let node =
        Setup::at(&cluster.url()).with(|settings| settings.timeout = Span::seconds(2)).open();
    assert_eq!(node.admitted(&[quota(5)], 3), 3);
    let from = cluster.holder("*{001}*");
    let slot_move = cluster.begin_move("001", from, (from + 1) % 3);
    slot_move.move_one_key();
    assert!(node.try_ask(&[quota(5)]).unwrap_err().to_string().contains("is being moved"));
    let calls = node.calls();
    assert!(node.try_ask(&[quota(5)]).is_err() && node.calls() == calls, "only the first waits");
    assert!((2..30).all(|owner| node.ask(&[check(owner, 1, per_minute(1))]).admitted));
    slot_move.finish();
    node.wait_until_available(true);
    assert_eq!(node.admitted(&[quota(5)], 3), 2);
}

#[test]
fn a_request_that_spans_a_dead_primary_is_still_exact_on_the_live_one() {
    let mut cluster = Cluster::with("appendonly yes\nappendfsync always");
    let setup = Setup::at(&cluster.url()).with(|settings| settings.on_failure = OnFailure::Local);
    let nodes = [setup.open(), setup.open()];
    let checks = on_two_primaries(&cluster, &nodes[0]);
    let dead = cluster.holder("*{001}:s:*");
    cluster.0[dead].kill();
    assert_eq!(
        [3, 9]
            .iter()
            .zip(&nodes)
            .map(|(times, node)| node.admitted(&checks, *times))
            .sum::<usize>(),
        4
    );
    cluster.0[dead].restart();
    nodes.iter().for_each(|node| node.wait_until_available(true));
    wait_until("the debts to be paid", || checks.map(|check| nodes[0].used(check)) == [5, 5]);
}

#[test]
fn a_node_starts_and_serves_the_other_slots_whichever_primary_is_dead() {
    let mut cluster = Cluster::start();
    for dead in 0..3 {
        cluster.0[dead].kill();
        let node = Setup::at(&cluster.url()).open();
        let failed =
            (0..90).filter(|owner| node.try_ask(&[check(*owner, 1, per_minute(9))]).is_err());
        assert!((15..45).contains(&failed.count()));
        cluster.0[dead].restart();
        node.wait_until_available(true);
    }
}
