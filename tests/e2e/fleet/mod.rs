//! Several proxies on one Redis.

mod failures;
mod servers;
mod sharing;

use std::thread;

use crate::support::{Ask, Headgate, Origin, Setup, get, keys_of, wait_for, wait_until};
use servers::{Cluster, Redis, Watched};

const SECRET: &str = "the secret of the whole fleet";
/// Neither a slow machine nor a fault can pass for a decision.
const STRICT: &str = "on_failure: deny, timeout: 30s";
const LOCAL: &str = "on_failure: local, timeout: 30s";

/// `options` go in the `store` map. The one account is `acme`.
fn fleet(url: &str, options: &str, limits: &str, origin: &Origin) -> Setup {
    let policy = format!(
        "store: {{ url: \"{url}\", {options} }}\nauth: {{ keys: keys.yaml }}\n\
         timezone: Europe/London\nlimits: {{ {limits} }}"
    );
    let setup = Setup::new(&policy).origin(origin).env("HEADGATE_SECRET", SECRET);
    setup.file("keys.yaml", keys_of(&["acme"]))
}

/// A period that a test run is all but sure not to cross the end of.
fn yearly(quota: u64) -> String {
    format!("yearly: {{ per: account, quota: {quota}/year }}")
}

fn acme(target: &str) -> Ask {
    get(target).bearer("acme-key")
}

/// Sends `times` requests on each of `connections` to each proxy, all at once. Gives the statuses.
fn flood(proxies: &[Headgate], connections: usize, times: usize) -> Vec<u16> {
    thread::scope(|scope| {
        let send = |proxy: &Headgate| {
            let mut connection = proxy.connect();
            scope.spawn(move || {
                (0..times)
                    .map(|_| connection.send(&acme("/")).unwrap().status())
                    .collect::<Vec<_>>()
            })
        };
        let callers: Vec<_> = (0..connections).flat_map(|_| proxies).map(send).collect();
        callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect()
    })
}

fn count(statuses: &[u16], status: u16) -> usize {
    statuses.iter().filter(|other| **other == status).count()
}

/// What the usage report says that `acme` used, once the proxy can reach Redis.
fn billed(proxy: &Headgate) -> u64 {
    let report = wait_for("a usage report", || {
        Some(proxy.ask_admin(get("/api/v1/usage"))).filter(|report| report.status() != 503)
    });
    report.json()[0]["used"].as_u64().unwrap_or_else(|| panic!("{}", report.text()))
}
