//! Rates and queues while their terms change or their requests are in flight, on every store.

use super::{Rig, from, on_every_store};
use crate::support::{Holding, wait_until};

on_every_store!(
    a_longer_window_keeps_what_was_used,
    logins_in_flight_earn_no_ban_and_a_short_wait,
    a_queued_request_passes_once_the_limit_is_raised,
);

fn a_longer_window_keeps_what_was_used(rig: Rig) {
    let limits = |rate: &str| {
        let limit = |name| {
            format!("{name}: {{ routes: /{name}, per: key, rate: {rate}, algorithm: {name} }}")
        };
        format!("limits: {{ {} }}", ["sliding", "fixed", "bucket"].map(limit).join(", "))
    };
    let proxy = rig.setup(&limits("2/30d")).start();
    let paths = ["/sliding", "/fixed", "/bucket"];
    assert_eq!(paths.map(|path| proxy.statuses(&from("acme", path), 2)), [[200; 2]; 3]);
    proxy.replace_policy(&rig.policy(&limits("2/77d")));
    assert_eq!(paths.map(|path| proxy.statuses(&from("acme", path), 2)), [[429; 2]; 3]);
}

fn logins_in_flight_earn_no_ban_and_a_short_wait(rig: Rig) {
    let limit = "{ per: ip, rate: 3/15min, charge: [401], ban: { after: 3/15min, for: 1d } }";
    let holding = Holding::start();
    let proxy = rig.setup(&format!("limits: {{ login: {limit} }}")).origin(&holding.origin).start();
    let in_flight = [(); 3].map(|()| {
        let mut connection = proxy.connect();
        connection.write(from("acme", "/silent").bytes()).unwrap();
        connection
    });
    wait_until("the logins to reach the origin", || holding.origin.count() == 3);
    for _ in 0..5 {
        let refusal = proxy.send(&from("acme", "/"));
        assert_eq!((refusal.status(), refusal.number("retry-after")), (429, 1));
    }
    holding.release();
    assert_eq!(in_flight.map(|mut connection| connection.read().unwrap().status()), [200; 3]);
    assert_eq!(proxy.statuses(&from("acme", "/"), 4), [200; 4]);
}

fn a_queued_request_passes_once_the_limit_is_raised(rig: Rig) {
    let limit = |rate| {
        format!("limits: {{ it: {{ per: key, rate: {rate}, action: delay, max_wait: 2h }} }}")
    };
    let proxy = rig.setup(&limit("1/h")).start();
    assert_eq!(proxy.send(&from("acme", "/")).status(), 200);
    let mut waiting = proxy.connect();
    waiting.write(from("acme", "/").bytes()).unwrap();
    assert_eq!(proxy.send(&from("bolt", "/")).status(), 200);
    proxy.replace_policy(&rig.policy(&limit("500/h")));
    assert_eq!(proxy.send(&from("acme", "/")).status(), 200);
    assert_eq!(waiting.read().unwrap().status(), 200);
}
