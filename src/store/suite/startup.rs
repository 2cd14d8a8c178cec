//! A setting that can never work prevents startup, and a fault that may pass does not.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpListener;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use tempfile::TempDir;

use super::servers::PASSWORD;
use super::*;

/// An authority `ca`, a `server` and a `client` that it signed, and a `stranger` that it did not.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let [ours, theirs] = ["ours", "theirs"].map(|name| {
            let mut params = CertificateParams::default();
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            params.distinguished_name.push(rcgen::DnType::CommonName, name);
            CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
        });
        fs::write(folder.path().join("ca"), ours.pem()).unwrap();
        for (name, issuer) in [("server", &ours), ("client", &ours), ("stranger", &theirs)] {
            let (key, params) =
                (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]));
            let certificate = params.unwrap().signed_by(&key, issuer).unwrap();
            fs::write(folder.path().join(name), certificate.pem()).unwrap();
            fs::write(folder.path().join(format!("{name}.key")), key.serialize_pem()).unwrap();
        }
        Self(folder)
    }

    /// Redis asks for a client certificate by default.
    fn server_settings(&self) -> String {
        format!(
            "port 0\ntls-port PORT\ntls-cluster yes\ntls-replication yes\ntls-cert-file {0}/server
             tls-key-file {0}/server.key\ntls-ca-cert-file {0}/ca",
            self.0.path().display()
        )
    }

    fn setup(&self, url: &str, cert: Option<&str>, key: Option<&str>) -> Setup {
        let path = |name: &str| self.0.path().join(name);
        Setup::at(&url.replacen("redis", "rediss", 1)).with(|settings| {
            (settings.ca, settings.cert, settings.key) =
                (Some(path("ca")), cert.map(path), key.map(path));
        })
    }
}

#[test]
fn every_topology_takes_a_client_certificate_and_says_when_it_is_wrong() {
    let certificates = Certificates::new();
    let settings = certificates.server_settings();
    let (redis, cluster, watched) =
        (Redis::with(&settings), Cluster::with(&settings), Watched::with(&settings, ""));
    for url in [redis.url(), cluster.url(), watched.url()] {
        let node = certificates.setup(&url, Some("client"), Some("client.key")).open();
        assert_eq!(node.admitted(&every_kind(), 4), 3);
        for (cert, key, cause) in [
            (None, None, "requires a client certificate"),
            (Some("stranger"), Some("stranger.key"), "requires a client certificate"),
            (Some("client"), Some("stranger.key"), "not the key of the first certificate"),
            (Some("client"), Some("client"), "no unencrypted private key"),
            (Some("client"), None, "needs both"),
        ] {
            let refusal = certificates.setup(&url, cert, key).refusal(SECRET);
            assert!(refusal.contains(cause), "{url}: {refusal}");
        }
    }
}

#[test]
fn a_renewed_client_certificate_is_used_without_a_restart() {
    let certificates = Certificates::new();
    let mut redis = Redis::with(&certificates.server_settings());
    redis.kill();
    let node = certificates.setup(&redis.url(), Some("stranger"), Some("stranger.key")).open();
    for suffix in ["", ".key"] {
        let path = |name| certificates.0.path().join(format!("{name}{suffix}"));
        fs::copy(path("client"), path("stranger")).unwrap();
    }
    redis.restart();
    node.wait_until_available(true);
}

#[test]
fn a_url_for_the_other_of_tcp_and_tls_stops_the_start() {
    let certificates = Certificates::new();
    let (plain, secure) = (Redis::start(), Redis::with(&certificates.server_settings()));
    for url in [secure.url(), format!("redis+cluster://:{PASSWORD}@{}", secure.host())] {
        let refusal = Setup::at(&url).refusal(SECRET);
        assert!(refusal.contains("start the store's URL with rediss"), "{refusal}");
    }
    let refusal = certificates.setup(&plain.url(), None, None).refusal(SECRET);
    assert!(refusal.contains("does not speak TLS"), "{refusal}");
}

#[test]
fn a_server_that_can_never_count_stops_the_start() {
    let hidden_cluster = Redis::with("cluster-enabled yes\nrename-command INFO \"\"");
    let slots: Vec<_> = (0..16_384).collect();
    ::redis::cmd("CLUSTER").arg("ADDSLOTS").arg(slots).exec(&mut hidden_cluster.connect()).unwrap();
    wait_until("the Cluster to form", || hidden_cluster.says("CLUSTER INFO", "cluster_state:ok"));
    let (plain, scriptless) = (Redis::start(), Redis::with("rename-command EVAL \"\""));
    let web_server = TcpListener::bind("127.0.0.1:0").unwrap();
    let web_url = format!("redis://{}", web_server.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut client = web_server.accept().unwrap().0;
        _ = client.read(&mut [0; 1024]);
        _ = client.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n");
    });
    for (url, cause) in [
        (hidden_cluster.url(), "write redis+cluster://"),
        (scriptless.url(), "lacks a command"),
        (format!("redis+sentinel://{}/main", plain.host()), "another kind of server"),
        (format!("redis://:{PASSWORD}@{}", plain.host()), "user and password"),
        (web_url, "does not speak Redis's protocol"),
    ] {
        let refusal = Setup::at(&url).refusal(SECRET);
        assert!(refusal.contains(cause) && !refusal.contains(PASSWORD), "{url}: {refusal}");
    }
}

#[test]
fn a_wrong_setting_stops_the_start_whichever_seed_answers() {
    let (mut dead, frozen) = (Redis::start(), Redis::start());
    let live = Redis::with(&format!("cluster-enabled yes\nrequirepass {PASSWORD}"));
    dead.kill();
    frozen.freeze();
    for hosts in [[&dead, &live], [&live, &dead], [&frozen, &live]] {
        let url = format!("redis+cluster://:mistaken@{}", hosts.map(Redis::host).join(","));
        assert!(Setup::at(&url).refusal(SECRET).contains("user and password"));
    }
}

#[test]
fn a_fault_that_may_pass_is_an_outage() {
    let redis = Redis::with(&format!("requirepass {PASSWORD}"));
    let mut admin = redis.connect();
    let setup = Setup::at(&format!("redis://:{PASSWORD}@{}/1", redis.host()));
    for (name, faulty, usual) in
        [("maxclients", 1, 100), ("maxmemory", 1, 0), ("min-replicas-to-write", 1, 0)]
    {
        let mut set = |value| {
            ::redis::cmd("CONFIG").arg("SET").arg(name).arg(value).exec(&mut admin).unwrap()
        };
        set(faulty);
        let node = setup.open();
        assert!(!node.0.health().available, "{name}");
        set(usual);
        node.wait_until_available(true);
    }
}
