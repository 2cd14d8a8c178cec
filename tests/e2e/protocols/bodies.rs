//! Bodies in HTTP/1: their framing, their timing and their failures.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

use super::rig::{CHUNKED_200, NO_LIMITS, Rig, Steps, chunk, counting, echo, setup};
use crate::support::{Ask, Connection, get, post};

fn chunked_post() -> Ask {
    Ask::new("POST", "/").header("Transfer-Encoding", "chunked")
}

#[test]
fn chunks_and_trailers_pass_both_ways() {
    let rig = Rig::new(NO_LIMITS);
    let body = "2;note=x\r\nab\r\n1\r\nc\r\n0\r\nSum: 3\r\nX-Headgate-Plan: gold\r\n\r\n";
    let (mut caller, mut origin, mut request) =
        rig.open_with([chunked_post().bytes(), body.into()].concat());
    request.read_body(&mut origin.0).unwrap();
    origin.put(format!("{CHUNKED_200}{body}"));
    for message in [request, caller.message()] {
        assert_eq!(message.text(), "abc");
        assert_eq!(message.trailers, [("Sum".into(), "3".into())]);
    }
}

#[test]
fn large_bodies_pass_unchanged_on_one_connection() {
    let origin = echo();
    let proxy = setup(NO_LIMITS).origin(&origin).start();
    let mut caller = proxy.connect();
    for size in [16 << 10, 64 << 10, 3 << 20] {
        let body = counting(size);
        assert!(caller.send(&post("/", &body)).unwrap().text() == body);
    }
}

#[test]
fn a_response_that_ends_by_closing_is_chunked_and_keeps_the_callers_connection() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&get("/"));
    origin.put("HTTP/1.0 200 OK\r\n\r\nto the end");
    drop(origin);
    let response = caller.message();
    assert_eq!((response.text(), response.header("connection")), ("to the end", None));
    caller.put(get("/next").bytes());
    assert_eq!(rig.idle.accept().head().target(), "/next");
}

#[test]
fn a_truncated_response_never_looks_whole() {
    let rig = Rig::new(NO_LIMITS);
    for sent in [
        "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf".into(),
        format!("{CHUNKED_200}{}", chunk("half")),
        format!("{CHUNKED_200}{}not a size\r\n", chunk("half")),
    ] {
        let (mut caller, mut origin) = rig.open(&get("/"));
        origin.put(&sent);
        drop(origin);
        assert_eq!(caller.head().status(), 200);
        assert!(caller.rest().trim_end().ends_with("half"), "{sent:?}");
    }
}

#[test]
fn a_truncated_response_resets_an_http_10_caller() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin, _) = rig.open_with("GET / HTTP/1.0\r\n\r\n");
    origin.put(format!("{CHUNKED_200}{}", chunk("half")));
    drop(origin);
    assert_eq!(caller.read().unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_truncated_request_never_looks_whole() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&chunked_post());
    caller.put(chunk("half"));
    drop(caller);
    assert_eq!(origin.rest(), chunk("half"));
}

#[test]
fn an_early_response_reaches_a_caller_that_is_still_sending() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) =
        rig.open(&Ask::new("PUT", "/").header("Content-Length", 1 << 30));
    fill(&mut caller);
    origin.put("HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno");
    drop(origin);
    let response = caller.message();
    assert_eq!(
        (response.status(), response.text(), response.header("connection")),
        (413, "no", Some("close"))
    );
}

#[test]
fn an_origin_connection_with_half_a_request_on_it_is_not_used_again() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&Ask::new("PUT", "/").header("Content-Length", 4));
    crate::support::respond(&mut origin, 403, &[], "no").unwrap();
    assert_eq!(caller.message().text(), "no");
    assert!(origin.is_closed());
    caller.put([b"late".into(), get("/next").bytes()].concat());
    assert_eq!(rig.idle.accept().head().line, "GET /next HTTP/1.1");
}

#[test]
fn both_bodies_may_stream_at_once() {
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) = rig.open(&chunked_post());
    origin.put(CHUNKED_200);
    assert_eq!(caller.head().status(), 200);
    for piece in [chunk("one"), chunk("two"), chunk("")] {
        caller.put(&piece);
        origin.expect(&piece);
        origin.put(&piece);
        caller.expect(&piece);
    }
}

/// Writes until the other end takes no more, and gives the number of bytes that it took.
pub fn fill(connection: &mut Connection) -> u64 {
    connection.socket().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let (block, mut written) = (vec![0; 64 << 10], 0);
    while let Ok(count) = connection.socket().write(&block) {
        written += count as u64;
        assert!(written < 128 << 20, "more was taken than the sockets' buffers can hold");
    }
    written
}

#[test]
fn a_slow_reader_holds_up_the_sender_in_either_direction() {
    let drain =
        |from: &mut Connection, bytes| io::copy(&mut (&mut from.0).take(bytes), &mut io::sink());
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin) =
        rig.open(&Ask::new("PUT", "/").header("Content-Length", 1 << 30));
    let sent = fill(&mut caller);
    assert_eq!(drain(&mut origin, sent).unwrap(), sent);
    origin.put(format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", 1 << 30));
    let sent = fill(&mut origin);
    caller.head();
    assert_eq!(drain(&mut caller, sent).unwrap(), sent);
}
