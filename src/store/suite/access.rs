//! Getting into a Redis: passwords, ACL users, TLS, prefixes and the secret.

use std::fs;

use super::servers::PASSWORD;
use super::*;

/// The rule that the docs give, so that they cannot fall behind the scripts.
fn documented_acl_rule() -> String {
    let docs = include_str!("../../../docs/redis.md");
    let rule = &docs[docs.find("ACL SETUSER").unwrap()..];
    rule[..rule.find("```").unwrap()].replace(['\\', '\''], "").replace("PASSWORD", "p@ss/word")
}

#[test]
fn a_password_is_used_and_a_wrong_one_stops_the_start_without_being_shown() {
    let redis = Redis::with(&format!("requirepass {PASSWORD}"));
    let setup = |login: &str| Setup::at(&format!("redis://{login}{}/2", redis.host()));
    assert_eq!(setup(&format!(":{PASSWORD}@")).open().admitted(&[quota(1)], 2), 1);
    for login in [":mistaken@", ""] {
        let refusal = setup(login).refusal(SECRET);
        assert!(refusal.contains("password") && !refusal.contains("mistaken"), "{refusal}");
    }
}

#[test]
fn the_documented_acl_rule_is_enough_and_a_missing_command_stops_the_start() {
    let (redis, cluster) = (Redis::start(), Cluster::start());
    for server in cluster.0.iter().chain([&redis]) {
        server.run::<()>(&documented_acl_rule());
    }
    let setup = |url: String| Setup::at(&url.replace("://", "://headgate:p@ss/word@"));
    for node in [setup(redis.url()).open(), setup(cluster.url()).open()] {
        assert_eq!(node.admitted(&every_kind(), 7), 3);
        assert!(block_on(node.0.claim(Namespace::Claims, document("a", "", Span::HOUR))).unwrap());
        assert_eq!(node.billed(), 3);
    }
    assert!(setup(redis.url()).with(|s| s.prefix = "other".into()).refusal(SECRET).contains("ACL"));
    // What is left is the first release's rule.
    redis.run::<()>("ACL SETUSER headgate -exists -hscan -zrange");
    assert_eq!(setup(redis.url()).open().admitted(&[check(7, 7, per_minute(5))], 7), 5);
    redis.run::<()>("ACL SETUSER headgate -ltrim");
    let refusal = setup(redis.url()).refusal(SECRET);
    assert!(refusal.contains("ACL") && refusal.contains("LTRIM"), "{refusal}");
}

#[test]
fn every_topology_works_over_tls_with_the_given_authority_and_no_other() {
    let folder = tempfile::TempDir::new().unwrap();
    let path = |name: &str| folder.path().join(name);
    for name in ["server", "stranger"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        fs::write(path(name), made.cert.pem()).unwrap();
        fs::write(path(&format!("{name}.key")), made.signing_key.serialize_pem()).unwrap();
    }
    let settings = format!(
        "port 0\ntls-port PORT\ntls-auth-clients no\ntls-cluster yes\ntls-replication yes
         tls-cert-file {0}\ntls-ca-cert-file {0}\ntls-key-file {0}.key
         requirepass {PASSWORD}\nmasterauth {PASSWORD}",
        path("server").display()
    );
    let (redis, cluster) = (Redis::with(&settings), Cluster::with(&settings));
    let watched = Watched::with(&settings, &format!("sentinel auth-pass main {PASSWORD}"));
    for url in [redis.url(), cluster.url(), watched.url()] {
        let setup = |ca, password: &str| {
            let url = url.replace("redis", "rediss").replace("://", &format!("://:{password}@"));
            Setup::at(&url).with(|settings| settings.ca = Some(path(ca)))
        };
        assert_eq!(setup("server", PASSWORD).open().admitted(&every_kind(), 4), 3);
        for (ca, password, cause) in [
            ("server", "mistaken", "password"),
            ("stranger", PASSWORD, "not trusted"),
            ("server.key", PASSWORD, "no certificate"),
            ("absent", PASSWORD, "cannot read `store.ca`"),
        ] {
            let refusal = setup(ca, password).refusal(SECRET);
            assert!(refusal.contains(cause), "{url}: {refusal}");
        }
    }
}

#[test]
fn a_url_of_the_wrong_kind_stops_the_start() {
    let (plain, clustered, watched) =
        (Redis::start(), Redis::with("cluster-enabled yes"), Watched::start());
    for (url, advice) in [
        (format!("redis+cluster://{}", plain.host()), "not a Cluster"),
        (clustered.url(), "write redis+cluster://"),
        (format!("{}/99", plain.url()), "database"),
        (format!("{}-misspelt", watched.url()), "no primary named"),
        (watched.url().replace("+sentinel", "").replace("/main", ""), "write redis+sentinel://"),
    ] {
        let refusal = Setup::at(&url).refusal(SECRET);
        assert!(refusal.contains(advice), "{refusal}");
    }
}

#[test]
fn deployments_share_a_redis_by_prefix_but_not_a_prefix_with_another_secret() {
    let redis = Redis::start();
    let setup = Setup::at(&redis.url());
    assert_eq!(setup.open().admitted(&[quota(2)], 3), 2);
    assert!(setup.refusal("another secret").contains("another HEADGATE_SECRET"));
    let apart = setup.clone().with(|settings| settings.prefix = "staging".into());
    assert_eq!(apart.try_open("another secret").unwrap().admitted(&[quota(2)], 3), 2);
    let unset = Store::open(&setup.settings, None, Clock::system()).err().unwrap();
    assert!(unset.to_string().contains("needs HEADGATE_SECRET"));
}

#[test]
fn a_node_with_another_secret_is_refused_when_redis_comes_up() {
    let mut redis = Redis::with("appendonly yes\nappendfsync always");
    let setup = Setup::at(&redis.url()).with(|settings| settings.on_failure = OnFailure::Local);
    drop(setup.open());
    redis.kill();
    let stray = setup.try_open("another secret").unwrap();
    assert!(stray.ask(&[quota(1)]).admitted);
    redis.restart();
    let refusal = wait_for("the node to be refused", || stray.try_ask(&[quota(1)]).err());
    assert!(refusal.to_string().contains("another HEADGATE_SECRET"));
    assert_eq!(setup.open().billed(), 0);
}

#[test]
fn a_stray_node_that_claims_an_emptied_redis_does_not_stop_the_fleet() {
    let redis = Redis::start();
    let node = Setup::at(&redis.url()).with(|s| s.on_failure = OnFailure::Local).open();
    redis.run::<()>("HSET headgate:meta secret another");
    node.wait_until_available(false);
    assert_eq!(node.admitted(&[quota(2)], 3), 2);
}
