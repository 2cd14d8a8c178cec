//! Whose address a request is counted by, behind a proxy.

use crate::support::{Headgate, Origin, get};

const PER_IP: &str = "limits: { ip: { per: ip, rate: 1/h } }";

fn warnings(proxy: &Headgate) -> Vec<String> {
    proxy
        .log()
        .lines()
        .filter(|line| line.contains("count as one `ip`"))
        .map(String::from)
        .collect()
}

#[test]
fn the_named_header_gives_the_callers_address() {
    let origin = Origin::plain();
    for (header, prefix) in [("CF-Connecting-IP", ""), ("Forwarded", "proto=https;for=")] {
        let policy = format!("trusted_proxies: 127.0.0.1\nclient_ip_header: {header}\n{PER_IP}");
        let proxy = Headgate::start(&policy, &origin);
        let from = |address: &str, decoy: &str| {
            let ask = get("/").header(header, format!("{prefix}{address}"));
            proxy.send(&ask.header("X-Forwarded-For", decoy)).status()
        };
        let statuses = [
            from("192.0.2.1", "192.0.2.8"),
            from("192.0.2.2", "192.0.2.8"),
            from("192.0.2.1", "192.0.2.9"),
        ];
        assert_eq!((statuses, warnings(&proxy).len()), ([200, 200, 429], 0), "{header}");
    }
}

#[test]
fn a_forwarding_header_that_is_not_read_gets_one_warning_for_each_load() {
    let origin = Origin::plain();
    let proxy = Headgate::start(PER_IP, &origin);
    proxy.statuses(&get("/"), 2);
    proxy.statuses(&get("/").header("X-Forwarded-For", "192.0.2.1"), 3);
    proxy.wait_for_log("list its addresses in `trusted_proxies`");
    proxy.replace_policy(&format!("trusted_proxies: 127.0.0.1\n{PER_IP}"));
    proxy.statuses(&get("/").header("X-Real-IP", "192.0.2.1"), 3);
    proxy.wait_for_log("set `client_ip_header: X-Real-IP`");
    let logged = warnings(&proxy);
    assert_eq!(logged.len(), 2, "{logged:?}");
    assert!(
        logged.iter().all(|line| line.contains("WARN")
            && !line.contains("192.0.2")
            && !line.contains("127.0"))
    );
}
