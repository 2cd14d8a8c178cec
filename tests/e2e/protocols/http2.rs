//! HTTP/2 on either side, and its limits.

use std::io::Read;
use std::net::SocketAddr;

use h2::Reason;

use super::rig::{
    Authority, CHUNKED_200, Client, Idle, NO_LIMITS, Rig, Server, Steps, behind_tls, chunk,
    counting, plain, request, setup,
};
use crate::support::{Ask, Connection, Headgate, Message, Origin};

const HTTP1: &str = "http/1.1";
const HTTP2: &str = "h2";

fn call(speaks: &str, address: SocketAddr, body: &str) -> Message {
    if speaks == HTTP2 {
        let mut stream = Client::to(address).begin(request("POST", "/a?b"));
        stream.put(body);
        stream.end(&[("sum", "1")]);
        return stream.message();
    }
    let mut caller = Connection::to(address).unwrap();
    caller.put(Ask::new("POST", "/a?b").header("Transfer-Encoding", "chunked").bytes());
    caller.put(format!("{}0\r\nsum: 1\r\n\r\n", chunk(body)));
    caller.message()
}

/// Answers one request with its own body, and gives the request.
fn echo_once(speaks: &str, mut connection: Connection) -> Message {
    if speaks == HTTP2 {
        let mut stream = Server::over(connection).accept();
        let request = stream.message();
        stream.respond(&[], false);
        stream.put(request.text());
        stream.end(&[("sum", "1")]);
        return request;
    }
    let request = connection.message();
    connection.put(format!("{CHUNKED_200}{}0\r\nsum: 1\r\n\r\n", chunk(request.text())));
    request
}

/// The body is larger than any window, so flow control is at work on both sides.
fn round_trip(caller: &str, address: SocketAddr, origin: &str, idle: &Idle) -> Message {
    let body = counting(1 << 20);
    std::thread::scope(|scope| {
        let response = scope.spawn(|| call(caller, address, &body));
        let (request, response) = (echo_once(origin, idle.accept()), response.join().unwrap());
        assert!(request.target().ends_with("/a?b"));
        for message in [&request, &response] {
            assert!(message.text() == body, "{caller} to {origin}");
            assert_eq!(message.trailers, [("sum".into(), "1".into())], "{caller} to {origin}");
        }
        request
    })
}

const PAIRINGS: [(&str, &str); 4] =
    [(HTTP1, HTTP1), (HTTP1, HTTP2), (HTTP2, HTTP1), (HTTP2, HTTP2)];

#[test]
fn bodies_and_trailers_pass_in_all_four_pairings_in_cleartext() {
    for (caller, origin) in PAIRINGS {
        let protocol = if origin == HTTP2 { "http2" } else { "auto" };
        let rig = Rig::new(&format!("{NO_LIMITS}origin: {{ protocol: {protocol} }}"));
        let seen = round_trip(caller, rig.proxy.address, origin, &rig.idle);
        assert!(seen.header("host").unwrap_or(seen.target()).contains("api.test"));
    }
}

#[test]
fn bodies_and_trailers_pass_in_all_four_pairings_by_alpn() {
    let authority = Authority::new();
    let policy =
        "limits: {}\nlisten: { tls: { cert: cert.pem, key: key.pem } }\norigin: { ca: ca.pem }";
    for (caller, origin) in PAIRINGS {
        let idle = Idle::new();
        let url = behind_tls(&idle.origin, &authority, origin);
        let proxy = authority.files(setup(policy)).env("HEADGATE_ORIGIN", &url).start();
        let seen = round_trip(caller, authority.tunnel_to(proxy.address, caller), origin, &idle);
        assert_eq!(seen.header("x-forwarded-proto"), Some("https"));
    }
}

#[test]
fn streams_do_not_wait_for_each_other_and_share_one_origin_connection() {
    let rig = Rig::new("limits: {}\norigin: { protocol: http2 }");
    let client = Client::to(rig.proxy.address);
    let mut unread = client.ask(request("GET", "/first"));
    let server = Server::over(rig.idle.accept());
    let mut first = server.accept();
    let mut second = client.ask(request("HEAD", "/second"));
    server.accept().respond(&[("content-length", "5")], true);
    assert_eq!(second.message().number("content-length"), 5);
    first.respond(&[], true);
    assert_eq!(unread.message().status(), 200);
}

#[test]
fn cookies_are_joined_for_an_http1_origin() {
    let (proxy, origin) = plain("");
    let ask = request("GET", "/").header("cookie", "a=1").header("cookie", "b=2");
    assert_eq!(Client::to(proxy.address).ask(ask).message().text(), "ok");
    assert_eq!(origin.last().header("cookie"), Some("a=1; b=2"));
}

