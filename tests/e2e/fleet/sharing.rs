//! Nodes that share their counts.

use super::*;
use crate::support::Ran;

#[test]
fn of_500_calls_over_two_nodes_the_origin_sees_the_quota() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let setup = fleet(&redis.url(), STRICT, &yearly(50), &origin);
    let proxies = [setup.start(), setup.start()];
    assert_eq!(proxies[0].statuses(&acme("/status/500"), 3), [500; 3]);
    let statuses = flood(&proxies, 25, 10);
    assert_eq!((count(&statuses, 200), count(&statuses, 402)), (50, 450));
    assert_eq!((origin.count(), billed(&proxies[1])), (53, 50));
}

/// The limit is large enough for leases, and 1,440 requests race for it.
fn three_proxies_admit_exactly_the_limit(url: &str) {
    const LIMIT: usize = 1200;
    let kinds = [("quota", "year", 402), ("rate", "h", 429)];
    for ((kind, period, refusal), leases) in kinds.into_iter().flat_map(|k| [(k, true), (k, false)])
    {
        let (origin, case) = (Origin::plain(), format!("{kind}-leases-{leases}"));
        let options = format!("{STRICT}, leases: {leases}, prefix: {case}");
        let limit = format!("it: {{ per: account, {kind}: {LIMIT}/{period} }}");
        let setup = fleet(url, &options, &limit, &origin);
        let proxies = [setup.start(), setup.start(), setup.start()];
        let statuses = flood(&proxies, 8, 60);
        let mut admitted = count(&statuses, 200);
        assert_eq!(admitted + count(&statuses, refusal), 1440, "{case}");
        assert!(admitted <= LIMIT && (leases || admitted == LIMIT), "{case}: {admitted}");
        wait_until("the whole limit to be spent after a pause", || {
            admitted += count(&proxies[0].statuses(&acme("/"), 20), 200);
            admitted >= LIMIT
        });
        admitted += count(&flood(&proxies, 8, 2), 200);
        assert_eq!([admitted, origin.count()], [LIMIT; 2], "{case}");
    }
}

#[test]
fn three_proxies_admit_exactly_the_limit_on_one_redis() {
    let redis = Redis::start();
    three_proxies_admit_exactly_the_limit(&redis.url());
}

#[test]
fn three_proxies_admit_exactly_the_limit_on_a_cluster() {
    let cluster = Cluster::start();
    three_proxies_admit_exactly_the_limit(&cluster.url());
}

#[test]
fn limits_per_address_key_and_account_are_all_enforced_on_a_cluster() {
    let (cluster, origin) = (Cluster::start(), Origin::plain());
    let limits = format!(
        "address: {{ routes: [/a], per: ip, rate: 2/h }}, \
         key: {{ routes: [/a, /b], per: key, rate: 5/h }}, {}",
        yearly(9)
    );
    let setup = fleet(&cluster.url(), STRICT, &limits, &origin);
    let (first, second) = (setup.start(), setup.start());
    assert_eq!(first.statuses(&acme("/a"), 3), [200, 200, 429]);
    assert_eq!(second.statuses(&acme("/b"), 4), [200, 200, 200, 429]);
    assert_eq!(first.statuses(&acme("/c"), 5), [200, 200, 200, 200, 402]);
    assert_eq!(billed(&second), 9);
}

#[test]
fn nodes_in_different_time_zones_share_one_period() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let setup = fleet(&redis.url(), STRICT, &yearly(5), &origin);
    let [east, west] = ["Pacific/Kiritimati", "America/Los_Angeles"]
        .map(|zone| setup.clone().env("TZ", zone).start().send(&acme("/")));
    assert!(east.header("x-quota-reset").is_some());
    assert_eq!(east.header("x-quota-reset"), west.header("x-quota-reset"));
    assert_eq!((east.number("x-quota-remaining"), west.number("x-quota-remaining")), (4, 3));
}

#[test]
fn a_node_that_stops_gives_its_leases_back_and_bills_what_it_spent() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let setup = fleet(&redis.url(), STRICT, &yearly(1500), &origin);
    let (busy, other) = ([setup.start()], [setup.start()]);
    assert_eq!(count(&flood(&busy, 10, 50), 200), 500);
    busy.into_iter().for_each(Headgate::stop);
    assert_eq!(billed(&other[0]), 500);
    assert_eq!(count(&flood(&other, 10, 110), 200), 1000);
}

#[test]
fn a_node_without_the_fleets_secret_does_not_start_and_redis_never_holds_it() {
    let (redis, origin) = (Redis::start(), Origin::plain());
    let setup = fleet(&redis.url(), STRICT, &yearly(5), &origin);
    assert_eq!(setup.start().send(&acme("/")).status(), 200);
    let stray = setup.clone().env("HEADGATE_SECRET", "the secret of another fleet");
    assert!(Ran::of(&mut stray.command()).failure().contains("another HEADGATE_SECRET"));
    let unset = Ran::of(setup.command().env_remove("HEADGATE_SECRET")).failure();
    assert!(unset.contains("needs HEADGATE_SECRET"), "{unset}");
    redis.run::<()>("CONFIG SET rdbcompression no");
    for key in redis.run::<Vec<String>>("KEYS *") {
        let stored =
            String::from_utf8_lossy(&redis.run::<Vec<u8>>(&format!("DUMP {key}"))).into_owned();
        assert!(
            ![SECRET, "acme-key"].iter().any(|text| stored.contains(text) || key.contains(text))
        );
    }
}

#[test]
fn an_eviction_policy_that_could_drop_quotas_is_warned_of() {
    let origin = Origin::plain();
    for (policy, warns) in [("volatile-lru", true), ("noeviction", false)] {
        let redis = Redis::with(&format!("maxmemory 100mb\nmaxmemory-policy {policy}"));
        let log = fleet(&redis.url(), STRICT, &yearly(5), &origin).start().log();
        assert_eq!(log.contains("maxmemory-policy"), warns, "{log}");
    }
}
