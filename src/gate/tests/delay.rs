//! `action: delay`. A wait moves the manual clock on, so the time of a verdict is when it was admitted.

use std::cell::RefCell;
use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::join_all;

use super::rig::{Rig, by, get, post};
use crate::gate::Decision;
use crate::gate::queue::QueuePosition;
use crate::gate::selection::OwnerHash;
use crate::time::Span;

const ACCOUNTS: &str = "
    a: { keys: { id: one, <a> } }
    b: { keys: { id: one, <b> } }
    v: { plan: vip, keys: { id: one, <v> } }";

fn shared(more: &str) -> Rig {
    let limit = format!("it: {{ per: global, rate: 1/s, action: delay, {more} }}");
    Rig::with_keys(&format!("plans: {{ vip: {{ priority: 1 }} }}\nlimits: {{ {limit} }}"), ACCOUNTS)
}

/// Spends the first limit, then stands at the very front of its queue.
fn block(rig: &Rig) -> QueuePosition {
    let counter = rig.start(&by("a")).verdict().checks[0].counter;
    rig.gate.queues.join(counter, OwnerHash(0), i32::MAX, usize::MAX).unwrap()
}

/// The keys in the order that they are admitted, when all arrive behind one blocked place.
fn order(rig: &Rig, keys: &str) -> String {
    let (blocker, admitted) = (block(rig), RefCell::new(String::new()));
    let call = async |key: char| {
        if let Decision::Forward(mut permit) = rig.decide(&by(&key.to_string())).await {
            permit.on_sent();
            admitted.borrow_mut().push(key);
        }
    };
    rig.run(async {
        tokio::join!(biased; join_all(keys.chars().map(&call)), async { drop(blocker) })
    });
    admitted.into_inner()
}

#[test]
fn a_request_waits_until_it_fits_and_no_longer() {
    let rig = Rig::limit("per: ip, rate: 2/5s, action: delay");
    let started = rig.now();
    let waited = [(); 5].map(|()| (rig.start(&get("/")).verdict().now - started).seconds_up());
    assert_eq!(waited, [0, 0, 5, 5, 10]);
}

#[test]
fn a_request_that_cannot_fit_within_max_wait_is_refused_at_once() {
    let rig = Rig::limit("per: ip, rate: 1/min, action: delay, max_wait: 59s");
    let started = rig.now();
    assert_eq!(rig.status(&get("/")), 200);
    assert_eq!((rig.send(&get("/")).wait(), rig.now()), ((429, "60"), started));
}

#[test]
fn a_limit_that_refuses_is_not_waited_for() {
    let rig = Rig::new(
        "limits: { a: { per: ip, rate: 1/s, action: delay }, b: { per: ip, rate: 1/2s } }",
    );
    assert_eq!(rig.statuses(&get("/"), 2), [200, 429]);
}

#[test]
fn waiting_is_not_a_refusal() {
    let rig = Rig::limit(
        "per: ip, rate: 1/s, action: delay, count_refused: true, ban: { after: 1/h, for: 1h }",
    );
    let started = rig.now();
    assert_eq!((rig.passed(&get("/"), 4), rig.now() - started), (4, Span::seconds(3)));
}

#[test]
fn the_queue_goes_by_priority_and_then_by_turns_among_accounts() {
    assert_eq!(order(&shared("max_wait: 1h"), "aaabbvv"), "vvababa");
}

#[test]
fn the_queue_is_bounded_in_length() {
    let rig = shared("max_wait: 1h, max_queue: 3");
    assert_eq!(order(&rig, "aabb"), "aa");
}

#[test]
fn a_caller_who_hangs_up_leaves_the_queue_and_spends_nothing() {
    let rig = shared("max_wait: 1h");
    let (blocker, started) = (block(&rig), rig.now());
    rig.run(async { assert!(rig.decide(&by("v")).now_or_never().is_none()) });
    drop(blocker);
    assert_eq!(rig.start(&by("b")).verdict().now - started, Span::SECOND);
}

#[test]
fn an_account_that_waits_for_its_own_limit_does_not_hold_up_the_shared_queue() {
    let all = "all: { per: global, rate: 9/s, action: delay, max_wait: 1h }";
    let own = "own: { per: account, rate: 1/s, action: delay, max_wait: 1h }";
    let rig =
        Rig::with_keys(&format!("plans: {{ vip: {{}} }}\nlimits: {{ {all}, {own} }}"), ACCOUNTS);
    let checks = rig.start(&by("a")).verdict().checks.clone();
    let [shared, own] =
        [0, 1].map(|nth| rig.gate.queues.join(checks[nth].counter, OwnerHash(0), 9, 9));
    let (a, b) = (by("a"), by("b"));
    rig.run(async {
        let mut waiting = pin!(rig.decide(&a));
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(shared);
        assert!(waiting.as_mut().now_or_never().is_none(), "it passed those in its own queue");
        assert!(rig.decide(&b).now_or_never().is_some_and(|decision| decision.verdict().admitted));
        drop(own);
        assert!(waiting.await.verdict().admitted);
    });
}

#[test]
fn a_wait_across_midnight_is_charged_to_the_new_day() {
    let rig = Rig::limit("per: ip, quota: 5/day, cost: { sum: $.n }, action: delay");
    rig.go_to("2027-01-01T23:59:55Z");
    assert_eq!(rig.status(&post(r#"{"n":5}"#)), 200);
    let answer = rig.send(&post(r#"{"n":2}"#));
    assert_eq!(answer.standing("X-Quota"), ["5", "3", "2027-01-03T00:00:00Z"]);
}
