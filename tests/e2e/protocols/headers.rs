//! What is taken out of a head, and what is put in.

use super::rig::{NO_LIMITS, Rig, Steps, plain};
use crate::support::{Ask, get};

fn with(lines: &[(&str, &str)]) -> Ask {
    lines.iter().fold(get("/"), |ask, (name, value)| ask.header(name, value))
}

#[test]
fn hop_by_hop_headers_are_dropped_both_ways_and_the_rest_keep_their_order() {
    let lines = "Set-Cookie: a\r\nConnection: X-Hop\r\nX-Hop: 1\r\nKeep-Alive: timeout=5\r\nUpgrade: x\r\n\
                 Proxy-Connection: close\r\nProxy-Authorization: x\r\nTE: gzip\r\nset-cookie: b\r\n\r\n";
    let rig = Rig::new(NO_LIMITS);
    let (mut caller, mut origin, request) =
        rig.open_with(format!("GET /A//b/?%41 HTTP/1.1\r\nHost: h\r\n{lines}"));
    assert_eq!(request.target(), "/A//b/?%41");
    origin.put(format!("HTTP/1.1 204 No Content\r\n{lines}"));
    let names = |lines: Vec<(String, String)>| {
        lines.into_iter().map(|line| line.0).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        names(request.headers),
        "Host Set-Cookie set-cookie X-Forwarded-For X-Forwarded-Proto"
    );
    assert_eq!(names(caller.head().headers), "Set-Cookie set-cookie Date");
}

const CLAIMS: [(&str, &str); 6] = [
    ("X-Forwarded-For", "192.0.2.1"),
    ("X-Forwarded-Proto", "https"),
    ("X-Forwarded-Host", "front.test"),
    ("X_Forwarded_For", "192.0.2.1"),
    ("Forwarded", "for=192.0.2.1"),
    ("X-Real-IP", "192.0.2.1"),
];

#[test]
fn a_caller_cannot_say_where_it_is_from() {
    let (proxy, origin) = plain("");
    proxy.send(&with(&CLAIMS));
    let seen = origin.last();
    assert_eq!(
        CLAIMS.map(|(name, _)| seen.header(name)),
        [Some("127.0.0.1"), Some("http"), None, None, None, None]
    );
}

#[test]
fn a_trusted_proxys_account_is_kept_and_added_to() {
    let (proxy, origin) = plain("trusted_proxies: [127.0.0.1]\norigin: { preserve_host: false }");
    proxy.send(&with(&CLAIMS).header("X-Forwarded-For", "192.0.2.2"));
    let seen = origin.last();
    assert_eq!(seen.header("x-forwarded-for"), Some("192.0.2.1, 192.0.2.2, 127.0.0.1"));
    for (name, value) in &CLAIMS[1..] {
        assert_eq!(seen.header(name), Some(*value));
    }
}

#[test]
fn a_callers_own_x_headgate_headers_are_dropped_even_from_a_trusted_proxy() {
    let (proxy, origin) = plain("trusted_proxies: [127.0.0.1]");
    let claims =
        [("X-Headgate-Account", "acme"), ("x-HEADGATE-new", "1"), ("X_Headgate_Plan", "gold")];
    proxy.send(&with(&claims));
    let seen = origin.last();
    assert_eq!(claims.map(|(name, _)| seen.header(name)), [None; 3]);
}

#[test]
fn an_absolute_target_gives_the_host() {
    let (proxy, origin) = plain("");
    proxy.send(&get("http://other.test/x?y"));
    let seen = origin.last();
    assert_eq!((seen.target(), seen.header("host")), ("/x?y", Some("other.test")));
}

#[test]
fn an_upgrade_to_another_http_is_not_offered_to_the_origin() {
    let (proxy, origin) = plain("");
    let ask = with(&[
        ("Connection", "Upgrade, HTTP2-Settings"),
        ("Upgrade", "h2c"),
        ("HTTP2-Settings", ""),
    ]);
    assert_eq!(proxy.send(&ask).status(), 200);
    assert_eq!(origin.last().header("upgrade"), None);
}
