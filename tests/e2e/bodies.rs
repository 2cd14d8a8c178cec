//! Request bodies that the policy looks into.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use crate::support::{Ask, Connection, Headgate, Message, Origin, first_answered, post};

const ITEMS: &str = "{ \"items\" : [1,\r\n 2.50, \"\\u00e9\"] }\n";

fn start(caps: &str) -> (Origin, Headgate) {
    let origin = Origin::plain();
    let policy = format!(
        "body: {{ {caps} }}\nlimits:
  items: {{ routes: /batch, per: ip, quota: 100/year, cost: {{ count: $.items[*] }} }}
  trial: {{ routes: /trial, per: $.user, rate: 1/h, action: shadow }}"
    );
    let proxy = Headgate::start(&policy, &origin);
    (origin, proxy)
}

fn chunked(proxy: &Headgate, body: &str, size: usize) -> Message {
    let mut bytes = Ask::new("POST", "/batch").header("Transfer-Encoding", "chunked").bytes();
    for chunk in body.as_bytes().chunks(size).chain([&[][..]]) {
        bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    let mut connection = proxy.connect();
    connection.write(bytes).unwrap();
    connection.read().unwrap()
}

/// Sends a body of 1,000 bytes, all but the last.
fn stalled(proxy: &Headgate) -> Connection {
    let (mut connection, bytes) = (proxy.connect(), post("/batch", [b' '; 1000]).bytes());
    connection.write(&bytes[..bytes.len() - 1]).unwrap();
    connection
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_body_is_charged_however_it_is_sent_and_forwarded_byte_for_byte() {
    let (origin, proxy) = start("");
    let sent = [
        ("Content-Type", "application/json", ITEMS.into()),
        ("Content-Type", "image/png", ITEMS.into()),
        ("Content-Encoding", "gzip", gzip(ITEMS)),
    ];
    for ((name, value, body), left) in sent.into_iter().zip([97, 94, 91]) {
        let answer = proxy.send(&post("/batch", &body).header(name, value));
        assert_eq!(answer.number("x-quota-remaining"), left, "{value}");
        assert_eq!((origin.last().header(name), origin.last().body), (Some(value), body));
    }
    assert_eq!(chunked(&proxy, ITEMS, 3).number("x-quota-remaining"), 88);
    assert_eq!(origin.last().text(), ITEMS);
}

#[test]
fn a_body_over_the_cap_gets_413_whether_stated_chunked_or_compressed() {
    let (origin, proxy) = start("max_size: 1KiB");
    let (fitting, large) = (" ".repeat(1024), " ".repeat(1025));
    assert_eq!(proxy.send(&post("/batch", &large)).status(), 413);
    assert_eq!(chunked(&proxy, &large, 100).status(), 413);
    let compressed = post("/batch", gzip(&large)).header("Content-Encoding", "gzip");
    assert_eq!((proxy.send(&compressed).status(), origin.count()), (413, 0));
    assert_eq!(chunked(&proxy, &fitting, 100).status(), 200);
}

#[test]
fn the_cap_is_1_mib_and_holds_only_where_a_limit_in_force_reads_the_body() {
    let (origin, proxy) = start("");
    let large = vec![b'x'; (1 << 20) + 1];
    let head_alone = Ask::new("POST", "/batch").header("Content-Length", large.len());
    assert_eq!(proxy.send(&head_alone).status(), 413);
    for (target, body) in [("/upload", &large[..]), ("/trial", &large), ("/trial", b"{")] {
        assert_eq!(proxy.send(&post(target, body)).status(), 200, "{target}");
        assert!(origin.last().body == body, "{target}");
    }
}

#[test]
fn a_body_that_is_too_deep_or_unreadable_gets_400_and_the_connection_goes_on() {
    let (origin, proxy) = start("");
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    let mut connection = proxy.connect();
    for body in [nested(65), nested(100_000), "{".into(), r#"{"items":[],"items":[1]}"#.into()] {
        assert_eq!(connection.send(&post("/batch", body)).unwrap().json()["cause"], "bad_request");
    }
    assert_eq!(connection.send(&post("/batch", nested(64))).unwrap().status(), 200);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_slow_body_gets_408() {
    let (origin, proxy) = start("timeout: 100ms");
    assert_eq!((stalled(&proxy).read().unwrap().status(), origin.count()), (408, 0));
}

#[test]
fn bodies_share_one_budget_which_comes_back() {
    let (_origin, proxy) = start("max_total: 1500, timeout: 1min");
    for _ in 0..2 {
        let [mut refused, mut held] = first_answered([stalled(&proxy), stalled(&proxy)]);
        let refusal = refused.read().unwrap();
        assert_eq!((refusal.status(), refusal.number("retry-after")), (503, 1));
        held.write(" ").unwrap();
        assert_eq!(held.read().unwrap().status(), 200);
        // The next request on a connection starts once the last has let go of its body.
        assert_eq!(held.send(&post("/batch", [b' '; 1000])).unwrap().status(), 200);
        assert_eq!(held.send(&post("/batch", "")).unwrap().status(), 200);
    }
}
