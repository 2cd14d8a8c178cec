//! Requests that wait or stay in flight, and callers who hang up meanwhile.

use crate::support::{
    Connection, Headgate, Holding, Message, first_answered, get, post, wait_until,
};

const QUOTA: &str = "yearly: { per: ip, quota: 10/year, charge: 2xx }";

fn start(limits: &str) -> (Holding, Headgate) {
    let holding = Holding::start();
    let proxy = Headgate::start(&format!("limits: {{ {limits} }}"), &holding.origin);
    (holding, proxy)
}

fn begin(proxy: &Headgate, target: &str) -> Connection {
    let mut connection = proxy.connect();
    connection.write(get(target).bytes()).unwrap();
    connection
}

fn wait_for_connections(proxy: &Headgate, count: u8) {
    wait_until("the hang-up to be seen", || proxy.metric("connections") == f64::from(count));
}

#[test]
fn a_slot_is_held_until_the_last_byte() {
    let (holding, proxy) = start("slots: { per: ip, concurrent: 1 }");
    let mut streaming = begin(&proxy, "/half");
    let mut response = Message::read_head(&mut streaming.0).unwrap();
    assert_eq!(proxy.send(&get("/")).json()["cause"], "concurrent");
    holding.release();
    response.read_body(&mut streaming.0).unwrap();
    assert_eq!(response.text(), "ok");
    assert_eq!(streaming.send(&get("/")).unwrap().status(), 200);
}

#[test]
fn a_caller_who_hangs_up_after_forwarding_is_charged_and_frees_its_slot() {
    for target in ["/silent", "/half"] {
        let (holding, proxy) = start(&format!("slots: {{ per: ip, concurrent: 1 }}, {QUOTA}"));
        let caller = begin(&proxy, target);
        wait_until("the request to be forwarded", || holding.origin.count() == 1);
        assert_eq!(proxy.send(&get("/")).status(), 429, "{target}");
        drop(caller);
        wait_for_connections(&proxy, 0);
        let next = proxy.send(&get("/"));
        assert_eq!((next.status(), next.number("x-quota-remaining")), (200, 8), "{target}");
    }
}

#[test]
fn a_queue_is_bounded_and_forgets_a_caller_who_hangs_up() {
    let queue = "per: ip, concurrent: 1, action: delay, max_wait: 1min, max_queue: 1";
    let (holding, proxy) = start(&format!("queue: {{ {queue} }}, {QUOTA}"));
    let mut first = begin(&proxy, "/silent");
    wait_until("the slot to be taken", || holding.origin.count() == 1);
    // Of two that arrive together, one takes the only place and the other is refused.
    let queue_one = |target| {
        let [mut refused, waiting] = first_answered([(); 2].map(|()| begin(&proxy, target)));
        assert_eq!(refused.read().unwrap().status(), 429);
        waiting
    };
    drop(queue_one("/gone"));
    wait_for_connections(&proxy, 1);
    let mut patient = queue_one("/patient");
    holding.release();
    assert_eq!(first.read().unwrap().status(), 200);
    assert_eq!(patient.read().unwrap().number("x-quota-remaining"), 8);
    let seen = holding.origin.seen();
    assert_eq!(seen.iter().map(Message::target).collect::<Vec<_>>(), ["/silent", "/patient"]);
}

#[test]
fn a_hang_up_is_seen_behind_a_body_that_waits_unread() {
    let (holding, proxy) = start("queue: { per: ip, rate: 1/h, action: delay, max_wait: 2h }");
    proxy.send(&get("/"));
    let mut waiting = proxy.connect();
    waiting.write(post("/", [0; 24 << 10]).bytes()).unwrap();
    wait_for_connections(&proxy, 1);
    drop(waiting);
    wait_for_connections(&proxy, 0);
    assert_eq!(holding.origin.count(), 1);
}

#[test]
fn a_crowd_that_is_delayed_all_gets_through() {
    let (holding, proxy) =
        start("paced: { per: global, rate: 10/50ms, action: delay, max_wait: 1min }");
    let crowd: Vec<_> = (0..60).map(|_| begin(&proxy, "/")).collect();
    assert!(crowd.into_iter().all(|mut caller| caller.read().unwrap().status() == 200));
    assert_eq!(holding.origin.count(), 60);
}
