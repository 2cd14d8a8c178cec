//! Limits that count failures, while requests are in flight.

use super::rig::{Rig, get};
use crate::http::{Length, ResponseHead};

const BAN: &str = "ban: { after: 3/15min, for: 1d }";

#[test]
fn a_refusal_for_requests_in_flight_is_no_strike_and_has_a_short_wait() {
    for terms in [
        "rate: 3/15min",
        "rate: 3/15min, algorithm: fixed",
        "rate: 3/15min, algorithm: bucket",
        "rate: 9/15min, burst: 3/min",
        "quota: 3/day",
    ] {
        let rig = Rig::limit(&format!("per: ip, {terms}, charge: [401], {BAN}"));
        let in_flight = [(); 3].map(|()| rig.permit(&get("/")));
        for _ in 0..5 {
            assert_eq!(rig.send(&get("/")).wait().1, "1", "{terms}");
        }
        for permit in in_flight {
            drop(rig.respond(permit, &mut ResponseHead::default(), Length::None));
        }
        assert_eq!(rig.passed(&get("/"), 5), 5, "{terms}");
    }
}

#[test]
fn settled_failures_still_earn_the_full_wait_and_the_ban() {
    let rig = Rig::limit(&format!("per: ip, rate: 3/15min, charge: [401], {BAN}"));
    assert_eq!(rig.statuses(&get("/").answered(401, &[]), 2), [401, 401]);
    let mut abandoned = rig.permit(&get("/"));
    assert_eq!(rig.send(&get("/")).wait(), (429, "1"));
    abandoned.on_sent();
    drop(abandoned);
    assert_eq!(rig.send(&get("/")).wait(), (429, "900"));
    assert_eq!(rig.statuses(&get("/"), 3), [429, 429, 403]);
}

#[test]
fn a_limit_that_usually_keeps_its_charges_gives_no_strike_but_its_full_wait() {
    let rig = Rig::limit(&format!("per: ip, rate: 1/15min, charge: [2xx], {BAN}"));
    let _in_flight = rig.permit(&get("/"));
    for _ in 0..5 {
        assert_eq!(rig.send(&get("/")).wait(), (429, "900"));
    }
}