#[test]
fn spaces_around_a_value_do_not_make_a_new_counter() {
    let origin = Origin::plain();
    let proxy =
        setup("limits: { each: { per: header.x-user, rate: 1/h } }").origin(&origin).start();
    let client = Client::to(proxy.address);
    let status = |user| client.ask(request("GET", "/").header("x-user", user)).message().status();
    assert_eq!(["ann", " ann", "ann\t", "bob"].map(status), [200, 429, 429, 200]);
}

#[test]
fn a_reset_stream_frees_the_origin_and_a_truncated_response_resets_the_stream() {
    let rig = Rig::new(NO_LIMITS);
    let client = Client::to(rig.proxy.address);
    let (stream, mut origin) = (client.ask(request("GET", "/")), rig.idle.accept());
    origin.head();
    drop(stream);
    assert!(origin.is_closed());

    let (mut stream, mut origin) = (client.ask(request("GET", "/")), rig.idle.accept());
    origin.head();
    origin.put(format!("{CHUNKED_200}{}", chunk("half")));
    assert_eq!(stream.data().unwrap().unwrap(), "half");
    drop(origin);
    assert_eq!(stream.data().unwrap_err().reason(), Some(Reason::INTERNAL_ERROR));
}

#[test]
fn a_body_that_outruns_its_stated_length_never_reaches_the_origin_as_a_request() {
    let rig = Rig::new(NO_LIMITS);
    let client = Client::to(rig.proxy.address);
    let mut stream = client.begin(request("POST", "/").header("content-length", 2));
    let mut origin = rig.idle.accept();
    origin.head();
    stream.put("abGET /hidden HTTP/1.1\r\nHost: a\r\n\r\n");
    assert_eq!(stream.reset(), Reason::PROTOCOL_ERROR);
    assert_eq!(origin.rest(), "");
}

#[test]
fn the_limits_on_a_head_hold_in_http2() {
    let (proxy, origin) =
        plain("listen: { max_header_size: 2KiB, max_headers: 3, max_uri_length: 20 }");
    let client = Client::to(proxy.address);
    let asks = [
        request("GET", "/").header("long", "x".repeat(2100)),
        (0..4).fold(request("GET", "/"), |ask, number| ask.header("many", number)),
        request("GET", &"/x".repeat(11)),
        request("HEAD", &"/x".repeat(11)),
    ];
    assert_eq!(asks.map(|ask| client.ask(ask).message().status()), [431, 431, 414, 414]);
    assert_eq!(origin.count(), 0);
}

/// A caller that keeps to none of the server's settings.
struct Frames(Connection);

const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// `GET http://a/`, which ends its stream.
fn get_frame(stream: u32) -> Vec<u8> {
    frame(HEADERS, 0b101, stream, b"\x82\x86\x84\x01\x01a")
}

impl Frames {
    fn to(proxy: &Headgate, frames: impl IntoIterator<Item = Vec<u8>>) -> Self {
        let start = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), frame(SETTINGS, 0, 0, &[])];
        let mut connection = proxy.connect();
        connection.put(start.into_iter().chain(frames).flatten().collect::<Vec<u8>>());
        Self(connection)
    }

    /// The stream and the reason of the next frame of this kind.
    fn next(&mut self, kind: u8) -> (u32, Reason) {
        let number =
            |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u32::from(byte));
        loop {
            let mut head = [0; 9];
            self.0.0.read_exact(&mut head).unwrap();
            let mut payload = vec![0; number(&head[..3]) as usize];
            self.0.0.read_exact(&mut payload).unwrap();
            if head[3] == kind {
                let reason = if kind == GOAWAY { &payload[4..8] } else { &payload };
                return (number(&head[5..]), number(reason).into());
            }
        }
    }
}

#[test]
fn a_stream_past_max_streams_is_refused() {
    let rig = Rig::new("limits: {}\nlisten: { max_streams: 2 }");
    let mut caller = Frames::to(&rig.proxy, [1, 3, 5].map(get_frame));
    assert_eq!(caller.next(RST_STREAM), (5, Reason::REFUSED_STREAM));
}

#[test]
fn a_flood_of_resets_ends_the_connection_and_reaches_no_origin() {
    let (proxy, origin) = plain("listen: { max_resets: 4 }");
    let cancel = |stream| frame(RST_STREAM, 0, stream, &u32::from(Reason::CANCEL).to_be_bytes());
    let mut caller = Frames::to(
        &proxy,
        (1..40).step_by(2).flat_map(|stream| [get_frame(stream), cancel(stream)]),
    );
    assert_eq!(caller.next(GOAWAY), (0, Reason::ENHANCE_YOUR_CALM));
    assert_eq!(Client::to(proxy.address).ask(request("GET", "/")).message().status(), 200);
    assert_eq!(origin.count(), 1);
}

#[test]
fn an_idle_connection_is_told_to_go_and_then_closed() {
    let (proxy, _origin) = plain("listen: { idle_timeout: 200ms }");
    let mut caller = Frames::to(&proxy, []);
    assert_eq!(caller.next(GOAWAY), (0, Reason::NO_ERROR));
    caller.0.rest();
}
