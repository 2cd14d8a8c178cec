//! Nodes that are killed, and a Redis that fails under them.

use super::*;

#[test]
fn a_killed_node_loses_no_charge_without_leases_and_leaves_only_keys_that_expire() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let limits = format!(
        "{}, rate: {{ per: ip, rate: 100000/s }}, busy: {{ per: account, concurrent: 100 }}",
        yearly(1_000_000)
    );
    let setup = fleet(&redis.url(), &format!("{STRICT}, leases: false"), &limits, &origin);
    let killed = setup.start();
    let seen: u64 = thread::scope(|scope| {
        let call = |_| {
            let mut connection = killed.connect();
            let answers = std::iter::from_fn(move || connection.send(&acme("/")).ok());
            scope.spawn(|| answers.take(10_000).filter(|answer| answer.status() == 200).count())
        };
        let callers: Vec<_> = (0..8).map(call).collect();
        wait_until("some load", || origin.count() > 200);
        drop(killed);
        callers.into_iter().map(|caller| caller.join().unwrap() as u64).sum()
    });
    let billed = billed(&setup.start());
    assert!((seen..=seen + 8).contains(&billed), "{seen} seen and {billed} billed");
    for key in redis.run::<Vec<String>>("KEYS *") {
        assert_ne!(redis.run::<i64>(&format!("PTTL {key}")), -1, "{key}");
    }
}

#[test]
fn a_redis_restart_under_load_fails_no_caller_and_counts_each_once() {
    let (mut redis, origin) = (Redis::with("appendonly yes\nappendfsync always"), Origin::plain());
    let setups = ["true", "false"].map(|leases| {
        fleet(&redis.url(), &format!("{LOCAL}, leases: {leases}"), &yearly(1_000_000), &origin)
    });
    let proxies = setups.each_ref().map(Setup::start);
    let mut statuses = thread::scope(|scope| {
        let load = scope.spawn(|| flood(&proxies, 4, 150));
        wait_until("some load", || origin.count() > 100);
        redis.kill();
        load.join().unwrap()
    });
    proxies.iter().for_each(|proxy| proxy.wait_for_log("is unavailable"));
    redis.restart();
    statuses.extend(flood(&proxies, 4, 150));
    assert_eq!(count(&statuses, 200), 2400);
    for proxy in proxies {
        proxy.wait_for_log("is available again");
        let log = proxy.log();
        let lines = ["is unavailable", "is available again"].map(|text| log.matches(text).count());
        assert_eq!(lines, [1, 1], "{log}");
        proxy.stop();
    }
    assert_eq!(billed(&setups[0].start()), 2400);
}

#[test]
fn a_silent_redis_is_met_as_on_failure_says() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let proxies = ["local", "allow", "deny"].map(|on_failure| {
        let options = format!("on_failure: {on_failure}, timeout: 1s, prefix: {on_failure}");
        fleet(&redis.url(), &options, &yearly(3), &origin).start()
    });
    assert_eq!(flood(&proxies, 1, 1), [200; 3]);
    redis.freeze();
    assert_eq!(flood(&proxies, 1, 3), [200, 200, 402, 200, 200, 200, 503, 503, 503]);
    redis.thaw();
    assert_eq!(proxies.each_ref().map(billed), [3, 1, 1]);
}

#[test]
fn a_node_starts_while_redis_is_down_and_logs_no_password() {
    let mut redis = Redis::with(&format!("requirepass {}", servers::PASSWORD));
    redis.kill();
    let (origin, url) =
        (Origin::plain(), format!("redis://:{}@{}", servers::PASSWORD, redis.host()));
    let proxy = fleet(&url, STRICT, &yearly(1), &origin).start();
    assert_eq!(proxy.send(&acme("/")).status(), 503);
    redis.restart();
    proxy.wait_for_log("is available again");
    assert_eq!(proxy.statuses(&acme("/"), 2), [200, 402]);
    assert!(!proxy.log().contains(servers::PASSWORD));
}

#[test]
fn a_failover_with_connections_open_needs_no_help() {
    let (watched, origin) = (Watched::start(), Origin::plain());
    let proxy = fleet(&watched.url(), LOCAL, &yearly(5), &origin).start();
    assert_eq!(proxy.statuses(&acme("/"), 2), [200; 2]);
    watched.fail_over();
    proxy.wait_for_log("is available again");
    assert_eq!(proxy.statuses(&acme("/"), 4), [200, 200, 200, 402]);
    assert_eq!(billed(&fleet(&watched.replica.url(), STRICT, &yearly(5), &origin).start()), 5);
}
