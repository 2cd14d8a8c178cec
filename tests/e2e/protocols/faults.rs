//! An origin that is down, broken or slow.

use super::rig::{Idle, QUOTA_OF_100, Rig, Steps, on_unix_socket, setup};
use crate::support::{Connection, Origin, get, post, wait_for};

#[test]
fn an_answer_that_is_not_http_is_a_502_and_is_not_charged() {
    let rig = Rig::new(QUOTA_OF_100);
    for answer in [
        String::new(),
        "SSH-2.0-OpenSSH\r\n".into(),
        "HTTP/1.1 200 OK\r\nContent-".into(),
        "HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab".into(),
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: unasked\r\n\r\n".into(),
        format!("HTTP/1.1 200 OK\r\nLong: {}\r\n\r\n", "x".repeat(64 << 10)),
        "HTTP/1.1 100 Continue\r\n\r\n".repeat(17) + "HTTP/1.1 204 No Content\r\n\r\n",
    ] {
        let (mut caller, mut origin) = rig.open(&get("/"));
        origin.put(&answer);
        drop(origin);
        let response = caller.message();
        assert_eq!(
            (response.status(), response.number("x-quota-remaining")),
            (502, 100),
            "{answer:.60}"
        );
    }
}

#[test]
fn a_silent_origin_is_a_504_and_is_not_charged() {
    let rig = Rig::new(&format!("{QUOTA_OF_100}origin: {{ response_timeout: 200ms }}"));
    let (mut caller, mut origin) = rig.open(&get("/"));
    let response = caller.message();
    assert_eq!((response.status(), response.number("x-quota-remaining")), (504, 100));
    assert!(origin.is_closed());
}

#[test]
fn a_handshake_that_never_ends_is_a_504() {
    let idle = Idle::new();
    let url = format!("https://{}", idle.origin.address);
    let proxy = setup("limits: {}\norigin: { connect_timeout: 200ms }")
        .env("HEADGATE_ORIGIN", &url)
        .start();
    assert_eq!(proxy.send(&get("/")).status(), 504);
}

#[test]
fn an_origin_that_stalls_in_a_body_of_stated_length_is_cut_off() {
    let origin =
        Origin::answering(|_, to| to.write("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf"));
    let proxy = setup("limits: {}\norigin: { response_timeout: 1s }").origin(&origin).start();
    let mut caller = proxy.connect();
    caller.put(get("/").bytes());
    assert!(caller.rest().ends_with("\r\n\r\nhalf"));
}

#[test]
fn an_open_breaker_answers_503_with_no_charge_until_a_probe_succeeds() {
    let policy = |cooldown| {
        format!(
            "limits: {{ yearly: {{ per: ip, quota: 100/year, charge: always }} }}\n\
             origin: {{ url: 'unix:api.sock', breaker: {{ failures: 3, cooldown: {cooldown} }} }}"
        )
    };
    let (origin, down, recovering) =
        (Origin::plain(), setup(&policy("1h")).start(), setup(&policy("200ms")).start());
    for proxy in [&down, &recovering] {
        assert_eq!(proxy.statuses(&get("/"), 3), [502; 3]);
        assert_eq!(proxy.metric("origin_up"), 0.0);
        on_unix_socket(&origin, &proxy.folder.path("api.sock"));
    }
    let refusal = down.send(&get("/"));
    assert_eq!(
        (refusal.status(), refusal.number("x-quota-remaining"), origin.count()),
        (503, 100, 0)
    );
    assert_eq!(refusal.number("retry-after"), 3600);

    let probe = wait_for("a probe", || {
        Some(recovering.send(&get("/"))).filter(|answer| answer.status() != 503)
    });
    assert_eq!((probe.status(), probe.number("x-quota-remaining")), (200, 99));
    assert_eq!(recovering.statuses(&get("/status/500"), 5), [500; 5]);
    assert_eq!(recovering.metric("origin_up"), 1.0);
}

/// The two ends after one exchange, when the origin's is in the pool.
fn kept_alive(rig: &Rig) -> (Connection, Connection) {
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.answer_ok();
    caller.message();
    (caller, origin)
}

#[test]
fn on_an_idle_close_a_get_is_retried_and_charged_once() {
    let rig = Rig::new(QUOTA_OF_100);
    let (mut caller, mut origin) = kept_alive(&rig);
    caller.put(get("/again").bytes());
    let first = origin.head();
    drop(origin);
    let mut origin = rig.idle.accept();
    assert_eq!(origin.head().headers, first.headers);
    origin.answer_ok();
    assert_eq!(caller.message().number("x-quota-remaining"), 98);
}

#[test]
fn on_an_idle_close_a_get_is_retried_only_once() {
    let rig = Rig::new(QUOTA_OF_100);
    let (mut caller, mut origin) = kept_alive(&rig);
    caller.put(get("/").bytes());
    origin.head();
    drop(origin);
    rig.idle.accept().head();
    assert_eq!(caller.message().status(), 502);
}

#[test]
fn on_an_idle_close_a_post_that_was_sent_is_never_replayed() {
    let rig = Rig::new(QUOTA_OF_100);
    for body in ["", "pay"] {
        let (mut caller, mut origin) = kept_alive(&rig);
        caller.put(post("/pay", body).bytes());
        origin.message();
        drop(origin);
        assert_eq!(caller.message().status(), 502);
    }
    assert_eq!(rig.open_with(get("/next").bytes()).2.target(), "/next");
}

#[test]
fn a_post_is_not_sent_on_a_connection_that_is_known_to_be_closed() {
    let rig = Rig::new(QUOTA_OF_100);
    let (mut caller, mut origin) = kept_alive(&rig);
    origin.socket().shutdown(std::net::Shutdown::Write).unwrap();
    assert!(origin.is_closed());
    caller.put(post("/pay", "pay").bytes());
    assert_eq!(rig.idle.accept().message().text(), "pay");
}
