//! The ways of reaching an origin.

use super::rig::{
    Authority, Idle, NO_LIMITS, QUOTA_OF_100, Rig, Steps, behind_tls, chunk, on_unix_socket,
    serve_one_over_tls, setup, with_faults,
};
use crate::support::{Connection, Origin, get, respond};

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

#[test]
fn requests_take_the_addresses_of_a_name_in_turn_and_skip_one_that_is_down() {
    let first = Origin::plain();
    let url = format!("http://two.test:{}", first.address.port());
    let start = || with_faults(setup(NO_LIMITS)).env("HEADGATE_ORIGIN", &url).start();
    assert_eq!(start().statuses(&get("/"), 6), [200; 6]);

    let second = std::net::TcpListener::bind(("127.0.0.2", first.address.port())).unwrap();
    std::thread::spawn(move || {
        let mut connection = Connection::over(second.accept().unwrap().0).unwrap();
        while connection.read().is_ok() {
            respond(&mut connection, 202, &[], "").unwrap();
        }
    });
    assert_eq!(start().statuses(&get("/"), 6), [200, 202, 200, 202, 200, 202]);
}

#[test]
fn a_redirect_to_the_origins_own_name_leads_to_the_proxy() {
    let origin = Origin::answering(|request, to| {
        let url = request.header("to").unwrap().replace("HOST", request.header("host").unwrap());
        respond(to, 302, &[&format!("Location: {url}"), &format!("Content-Location: {url}")], "")
    });
    let policy = "limits: {}\ntrusted_proxies: [127.0.0.1]\norigin: { preserve_host: false }";
    let proxy = setup(policy).origin(&origin).start();
    for (sent, wanted) in [
        ("http://HOST/a?b=http://c#d", "http://api.test/a?b=http://c#d"),
        ("HTTPS://HOST", "http://api.test/"),
        ("//HOST?a", "http://api.test/?a"),
        ("/a", "/a"),
        ("http://127.0.0.1/a", "http://127.0.0.1/a"),
        ("https://elsewhere.test/a", "https://elsewhere.test/a"),
    ] {
        let response = proxy.send(&get("/").header("To", sent));
        assert_eq!(
            ["location", "content-location"].map(|name| response.header(name)),
            [Some(wanted); 2]
        );
    }
    let ask = get("/").header("To", "http://HOST/a").header("X-Forwarded-Proto", "https");
    let response = proxy.send(&ask.header("X-Forwarded-Host", "public.test, inner.test"));
    assert_eq!(response.header("location"), Some("https://public.test/a"));
}

#[test]
fn a_response_with_no_body_may_state_both_a_length_and_a_coding() {
    let rig = Rig::new(NO_LIMITS);
    for (method, status) in [("GET", 304), ("GET", 204), ("HEAD", 200)] {
        let (mut caller, mut origin) = rig.open(&crate::support::Ask::new(method, "/"));
        let framing = "Content-Length: 5\r\nTransfer-Encoding: chunked\r\nConnection: close";
        origin.put(format!("HTTP/1.1 {status} X\r\n{framing}\r\n\r\n"));
        let head = caller.head();
        assert_eq!((head.status(), head.header("transfer-encoding")), (status, None));
    }
}

#[test]
fn a_tls_response_that_ends_by_closing_is_whole_only_after_close_notify() {
    let (idle, authority) = (Idle::new(), Authority::new());
    let url = format!("https://localhost:{}", idle.origin.address.port());
    let setup = authority.files(setup("limits: {}\norigin: { ca: ca.pem }"));
    let proxy = setup.env("HEADGATE_ORIGIN", &url).start();
    for (header, notifies, body) in [
        ("", true, chunk("all") + "0\r\n\r\n"),
        ("", false, chunk("all")),
        ("Connection: close\r\nContent-Length: 3\r\n", false, "all".into()),
    ] {
        let mut caller = proxy.connect();
        caller.put(get("/").header("Connection", "close").bytes());
        let response = format!("HTTP/1.1 200 OK\r\n{header}\r\nall");
        serve_one_over_tls(idle.accept(), &authority, &response, notifies);
        assert_eq!((caller.head().status(), caller.rest()), (200, body));
    }
}
