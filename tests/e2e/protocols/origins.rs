//! The ways of reaching an origin.

use super::rig::{
    Authority, NO_LIMITS, QUOTA_OF_100, Rig, Steps, behind_tls, on_unix_socket, setup,
};
use crate::support::{Origin, get};

#[test]
fn an_https_origin_must_have_a_certificate_from_the_ca_that_is_set() {
    let (origin, authority) = (Origin::plain(), Authority::new());
    let url = behind_tls(&origin, &authority, "http/1.1");
    let setup = setup(QUOTA_OF_100).env("HEADGATE_ORIGIN", &url);
    let proxy = setup.file("ca.pem", Authority::new().ca).start();
    assert_eq!(proxy.send(&get("/")).status(), 502);
    proxy.wait_for_log("invalid peer certificate");

    proxy.replace_policy(&format!("{QUOTA_OF_100}origin: {{ ca: ca.pem }}"));
    assert_eq!(proxy.send(&get("/")).status(), 502);

    proxy.reloading(|| _ = proxy.folder.write("ca.pem", &authority.ca));
    assert_eq!(proxy.send(&get("/")).number("x-quota-remaining"), 99);
    let seen = origin.last();
    assert_eq!(
        (seen.header("host"), seen.header("x-forwarded-host")),
        (url.strip_prefix("https://"), Some("api.test"))
    );

    // The connection that was verified before is not used again.
    proxy.reloading(|| _ = proxy.folder.write("ca.pem", Authority::new().ca));
    assert_eq!(proxy.send(&get("/")).status(), 502);
    assert_eq!(origin.count(), 1);
}

#[test]
fn an_https_origin_must_have_a_certificate_for_its_own_name() {
    let (origin, authority) = (Origin::plain(), Authority::new());
    let url = behind_tls(&origin, &authority, "http/1.1").replace("localhost", "127.0.0.1");
    let proxy = authority
        .files(setup("limits: {}\norigin: { ca: ca.pem }"))
        .env("HEADGATE_ORIGIN", &url)
        .start();
    assert_eq!(proxy.send(&get("/")).status(), 502);
    proxy.wait_for_log("not valid for name");
}

#[test]
fn an_origin_is_found_by_name() {
    let origin = Origin::plain();
    let url = format!("http://localhost:{}", origin.address.port());
    assert_eq!(setup(NO_LIMITS).env("HEADGATE_ORIGIN", &url).start().send(&get("/")).text(), "ok");
    assert_eq!(origin.last().header("host"), Some("api.test"));
}

#[test]
fn an_origin_may_be_on_a_unix_socket_that_appears_later() {
    let origin = Origin::plain();
    let proxy = setup("limits: {}\norigin: unix:api.sock").start();
    assert_eq!(proxy.send(&get("/")).status(), 502);
    on_unix_socket(&origin, &proxy.folder.path("api.sock"));
    assert_eq!(proxy.statuses(&get("/"), 2), [200, 200]);
}

#[test]
fn a_reload_moves_traffic_to_a_new_origin() {
    let (old, new) = (Origin::plain(), Origin::plain());
    let policy = |origin: &Origin| format!("{NO_LIMITS}origin: {}", origin.url());
    let proxy = setup(&policy(&old)).start();
    let mut caller = proxy.connect();
    caller.send(&get("/")).unwrap();
    proxy.replace_policy(&policy(&new));
    caller.send(&get("/")).unwrap();
    assert_eq!((old.count(), new.count()), (1, 1));
}

#[test]
fn an_unused_connection_to_the_origin_is_closed() {
    for setting in ["idle_timeout: 100ms", "idle_timeout: 1h, max_idle: 0"] {
        let rig = Rig::new(&format!("{NO_LIMITS}origin: {{ {setting} }}"));
        let (_caller, mut origin) = rig.open(&get("/"));
        origin.answer_ok();
        assert!(origin.is_closed(), "{setting}");
    }
}
