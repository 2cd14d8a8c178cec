//! What dropping a request does in each phase, and what a reload does to one that waits.

use std::cell::RefCell;
use std::pin::pin;

use futures_util::FutureExt;

use super::rig::{Rig, by, get, rules};
use crate::gate::selection::OwnerHash;
use crate::gate::{Decision, ForwardFailure, LogEntry, Observer, Rules, Session};
use crate::http::{Length, ResponseHead};
use crate::policy::{Cause, Policy};

/// Each entry's status, and whether its request went unsent.
#[derive(Default)]
struct Entries(RefCell<Vec<(Option<u16>, bool)>>);

impl Observer for Entries {
    fn reads_requests(&self, _: &Policy) -> bool {
        false
    }

    fn observe(&self, entry: &LogEntry<'_, '_>) {
        self.0.borrow_mut().push((entry.status.map(|status| status.as_u16()), entry.is_unsent));
    }
}

#[test]
fn a_request_that_is_abandoned_before_it_is_sent_spends_nothing() {
    for terms in ["rate: 1/h", "rate: 9/h, burst: 1/min", "quota: 1/day", "concurrent: 1"] {
        let rig = Rig::limit(&format!("per: ip, {terms}"));
        drop(rig.permit(&get("/")));
        assert_eq!(rig.status(&get("/")), 200, "{terms}");
    }
}

#[test]
fn each_request_is_logged_once_however_it_ends() {
    let (rig, entries) = (Rig::limit("per: ip, rate: 3/h"), Entries::default());
    let decide =
        || rig.run(rig.decide_in(Session::new(&rig.gate, &rig.rules, Some(&entries)), &get("/")));
    let permit = || match decide() {
        Decision::Forward(permit) => permit,
        Decision::Respond(_) => panic!("refused"),
    };
    let head = &mut ResponseHead::default();
    drop(permit());
    permit().on_sent();
    drop(rig.respond(permit(), head, Length::Chunked));
    rig.run(permit().on_failure(ForwardFailure::NotSent(Cause::OriginFailed))).write(head);
    let Decision::Respond(refusal) = decide() else { panic!("admitted") };
    refusal.write(head);
    let expected =
        [(None, true), (None, false), (Some(200), false), (Some(502), true), (Some(429), false)];
    assert_eq!(entries.0.into_inner(), expected);
}

const PLANS: &str = "plans: { big: { it: 500/4s } }
    limits: { it: { per: account, rate: 1/4s, action: delay } }";

/// Queues a request of acme's behind another, puts `next` in force, and gives the request's cause
/// of refusal under that. It must need no more time.
fn cause_after_reload(next: &Rules) -> Option<Cause> {
    let rig = Rig::with_keys(PLANS, "acme: { keys: { id: one, <acme> } }");
    let counter = rig.start(&by("acme")).verdict().checks[0].counter;
    let (ahead, started) = (rig.gate.queues.join(counter, OwnerHash(0), 9, 9), rig.now());
    let ask = by("acme");
    rig.run(async {
        let mut waiting = pin!(rig.decide(&ask));
        assert!(waiting.as_mut().now_or_never().is_none());
        rig.gate.on_reload(&rig.rules, next);
        let Some(Decision::Respond(local)) = waiting.now_or_never() else { panic!("not woken") };
        let session = Session::new(&rig.gate, next, None).resuming(local.into_recheck().ok());
        drop(ahead);
        let decision = rig.decide_in(session, &ask).await;
        assert_eq!(rig.now(), started);
        decision.verdict().refused.as_ref().map(|refused| refused.cause)
    })
}

#[test]
fn a_queued_request_passes_as_soon_as_its_plan_allows() {
    let upgraded = rules(PLANS, Some("acme: { plan: big, keys: { id: one, <acme> } }"));
    assert_eq!(cause_after_reload(&upgraded), None);
}

#[test]
fn a_queued_request_is_refused_as_soon_as_its_key_is_revoked() {
    let revoked = rules(PLANS, Some("acme: { keys: { id: one, <acme>, revoked: true } }"));
    assert_eq!(cause_after_reload(&revoked), Some(Cause::InvalidKey));
}
