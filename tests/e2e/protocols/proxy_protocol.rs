//! The PROXY protocol.

use super::clients::curl;
use super::rig::{Authority, Steps, plain, setup};
use super::tls::{https_url, with_tls};
use crate::support::{Connection, Headgate, Origin, get, post, wait_until};

const FROM_LOOPBACK: &str = "listen: { proxy_protocol: true }\ntrusted_proxies: [127.0.0.1]\n";
const V1: &[u8] = b"PROXY TCP4 192.0.2.1 198.51.100.1 1000 80\r\n";

fn v2(command: u8, family: u8, rest: &[u8]) -> Vec<u8> {
    [b"\r\n\r\n\0\r\nQUIT\n", &[0x20 | command, family, 0, rest.len() as u8][..], rest].concat()
}

fn get_after(proxy: &Headgate, header: &[u8]) -> Connection {
    let mut caller = proxy.connect();
    caller.put([header, &get("/").bytes()].concat());
    caller
}

#[test]
fn a_trusted_peer_names_the_caller_in_either_version_however_the_header_is_split() {
    let (proxy, origin) = plain(FROM_LOOPBACK);
    let ends = [192, 0, 2, 2, 198, 51, 100, 1, 3, 232, 0, 80];
    for (header, address) in [
        (V1.into(), "192.0.2.1"),
        (b"PROXY TCP6 2001:db8::1 2001:db8::2 1000 80\r\n".into(), "2001:db8::1"),
        (b"PROXY UNKNOWN\r\n".into(), "127.0.0.1"),
        (v2(1, 0x11, &ends), "192.0.2.2"),
        (v2(1, 0x11, &[&ends[..], b"\x04\0\x02ab"].concat()), "192.0.2.2"),
        (v2(0, 0, &[]), "127.0.0.1"),
    ] {
        let mut trickled = proxy.connect();
        for &byte in &header {
            trickled.put([byte]);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        assert_eq!(trickled.send(&get("/")).unwrap().status(), 200);
        assert_eq!(origin.last().header("x-forwarded-for"), Some(address));
        assert_eq!(get_after(&proxy, &header).message().status(), 200);
        assert_eq!(origin.last().header("x-forwarded-for"), Some(address));
    }
}

#[test]
fn limits_count_by_the_address_in_the_header() {
    let origin = Origin::plain();
    let proxy = setup(&format!("{FROM_LOOPBACK}limits: {{ one: {{ per: ip, rate: 1/h }} }}"))
        .origin(&origin)
        .start();
    let other = b"PROXY TCP4 192.0.2.9 198.51.100.1 1000 80\r\n";
    assert_eq!(
        [V1, V1, other].map(|header| get_after(&proxy, header).message().status()),
        [200, 429, 200]
    );
}

#[test]
fn an_untrusted_peer_may_not_send_one_and_a_trusted_peer_must() {
    let (proxy, origin) =
        plain("listen: { proxy_protocol: true }\ntrusted_proxies: [192.0.2.0/24]");
    assert_eq!(get_after(&proxy, V1).message().status(), 400);
    assert_eq!(get_after(&proxy, &v2(0, 0, &[])).message().status(), 400);
    assert_eq!(get_after(&proxy, b"").message().status(), 200);
    proxy.replace_policy(&format!("{FROM_LOOPBACK}limits: {{}}"));
    assert!(get_after(&proxy, b"").is_closed());
    assert!(get_after(&proxy, b"PROXY TCP4 nonsense\r\n").is_closed());
    assert_eq!(origin.count(), 1);
}

#[test]
fn the_header_comes_before_tls() {
    let origin = Origin::plain();
    let proxy = with_tls(&Authority::new(), "proxy_protocol: true,", "").origin(&origin).start();
    assert_eq!(curl(&proxy, &["--haproxy-protocol", &https_url(&proxy)]).ok(), "ok");
}

#[test]
fn the_origin_is_told_https_by_the_ssl_field_or_else_by_the_balancers_header() {
    let (proxy, origin) = plain(FROM_LOOPBACK);
    let ends = [192, 0, 2, 2, 198, 51, 100, 1, 3, 232, 0, 80];
    let ssl = |client| v2(1, 0x11, &[&ends[..], &[0x20, 0, 5, client, 0, 0, 0, 0]].concat());
    for (header, claimed, told) in [
        (ssl(1), "http", "https"),
        (ssl(0), "https", "http"),
        (V1.into(), "https", "https"),
        (V1.into(), "gopher", "http"),
    ] {
        let mut caller = proxy.connect();
        caller.put(header);
        let ask = get("/").header("X-Forwarded-Proto", claimed).header("X-Forwarded-Host", "x");
        caller.send(&ask).unwrap();
        let seen = origin.last();
        assert_eq!(
            (seen.header("x-forwarded-proto"), seen.header("x-forwarded-host")),
            (Some(told), None)
        );
    }
}

#[test]
fn a_hang_up_is_seen_when_the_header_and_the_client_hello_came_together() {
    let (origin, authority) = (Origin::plain(), Authority::new());
    let policy = "listen: { proxy_protocol: true, tls: { cert: cert.pem, key: key.pem } }\n\
                  trusted_proxies: [127.0.0.1]\n\
                  limits: { slow: { per: ip, rate: 1/min, action: delay, max_wait: 2min } }";
    let proxy = authority.files(setup(policy)).origin(&origin).start();
    let mut caller = Connection::to(authority.tunnel_after(V1, proxy.address, "http/1.1")).unwrap();
    assert_eq!(caller.send(&get("/")).unwrap().status(), 200);
    // The hang-up comes behind more of a body than is read while a request is queued.
    caller.put(post("/", [b'x'; 50_000]).bytes());
    drop(caller);
    wait_until("the connection to be dropped", || proxy.metric("connections") == 0.0);
    assert_eq!(origin.count(), 1);
}
