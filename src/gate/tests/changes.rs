//! What a rate remembers when its terms are edited.

use super::rig::{Rig, get};
use crate::gate::{ForwardFailure, Session};
use crate::policy::Cause;

const ALGORITHMS: [&str; 3] = ["sliding", "fixed", "bucket"];

fn policy(rate: &str, algorithm: &str) -> String {
    format!("limits: {{ it: {{ per: ip, rate: {rate}, algorithm: {algorithm}, charge: 2xx }} }}")
}

#[test]
fn a_longer_window_keeps_what_was_used_even_if_no_request_meets_it_for_a_while() {
    for algorithm in ALGORITHMS {
        let mut rig = Rig::new(&policy("2/2s", algorithm));
        assert_eq!(rig.passed(&get("/"), 2), 2);
        rig.reload(&policy("2/h", algorithm), None);
        for _ in 0..3 {
            rig.wait("5s");
            rig.gate.store().sweep();
            assert_eq!(rig.status(&get("/")), 429, "{algorithm}");
        }
    }
}

#[test]
fn what_was_released_before_an_edit_stays_released() {
    for algorithm in ALGORITHMS {
        let mut rig = Rig::new(&policy("2/2s", algorithm));
        assert_eq!(rig.passed(&get("/"), 2), 2);
        rig.wait("2s");
        rig.reload(&policy("2/h", algorithm), None);
        assert_eq!(rig.passed(&get("/"), 3), 2, "{algorithm}");
    }
}

#[test]
fn a_bucket_refills_at_each_rate_for_as_long_as_that_was_in_force() {
    let mut rig = Rig::new(&policy("10/100s", "bucket"));
    assert_eq!(rig.passed(&get("/"), 10), 10);
    rig.wait("20s");
    rig.reload(&policy("10/10s", "bucket"), None);
    rig.wait("3s");
    assert_eq!(rig.passed(&get("/"), 10), 2 + 3);
}

#[test]
fn a_refund_under_the_old_rule_does_not_bring_the_old_window_back() {
    for algorithm in ALGORITHMS {
        let mut rig = Rig::new(&policy("3/2s", algorithm));
        let old = super::rig::rules(&policy("3/2s", algorithm), None);
        assert_eq!(rig.passed(&get("/"), 2), 2);
        rig.reload(&policy("3/h", algorithm), None);
        let slow = rig.run(rig.decide_in(Session::new(&rig.gate, &old, None), &get("/")));
        let crate::gate::Decision::Forward(slow) = slow else { panic!("refused") };
        assert_eq!(rig.status(&get("/")), 429);
        rig.wait("1s");
        rig.fail(slow, ForwardFailure::NoResponse(Cause::OriginTimeout));
        rig.wait("5s");
        assert!(rig.passed(&get("/"), 3) <= 1, "{algorithm}");
    }
}
