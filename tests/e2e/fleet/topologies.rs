//! A Cluster and Sentinels through their routine changes, and the admin API on both.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::relay::{Fault, Relay};
use super::*;
use crate::support::post;

const ACCOUNTS: usize = 24;

/// [`fleet`], with accounts `a0`, `a1` and so on.
fn many_accounts(url: &str, options: &str, origin: &Origin) -> Setup {
    let names: Vec<_> = (0..ACCOUNTS).map(|number| format!("a{number}")).collect();
    let limits = format!("{}, calls: {{ per: key, rate: 900000/h }}", yearly(1_000_000));
    let keys = keys_of(&names.iter().map(String::as_str).collect::<Vec<_>>());
    fleet(url, options, &limits, origin).file("keys.yaml", keys)
}

fn account(number: usize) -> Ask {
    get("/").bearer(&format!("a{}-key", number % ACCOUNTS))
}

/// Calls as each account in turn, on every proxy, until `during` returns. Gives the statuses.
fn under_load(proxies: &[Headgate], during: impl FnOnce()) -> Vec<u16> {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_stopped = &AtomicBool::new(false);
    thread::scope(|scope| {
        let call = |proxy: &Headgate| {
            let mut connection = proxy.connect();
            let numbers = (0..100_000).take_while(|_| !is_stopped.load(Relaxed));
            scope.spawn(move || {
                Vec::from_iter(
                    numbers.map(|number| connection.send(&account(number)).unwrap().status()),
                )
            })
        };
        let callers: Vec<_> = proxies.iter().map(call).collect();
        let stop = StopOnDrop(is_stopped);
        during();
        drop(stop);
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    })
}

fn wait_for_calls(origin: &Origin, more: usize) {
    let goal = origin.count() + more;
    wait_until("more calls", || origin.count() >= goal);
}

/// Stops the proxies, and asks a new one what all accounts have used.
fn total_billed(proxies: [Headgate; 2], setup: &Setup) -> usize {
    proxies.into_iter().for_each(Headgate::stop);
    let proxy = setup.start();
    let report = wait_for("a usage report", || {
        Some(proxy.ask_admin(get("/api/v1/usage"))).filter(|report| report.status() == 200)
    });
    report.json().as_array().unwrap().iter().map(|row| row["used"].as_u64().unwrap() as usize).sum()
}

#[test]
fn a_live_reshard_is_no_outage_and_loses_no_charge() {
    let (cluster, origin) = (Cluster::start(), Origin::plain());
    let setup = many_accounts(&cluster.url(), STRICT, &origin);
    let proxies = [setup.start(), setup.start()];
    let statuses = under_load(&proxies, || {
        wait_for_calls(&origin, 4 * ACCOUNTS);
        let from = cluster.holder("*:q:*");
        let keys: Vec<String> = cluster.0[from].run("KEYS *:q:*");
        let mut tags: Vec<_> =
            keys.iter().map(|key| key.split(['{', '}']).nth(1).unwrap()).collect();
        tags.sort();
        tags.dedup();
        for tag in tags {
            cluster.begin_move(tag, from, (from + 1) % 3).finish();
            wait_for_calls(&origin, ACCOUNTS);
        }
        assert!(cluster.0[from].run::<Vec<String>>("KEYS *:q:*").is_empty());
    });
    assert_eq!(count(&statuses, 200), statuses.len());
    assert!(
        proxies.iter().all(|proxy| !proxy.log().contains("unavailable")),
        "{}",
        proxies[0].log()
    );
    assert_eq!(total_billed(proxies, &setup), statuses.len());
}

#[test]
fn a_dead_primary_fails_only_its_own_callers_until_its_replica_is_promoted() {
    let (mut cluster, origin) = (Cluster::start(), Origin::plain());
    let setup = many_accounts(&cluster.url(), STRICT, &origin);
    let proxies = [setup.start(), setup.start()];
    let each =
        |proxy: &Headgate| Vec::from_iter((0..ACCOUNTS).map(|n| proxy.send(&account(n)).status()));
    assert_eq!(each(&proxies[0]), [200; ACCOUNTS]);
    let dead = cluster.holder("*:q:*");
    let (replica, its_own) =
        (cluster.add_replica(dead), cluster.0[dead].run::<Vec<String>>("KEYS *:q:*").len());
    cluster.0[dead].kill();
    let statuses = each(&proxies[1]);
    assert_eq!([503, 200].map(|status| count(&statuses, status)), [its_own, ACCOUNTS - its_own]);
    assert!(proxies[1].log().contains("is unavailable for the slots on 127.0.0.1"));
    replica.run::<()>("CLUSTER FAILOVER TAKEOVER");
    for proxy in &proxies {
        proxy.wait_for_log("is available again");
        assert_eq!(each(proxy), [200; ACCOUNTS]);
    }
    assert_eq!(total_billed(proxies, &setup), origin.count());
}

