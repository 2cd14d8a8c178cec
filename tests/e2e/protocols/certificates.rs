//! Certificates as people make them with `openssl`, and ones that have expired.

use std::process::Command;

use rcgen::{CertificateParams, KeyPair, date_time_ymd};
use rustix::process::Signal;

use super::clients::curl;
use super::rig::{Authority, behind_tls, setup};
use super::tls::{https_url, with_tls};
use crate::support::{Folder, Origin, Ran, get, keys_of, wait_until};

/// A self-signed certificate, from `openssl req -x509` with these arguments.
fn openssl(arguments: &str) -> Authority {
    let folder = Folder::new();
    let line = format!("req -x509 -nodes -keyout key.pem -out cert.pem {arguments}");
    Ran::of(Command::new("openssl").args(line.split(' ')).current_dir(folder.path(""))).ok();
    let cert = folder.read("cert.pem");
    Authority { ca: cert.clone(), cert, key: folder.read("key.pem") }
}

/// A self-signed certificate for `localhost` that expires at the start of `year`.
fn expiring(year: i32) -> Authority {
    let mut params = CertificateParams::new(["localhost".into()]).unwrap();
    params.not_after = date_time_ymd(year, 1, 1);
    let key = KeyPair::generate().unwrap();
    let cert = params.self_signed(&key).unwrap().pem();
    Authority { ca: cert.clone(), cert, key: key.serialize_pem() }
}

#[test]
fn a_self_signed_certificate_as_the_ca_is_trusted_as_that_one_certificate() {
    let (origin, stock) = (Origin::plain(), || openssl("-newkey rsa:2048 -subj /CN=localhost"));
    let ed25519 = |rest: &str| openssl(&format!("-newkey ed25519 -subj {rest}"));
    for (served, trusted, complaint) in [
        (stock(), None, None),
        (ed25519("/CN=x -addext subjectAltName=DNS:localhost"), None, None),
        (stock(), Some(stock().ca), Some("set `ca` to a PEM file")),
        (ed25519("/CN=other"), None, Some("use a host from the certificate's")),
        (ed25519("/CN=localhost -addext subjectAltName=DNS:x"), None, Some("not valid for name")),
        (expiring(2020), None, Some("renew the server's certificate")),
    ] {
        let proxy = setup("limits: {}\norigin: { ca: ca.pem }")
            .file("ca.pem", trusted.as_ref().unwrap_or(&served.ca))
            .env("HEADGATE_ORIGIN", &behind_tls(&origin, &served, "http/1.1"))
            .start();
        assert_eq!(proxy.send(&get("/")).status(), complaint.map_or(200, |_| 502), "{complaint:?}");
        complaint.inspect(|complaint| proxy.wait_for_log(complaint));
    }
}

#[test]
fn a_certificate_that_cannot_be_served_gets_a_message_that_says_what_to_do() {
    let good = Authority::new();
    let version_1 = include_str!("../../fixtures/x509-v1.pem").to_owned();
    for (files, advice) in [
        (
            Authority { cert: good.ca.clone() + &good.cert, ..good },
            "put the server's own certificate first",
        ),
        (
            openssl("-newkey ec -pkeyopt ec_paramgen_curve:P-521 -subj /CN=x"),
            "P-521 key is not supported; use",
        ),
        (
            Authority { cert: version_1, ..Authority::new() },
            "version 1 certificate, which is not supported; issue",
        ),
    ] {
        let said = with_tls(&files, "", "").folder.run(&["check", "policy.yaml"]).failure();
        assert!(said.contains(advice), "{said}");
    }
}

#[test]
fn an_https_origin_with_no_system_roots_gets_a_warning() {
    let setup = setup("limits: {}\norigin: https://localhost:1").file("empty/none.pem", "");
    let mut check = setup.folder.command(&["check", "policy.yaml"]);
    let ran = Ran::of(check.env("SSL_CERT_FILE", "empty/none.pem").env("SSL_CERT_DIR", "empty"));
    let said = ran.err.clone() + &ran.ok();
    assert!(said.contains("warning") && said.contains("has no CA certificates"), "{said}");
}

#[test]
fn an_expired_certificate_gets_a_warning_and_shows_in_the_gauge() {
    let origin = Origin::plain();
    let setup = with_tls(&expiring(2020), "", "").origin(&origin);
    let ran = setup.folder.run(&["check", "policy.yaml"]);
    let said = ran.err.clone() + &ran.ok();
    assert!(said.contains("warning") && said.contains("expired on 2020-01-01"), "{said}");
    let proxy = setup.start();
    proxy.wait_for_log("expired on 2020-01-01");
    assert_eq!(proxy.metric("tls_certificate_expiry_timestamp_seconds"), 1_577_836_800.0);
}

#[test]
fn an_expired_certificate_replaces_no_good_one_and_holds_up_no_revocation() {
    let (origin, good, expired) = (Origin::plain(), expiring(2100), expiring(2020));
    // One file holds both, so that they change together.
    let policy =
        "limits: {}\nauth: { keys: keys.yaml }\nlisten: { tls: { cert: both.pem, key: both.pem } }";
    let setup = setup(policy).origin(&origin).file("keys.yaml", keys_of(&["acme"]));
    let proxy = setup.file("both.pem", good.cert + &good.key).file("ca.pem", good.ca).start();
    let status = || {
        let options = ["-o/dev/null", "-w%{http_code}", "-HAuthorization: Bearer acme-key"];
        curl(&proxy, &[&options[..], &[&https_url(&proxy)]].concat()).ok()
    };
    proxy.folder.write("both.pem", expired.cert + &expired.key);
    proxy.wait_for_log("expired on 2020-01-01");
    proxy.signal(Signal::USR2);
    proxy.wait_for_log("the new binary was not started");
    assert_eq!((&*status(), proxy.metric("reload_ok")), ("200", 0.0));
    proxy.folder.write("keys.yaml", keys_of(&["other"]));
    wait_until("the revocation", || status() == "401");
    assert_eq!(proxy.metric("tls_certificate_expiry_timestamp_seconds"), 4_102_444_800.0);
}
