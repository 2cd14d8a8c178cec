//! TLS on the listener.

use super::clients::curl;
use super::rig::{Authority, Steps, setup};
use crate::support::{Connection, Headgate, Origin, Setup, get};

/// `settings` go into `listen`, and `tls_settings` into its `tls`.
pub fn with_tls(authority: &Authority, settings: &str, tls_settings: &str) -> Setup {
    let listen = format!("{{ {settings} tls: {{ {tls_settings} cert: cert.pem, key: key.pem }} }}");
    authority.files(setup(&format!("limits: {{}}\ntrusted_proxies: [127.0.0.1]\nlisten: {listen}")))
}

/// The certificate is for `localhost`.
pub fn https_url(proxy: &Headgate) -> String {
    format!("https://localhost:{}/", proxy.address.port())
}

#[test]
fn the_minimum_version_is_settable() {
    let origin = Origin::plain();
    for (setting, takes_1_2) in [("", true), ("min_version: 1.3,", false)] {
        let proxy = with_tls(&Authority::new(), "", setting).origin(&origin).start();
        let takes = |version| curl(&proxy, &["--tls-max", version, &https_url(&proxy)]).out == "ok";
        assert_eq!(["1.2", "1.3"].map(takes), [takes_1_2, true]);
    }
}

#[test]
fn a_new_certificate_is_served_after_a_reload_and_a_bad_one_changes_nothing() {
    let (origin, old, new) = (Origin::plain(), Authority::new(), Authority::new());
    let proxy = with_tls(&old, "", "").origin(&origin).start();
    let trusting = |authority: &Authority| {
        Connection::to(authority.tunnel_to(proxy.address, "http/1.1")).unwrap()
    };
    let mut kept = trusting(&old);
    assert_eq!(kept.send(&get("/")).unwrap().status(), 200);

    proxy.folder.write("cert.pem", &new.cert);
    proxy.wait_for_log("cannot serve the certificate");
    assert!(trusting(&old).send(&get("/")).is_ok());

    proxy.reloading(|| _ = proxy.folder.write("key.pem", &new.key));
    assert!(trusting(&new).send(&get("/")).is_ok());
    assert!(trusting(&old).send(&get("/")).is_err());
    assert!(kept.send(&get("/")).is_ok());
}

#[test]
fn a_bad_file_is_named_and_no_key_is_shown() {
    let (authority, other) = (Authority::new(), Authority::new());
    for (name, text, complaint) in [
        ("cert.pem", "", "cert.pem holds no valid certificate"),
        ("cert.pem", &*authority.key, "cert.pem holds no valid certificate"),
        ("key.pem", &authority.cert, "key.pem holds no unencrypted private key"),
        ("key.pem", &other.key, "cannot serve the certificate"),
    ] {
        let setup = with_tls(&authority, "", "").file(name, text);
        let said = setup.folder.run(&["check", "policy.yaml"]).failure();
        assert!(said.contains(complaint) && !said.contains("BEGIN"), "{said}");
    }
}

#[test]
fn a_handshake_that_stalls_or_is_not_tls_is_closed() {
    let origin = Origin::plain();
    let proxy = with_tls(&Authority::new(), "header_timeout: 200ms,", "").origin(&origin).start();
    for sent in [b"\x16\x03\x01".into(), get("/").bytes()] {
        let mut caller = proxy.connect();
        caller.put(sent);
        assert!(!caller.rest().contains("HTTP"));
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn a_caller_must_speak_the_protocol_that_alpn_agreed_on() {
    let (origin, authority) = (Origin::plain(), Authority::new());
    let proxy = with_tls(&authority, "", "").origin(&origin).start();
    let answer = |alpn, sent: &[u8]| {
        let mut caller = Connection::to(authority.tunnel_to(proxy.address, alpn)).unwrap();
        caller.put(sent);
        caller.rest()
    };
    assert!(!answer("h2", &get("/").bytes()).contains("HTTP/1.1"));
    assert!(answer("http/1.1", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").starts_with("HTTP/1.1 505"));
    assert_eq!(origin.count(), 0);
}
