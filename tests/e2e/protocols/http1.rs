//! HTTP/1 connections, and the responses that have no body.

use std::net::Shutdown;

use super::rig::{CHUNKED_200, NO_LIMITS, QUOTA_OF_100, Rig, Steps, chunk, echo, plain, setup};
use crate::support::{Ask, get, post, wait_until};

#[test]
fn both_connections_are_kept_alive() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&get("/"));
    for target in ["/1", "/2", "/3"] {
        origin.answer_ok();
        assert_eq!(caller.message().text(), "ok");
        caller.put(post(target, "body").bytes());
        let request = origin.message();
        assert_eq!((request.target(), request.text()), (target, "body"));
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_and_a_refused_body_is_skipped() {
    let origin = echo();
    let policy = "limits: { none: { routes: [/shut], per: ip, rate: 0/s } }";
    let proxy = setup(policy).origin(&origin).start();
    let hidden = get("/hidden").bytes();
    let asks = [
        post("/", "one").bytes(),
        b"\r\n".into(),
        post("/shut", hidden).bytes(),
        post("/", "two").bytes(),
    ];
    let mut caller = proxy.connect();
    caller.put(asks.concat());
    assert_eq!(caller.message().text(), "one");
    assert_eq!(caller.message().status(), 429);
    assert_eq!(caller.message().text(), "two");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_request_may_come_a_byte_at_a_time() {
    let (proxy, origin) = plain("");
    let mut caller = proxy.connect();
    post("/slow", "body").bytes().into_iter().for_each(|byte| caller.put([byte]));
    assert_eq!((caller.message().status(), origin.last().text()), (200, "body"));
}

#[test]
fn either_side_may_close_its_own_connection_and_not_the_other() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.put("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(caller.message().header("connection"), None);
    assert!(origin.is_closed());
    caller.put(get("/").header("Connection", "close").bytes());
    let mut origin = rig.idle.accept();
    assert_eq!(origin.head().header("connection"), None);
    origin.answer_ok();
    assert_eq!(caller.message().header("connection"), Some("close"));
    assert!(caller.is_closed());
}

#[test]
fn head_204_and_304_have_no_body_whatever_length_they_state() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&Ask::new("HEAD", "/"));
    for (head, length, next) in [
        ("200 OK\r\nContent-Length: 5", Some("5"), "HEAD"),
        ("200 OK\r\nTransfer-Encoding: chunked", None, "GET"),
        ("204 No Content\r\nContent-Length: 5", None, "GET"),
        ("304 Not Modified\r\nContent-Length: 5", Some("5"), "GET"),
    ] {
        origin.put(format!("HTTP/1.1 {head}\r\n\r\n"));
        let response = caller.head();
        assert_eq!(
            (response.header("content-length"), response.header("transfer-encoding")),
            (length, None)
        );
        caller.put(Ask::new(next, "/").bytes());
        origin.head();
    }
    origin.answer_ok();
    assert_eq!(caller.message().line, "HTTP/1.1 200 OK");
}

#[test]
fn a_refused_head_has_no_body() {
    let rig = Rig::new("limits: { none: { per: ip, rate: 0/s } }");
    let mut caller = rig.proxy.connect();
    assert!(caller.send(&Ask::new("HEAD", "/")).unwrap().number("content-length") > 0);
    assert_eq!(caller.send(&get("/")).unwrap().line, "HTTP/1.1 429 Too Many Requests");
}

#[test]
fn early_hints_arrive_before_the_response_is_made() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.put("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n");
    let hints = caller.head();
    assert_eq!((hints.status(), hints.header("link")), (103, Some("</a.css>")));
    origin.answer_ok();
    assert_eq!(caller.message().text(), "ok");
}

#[test]
fn what_an_origin_sends_past_its_response_reaches_no_caller() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.put("HTTP/1.1 204 No Content\r\n\r\nHTTP/1.1 418 Stray\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(caller.message().status(), 204);
    caller.put(get("/").bytes());
    let mut origin = rig.idle.accept();
    origin.head();
    origin.answer_ok();
    assert_eq!(caller.message().status(), 200);
}

#[test]
fn an_http_10_caller_gets_no_chunks_and_no_1xx() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin, head) = rig.open_with("GET / HTTP/1.0\r\n\r\n");
    assert_eq!(head.line, "GET / HTTP/1.1");
    assert_eq!(head.header("host"), Some(&*rig.idle.origin.address.to_string()));
    origin.put(format!("HTTP/1.1 103 Early Hints\r\n\r\n{CHUNKED_200}{}0\r\n\r\n", chunk("plain")));
    let response = caller.message();
    assert_eq!(
        (response.status(), response.header("transfer-encoding"), response.text()),
        (200, None, "plain")
    );
}

#[test]
fn an_http_10_connection_is_kept_only_on_request() {
    let (proxy, _origin) = plain("");
    let mut caller = proxy.connect();
    caller.put("GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n");
    assert_eq!(caller.message().header("connection"), Some("keep-alive"));
    caller.put("GET / HTTP/1.0\r\n\r\n");
    assert_eq!(caller.message().text(), "ok");
    assert!(caller.is_closed());
}

#[test]
fn a_caller_who_hangs_up_frees_the_origin_and_stays_charged() {
    let rig = Rig::new(QUOTA_OF_100);
    let (caller, mut origin) = rig.open(&get("/"));
    caller.socket().shutdown(Shutdown::Both).unwrap();
    assert!(origin.is_closed());
    wait_until("the connection to be let go", || rig.proxy.metric("connections") == 0.0);
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.answer_ok();
    assert_eq!(caller.message().number("x-quota-remaining"), 98);
}
