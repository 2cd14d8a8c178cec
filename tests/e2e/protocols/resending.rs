//! An origin that closes connections as a matter of routine.

use std::io::Read;
use std::time::Duration;

use super::rig::{QUOTA_OF_100, Rig, Server, Steps, counting};
use crate::support::{Ask, Connection, get, post, respond};

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const WINDOW_UPDATE: u8 = 8;
const END_STREAM: u8 = 1;
const REFUSED_STREAM: u32 = 7;
const INTERNAL_ERROR: u32 = 2;

fn frame(kind: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, 0], &stream.to_be_bytes(), payload]
        .concat()
}

fn goaway(last_processed: u32) -> Vec<u8> {
    frame(GOAWAY, 0, &[last_processed.to_be_bytes(), [0; 4]].concat())
}

fn reset(code: u32) -> Vec<u8> {
    frame(RST_STREAM, 1, &code.to_be_bytes())
}

/// Accepts an HTTP/2 connection with large windows, and reads frames until `is_enough` of a frame's
/// type and flags.
fn read_frames(rig: &Rig, is_enough: impl Fn(u8, u8) -> bool) -> Connection {
    let (mut origin, window) = (rig.idle.accept(), (1u32 << 24).to_be_bytes());
    origin.expect("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    origin.put(frame(SETTINGS, 0, &[&[0, 4], &window[..]].concat()));
    origin.put(frame(WINDOW_UPDATE, 0, &window));
    loop {
        let mut head = [0; 9];
        origin.0.read_exact(&mut head).unwrap();
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        origin.0.read_exact(&mut vec![0; length as usize]).unwrap();
        if is_enough(head[3], head[4]) {
            return origin;
        }
    }
}

fn read_request(rig: &Rig) -> Connection {
    read_frames(rig, |kind, flags| matches!(kind, DATA | HEADERS) && flags & END_STREAM != 0)
}

fn http2_rig() -> Rig {
    Rig::new(&format!("{QUOTA_OF_100}origin: {{ protocol: http2 }}"))
}

#[test]
fn what_the_origin_says_it_never_processed_is_sent_again_and_charged_once() {
    let (body, shutdown) = (counting(256 << 10), goaway(0));
    for (body, refusal) in
        [("", &shutdown), (&body, &shutdown), ("pay", &[reset(REFUSED_STREAM), goaway(1)].concat())]
    {
        let rig = http2_rig();
        let mut caller = rig.proxy.connect();
        caller.put(post("/pay", body).bytes());
        let mut first = read_request(&rig);
        first.put(refusal);
        let mut served = Server::over(rig.idle.accept()).accept();
        assert!(served.message().text() == body);
        served.respond(&[], true);
        let response = caller.message();
        assert_eq!((response.status(), response.number("x-quota-remaining")), (200, 99));
    }
}

#[test]
fn an_upload_that_is_half_sent_at_a_goaway_arrives_whole() {
    let rig = http2_rig();
    let mut caller = rig.proxy.connect();
    caller
        .put([Ask::new("POST", "/").header("Content-Length", 8).bytes(), b"half".into()].concat());
    let mut first = read_frames(&rig, |kind, _| kind == DATA);
    first.put(goaway(0));
    let mut served = Server::over(rig.idle.accept()).accept();
    caller.put("rest");
    assert_eq!(served.message().text(), "halfrest");
}

#[test]
fn a_post_that_may_have_been_processed_or_is_too_large_to_keep_is_not_sent_again() {
    let large = counting((256 << 10) + 8);
    for (body, ending) in [
        ("pay", goaway(1)),
        ("pay", reset(INTERNAL_ERROR)),
        ("pay", Vec::new()),
        (&large, goaway(0)),
    ] {
        let rig = http2_rig();
        let mut caller = rig.proxy.connect();
        caller.put(post("/pay", body).bytes());
        let mut origin = read_request(&rig);
        origin.put(ending);
        origin.socket().shutdown(std::net::Shutdown::Write).unwrap();
        let response = caller.message();
        assert_eq!((response.status(), response.number("x-quota-remaining")), (502, 100));
    }
}

#[test]
fn a_request_is_sent_again_three_times_at_most() {
    let rig = http2_rig();
    let mut caller = rig.proxy.connect();
    caller.put(post("/pay", "pay").bytes());
    let refuse = |_| {
        let mut origin = read_request(&rig);
        origin.put(goaway(0));
        origin
    };
    let _kept_open: Vec<_> = (0..4).map(refuse).collect();
    assert_eq!(caller.message().status(), 502);
}

#[test]
fn a_connection_is_dropped_before_the_keep_alive_timeout_that_the_origin_states() {
    let rig = Rig::new(&format!("{QUOTA_OF_100}origin: {{ idle_timeout: 1h }}"));
    let (mut caller, mut origin) = rig.open(&get("/"));
    respond(&mut origin, 200, &["Keep-Alive: timeout=3600, max=5"], "").unwrap();
    caller.message();
    caller.put(get("/reused").bytes());
    assert_eq!(origin.head().target(), "/reused");
    respond(&mut origin, 200, &["Keep-Alive: max=5, Timeout=1"], "").unwrap();
    caller.message();
    std::thread::sleep(Duration::from_millis(600));
    caller.put(post("/pay", "pay").bytes());
    assert_eq!(rig.idle.accept().message().text(), "pay");
    assert!(origin.is_closed());
}
