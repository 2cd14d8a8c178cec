//! Each stated limit on a connection, and input that could be read in two ways.

use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::bodies::fill;
use super::rig::{CHUNKED_200, NO_LIMITS, Rig, Steps, plain};
use crate::support::{Ask, Connection, Headgate, get, wait_until};

/// The status of a refusal that says why and closes the connection.
#[track_caller]
fn refusal(mut caller: Connection, sent: impl AsRef<[u8]>) -> u16 {
    caller.put(sent);
    let response = caller.message();
    assert!(response.json()["detail"].is_string());
    assert_eq!(response.header("connection"), Some("close"));
    assert!(caller.is_closed());
    response.status()
}

#[test]
fn header_size_header_count_and_uri_length_hold_to_the_byte() {
    let (proxy, origin) =
        plain("listen: { max_header_size: 1KiB, max_headers: 5, max_uri_length: 100 }");
    let bare = get("/").header("Long", "").bytes().len();
    let asks = |over: usize| {
        [
            get("/").header("Long", "x".repeat(1024 - bare + over)),
            (0..4 + over).fold(get("/"), |ask, number| ask.header("Many", number)),
            get(&"/".repeat(100 + over)),
        ]
    };
    assert_eq!(asks(0).map(|ask| proxy.send(&ask).status()), [200; 3]);
    assert_eq!(asks(1).map(|ask| refusal(proxy.connect(), ask.bytes())), [431, 431, 414]);
    assert_eq!(refusal(proxy.connect(), format!("GET /{}", "x".repeat(100_000))), 414);
    assert_eq!(origin.count(), 3);
    assert_eq!(proxy.metric(r#"malformed_requests_total{status="431"}"#), 2.0);
}

#[test]
fn ambiguous_framing_never_reaches_the_origin() {
    let (proxy, origin) = plain("");
    for (lines, status) in [
        ("Content-Length: 5\r\nTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding: chunked\r\nContent-Length: 50", 400),
        ("Content-Length: 5\r\nContent-Length: 50", 400),
        ("Content-Length: 5, 50", 400),
        ("Content-Length: -5", 400),
        ("Transfer-Encoding : chunked", 400),
        ("Transfer-Encoding:\r\n chunked", 400),
        ("Transfer-Encoding: chunked, identity", 400),
        ("Other: 1\rTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding: gzip, chunked", 501),
    ] {
        let sent = format!(
            "POST / HTTP/1.1\r\nHost: a\r\n{lines}\r\n\r\n0\r\n\r\nGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"
        );
        assert_eq!(refusal(proxy.connect(), sent), status, "{lines:?}");
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn a_length_that_connection_names_still_frames_the_body() {
    let (proxy, origin) = plain("");
    let hidden = get("/hidden").bytes();
    proxy.send(&get("/").header("Connection", "Content-Length").body(&hidden));
    assert_eq!((origin.count(), origin.last().body), (1, hidden));
}

#[test]
fn a_bad_chunk_ends_both_connections_with_nothing_more_passed_on() {
    let rig = Rig::new(NO_LIMITS);
    let (caller, mut origin) =
        rig.open(&Ask::new("POST", "/").header("Transfer-Encoding", "chunked"));
    assert_eq!(refusal(caller, "0\n\nGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"), 400);
    assert_eq!(origin.rest(), "");
}

#[test]
fn slow_headers_get_408_however_steadily_they_trickle() {
    let (proxy, _origin) = plain("listen: { header_timeout: 1s }");
    let (mut silent, mut caller) = (proxy.connect(), proxy.connect());
    caller.put("GET / HTTP/1.1\r\nHost: ");
    wait_until("the timeout", || {
        caller.put("x");
        proxy.metric(r#"malformed_requests_total{status="408"}"#) == 1.0
    });
    assert_eq!(refusal(caller, ""), 408);
    assert!(silent.is_closed());
}

#[test]
fn a_slow_body_gets_408_whether_it_is_streamed_or_read_or_claims_to_be_grpc() {
    let rig = Rig::new(
        "listen: { body_timeout: 200ms }\nbody: { timeout: 200ms }\n\
         limits: { items: { routes: [/read], per: ip, rate: 9/h, cost: { count: '$[*]' } } }",
    );
    for target in ["/streamed", "/read"] {
        let ask = Ask::new("POST", target).header("Content-Type", "application/json");
        assert_eq!(refusal(rig.proxy.connect(), ask.header("Content-Length", 9).bytes()), 408);
    }
    let ask = Ask::new("POST", "/").header("Content-Type", "application/grpc");
    assert_eq!(rig.proxy.send(&ask.header("Content-Length", 9)).header("grpc-status"), Some("4"));
}

#[test]
fn a_caller_that_stops_reading_is_cut_off() {
    let rig = Rig::new("limits: {}\nlisten: { body_timeout: 200ms }");
    let (_caller, mut origin) = rig.open(&get("/"));
    origin.put(format!("{CHUNKED_200}ffffffff\r\n"));
    wait_until("the caller to be cut off", || {
        fill(&mut origin);
        rig.proxy.metric("connections") == 0.0
    });
}

#[test]
fn an_idle_connection_is_closed() {
    let (proxy, _origin) = plain("listen: { idle_timeout: 200ms }");
    let mut caller = proxy.connect();
    caller.send(&get("/")).unwrap();
    assert!(caller.is_closed());
}

fn served(proxy: &Headgate) -> Connection {
    let mut caller = proxy.connect();
    assert_eq!(caller.send(&get("/")).unwrap().status(), 200);
    caller
}

#[test]
fn connections_past_either_limit_are_told_why_and_take_no_place() {
    for (setting, status) in [("max_connections", 503), ("max_connections_per_ip", 429)] {
        let (proxy, _origin) = plain(&format!("listen: {{ {setting}: 2 }}"));
        let (first, _second) = (served(&proxy), served(&proxy));
        assert_eq!(refusal(proxy.connect(), get("/").bytes()), status);
        let _lingering: Vec<Connection> = (0..30).map(|_| proxy.connect()).collect();
        let refused = format!(r#"connections_refused_total{{cause="{setting}"}}"#);
        wait_until("all to be refused", || proxy.metric(&refused) == 31.0);
        drop(first);
        wait_until("a place", || proxy.metric("connections") == 1.0);
        served(&proxy);
    }
}

#[test]
fn a_trusted_proxy_has_no_limit_on_its_connections() {
    let (proxy, _origin) =
        plain("listen: { max_connections_per_ip: 1 }\ntrusted_proxies: [127.0.0.1]");
    let _open = [served(&proxy), served(&proxy)];
    assert_eq!(proxy.metric("connections"), 2.0);
}

/// In hundredths of a second.
fn processor_time(proxy: &Headgate) -> u64 {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", proxy.pid())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn running_out_of_file_descriptors_neither_spins_nor_ends_the_process() {
    let (proxy, _origin) = plain("origin: { max_idle: 0, breaker: { failures: 1, cooldown: 1h } }");
    let mut earlier = served(&proxy);
    let limit = |files| {
        let limit = Rlimit { current: Some(files), maximum: Some(256) };
        prlimit(Pid::from_raw(proxy.pid() as i32), Resource::Nofile, limit).unwrap();
    };
    limit(3);
    let mut waiting = proxy.connect();
    proxy.wait_for_log("cannot accept connections");
    assert_eq!(earlier.send(&get("/")).unwrap().status(), 503);
    let before = processor_time(&proxy);
    std::thread::sleep(Duration::from_secs(1));
    assert!(processor_time(&proxy) - before < 15, "it spins");
    limit(256);
    assert_eq!(waiting.send(&get("/")).unwrap().status(), 200);
}