#[test]
fn a_primary_that_dies_under_load_fails_no_caller_and_loses_no_charge() {
    let (mut cluster, origin) = (Cluster::start(), Origin::plain());
    let setup = many_accounts(&cluster.url(), LOCAL, &origin);
    let proxies = [setup.start(), setup.start()];
    let replica = cluster.add_replica(2);
    let statuses = under_load(&proxies, || {
        wait_for_calls(&origin, 4 * ACCOUNTS);
        cluster.0[2].kill();
        wait_for_calls(&origin, 4 * ACCOUNTS);
        replica.run::<()>("CLUSTER FAILOVER TAKEOVER");
        proxies.iter().for_each(|proxy| proxy.wait_for_log("is available again"));
        wait_for_calls(&origin, 4 * ACCOUNTS);
    });
    assert_eq!(count(&statuses, 200), statuses.len());
    assert_eq!(total_billed(proxies, &setup), statuses.len());
}

#[test]
fn a_failover_with_a_frozen_sentinel_loses_no_charge() {
    let (watched, origin) = (Watched::start(), Origin::plain());
    let frozen = watched.add_sentinel();
    let url = watched.url().replace("://", &format!("://{},", frozen.host()));
    let setup = many_accounts(&url, LOCAL, &origin);
    let proxies = [setup.start(), setup.start()];
    frozen.freeze();
    let statuses = under_load(&proxies, || {
        wait_for_calls(&origin, ACCOUNTS);
        watched.fail_over();
        proxies.iter().for_each(|proxy| proxy.wait_for_log("is available again"));
        wait_for_calls(&origin, ACCOUNTS);
    });
    assert_eq!(count(&statuses, 200), statuses.len());
    assert_eq!(total_billed(proxies, &setup), statuses.len());
}

#[test]
fn stalls_and_lost_replies_refill_no_rate() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let relay = Relay::to(redis.port);
    let limit = "hourly: { per: account, rate: 10/h }";
    let proxy = fleet(&relay.url(), "on_failure: local, timeout: 1s", limit, &origin).start();
    let mut statuses = proxy.statuses(&acme("/"), 1);
    for (round, fault) in [Fault::Stall, Fault::LoseReplies, Fault::Drop].into_iter().enumerate() {
        relay.set(fault);
        statuses.extend(proxy.statuses(&acme("/"), 3));
        relay.set(Fault::None);
        wait_until("the outage to end", || {
            proxy.log().matches("is available again").count() > round
        });
    }
    statuses.extend(proxy.statuses(&acme("/"), 10));
    assert_eq!(statuses, [[200; 10], [429; 10]].concat());
}

fn the_admin_api_acts_for_the_whole_fleet(url: &str) {
    let origin = Origin::plain();
    let limits = format!(
        "{}, login: {{ routes: [/login], per: ip, rate: 1/h, ban: {{ after: 1/h, for: 1h }} }}",
        yearly(3)
    );
    let setup = fleet(url, STRICT, &limits, &origin);
    let (serving, admin) = (setup.start(), setup.start());
    let ask = |ask: Ask| {
        let response = admin.ask_admin(ask);
        assert_eq!(response.status(), 200, "{}", response.text());
        response.json()
    };
    let act = |route: &str| ask(post(&format!("/api/v1/{route}"), ""));
    let is_admitted = || serving.send(&acme("/")).status() == 200;

    assert_eq!(serving.statuses(&acme("/login"), 2), [200, 429]);
    assert!(ask(get("/api/v1/standing?ip=127.0.0.1")).to_string().contains("banned"));
    act("unban?ip=127.0.0.1");
    assert!(!ask(get("/api/v1/standing?ip=127.0.0.1")).to_string().contains("banned"));
    assert_eq!(serving.statuses(&acme("/"), 3), [200, 200, 402]);
    act("credit?account=acme&limit=yearly&amount=1");
    wait_until("the credit to show", is_admitted);
    assert_eq!(billed(&admin), 4);
    act("reset?account=acme&limit=yearly");
    wait_until("the reset to show", is_admitted);
    assert_eq!(billed(&admin), 1);
    wait_until("the policy's history", || {
        !ask(get("/api/v1/history")).as_array().unwrap().is_empty()
    });
}

#[test]
fn the_admin_api_works_on_a_cluster() {
    let cluster = Cluster::start();
    the_admin_api_acts_for_the_whole_fleet(&cluster.url());
}

#[test]
fn the_admin_api_works_through_sentinels() {
    let watched = Watched::start();
    the_admin_api_acts_for_the_whole_fleet(&watched.url());
}
