//! What happens at `max_counters`.

use std::collections::HashMap;
use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::store::samples::entry;

/// A caller whose counter the policy does not bound. Each limit has 16 shared counters.
fn stranger(limit: u64, caller: u64, rule: Rule) -> Check<'static> {
    let tag = (caller % 16) as u16;
    let overflow = Some(id(tag, limit << 48));
    Check { overflow, ..check(id(tag, (limit << 48) + 1 + caller), rule) }
}

fn sliding(units: u64, window: Span) -> Rule {
    Rule::Sliding(rate(units, window))
}

/// Tables whose one place is taken, in another shard, for a second.
fn full_for_a_second() -> Tables {
    let tables = tables(1);
    ask(&tables, &[check(id(99, 1), sliding(1, Span::SECOND))], START);
    tables
}

#[test]
fn expired_counters_go_before_anyone_shares() {
    let tables = full_for_a_second();
    let newcomer = stranger(1, 0, quota(5));
    let decision = ask(&tables, &[newcomer], START + Span::SECOND);
    assert_eq!(decision.states[0].receipt.unwrap().counter, newcomer.counter);
    assert_eq!((tables.counters(), tables.overflowed()), (1, 0));
}

#[test]
fn callers_past_the_cap_share_a_counter_and_that_is_reported() {
    let tables = full_for_a_second();
    let rule = sliding(5, Span::HOUR);
    let callers = [0, 16, 1].map(|caller| admitted(&tables, stranger(1, caller, rule), 3, START));
    assert_eq!(callers, [3, 2, 3]);
    assert_eq!(tables.overflowed(), 8);
}

#[test]
fn a_counter_that_the_policy_bounds_always_gets_room() {
    let tables = full_for_a_second();
    let accounts =
        [1, 2].map(|account| admitted(&tables, check(id(0, account), quota(3)), 5, START));
    assert_eq!((accounts, tables.overflowed()), ([3, 3], 0));
}

#[test]
fn an_accounts_shared_counter_is_still_billed() {
    let tables = full_for_a_second();
    let name: Arc<str> = "acme".into();
    let ledger = Some(entry(&name, &name, "1"));
    assert_eq!(admitted(&tables, Check { ledger, ..stranger(1, 0, quota(5)) }, 1, START), 1);
    let keys = tables.find_usage(&Default::default()).into_iter();
    let usage = Vec::from_iter(
        keys.filter_map(|key| tables.with_quota(key.counter, |quota| Some(quota.usage()?.used))),
    );
    assert_eq!((usage, tables.overflowed()), (vec![Amount::ONE], 1));
}

#[test]
fn what_a_caller_spent_while_sharing_follows_it_when_room_returns() {
    let (hourly, limit) = (rate(5, Span::HOUR), Amount::units(5));
    let bucket = Rule::Bucket { rate: hourly, capacity: limit };
    let slots = Rule::Concurrent { limit };
    for rule in [Rule::Sliding(hourly), Rule::Fixed(hourly), bucket, slots, quota(5)] {
        let tables = tables(2);
        for other in 1..=2 {
            ask(&tables, &[check(id(99, other), sliding(1, Span::SECOND))], START);
        }
        let (caller, later) = (stranger(1, 0, rule), START + Span::seconds(2));
        assert_eq!(admitted(&tables, caller, 3, START), 3);
        tables.sweep(later);
        assert_eq!(tables.counters(), 1);
        assert_eq!(tables.read(&caller, later).remaining().floor(), 2, "{rule:?}");
        assert_eq!(admitted(&tables, caller, 5, later), 2, "{rule:?}");
    }
}

#[test]
fn spent_quotas_stay_spent_under_a_million_one_off_callers() {
    let tables = tables(1000);
    let regulars = || (0..100).map(|caller| stranger(1, caller, quota(2)));
    assert!(regulars().all(|regular| admitted(&tables, regular, 3, START) == 2));
    let mut now = START;
    for caller in 100..1_000_100 {
        now = now + Span::millis(1);
        let rule = if caller % 1024 == 0 { quota(2) } else { sliding(2, Span::MINUTE) };
        ask(&tables, &[stranger(1 + u64::from(caller % 1024 != 0), caller, rule)], now);
        assert!(tables.counters() <= 1000 + 2 * 16);
    }
    assert!(regulars().all(|regular| admitted(&tables, regular, 1, now) == 0));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(8), ..Default::default() })]

    #[test]
    fn no_caller_gets_more_than_its_limit_however_room_comes_and_goes(
        cap in 0..8usize,
        requests in prop::collection::vec((0..4u64, 0..3u64, 0..150i64, any::<bool>()), 0..300),
    ) {
        let (tables, mut now) = (tables(cap), START);
        let mut admissions = HashMap::<_, Vec<Moment>>::new();
        for (caller, limit, wait, sweep) in requests {
            now = now + Span::millis(wait);
            if sweep {
                tables.sweep(now);
            }
            let rule = [sliding(3, Span::seconds(4)), sliding(1, Span::millis(300)), quota(9)];
            let check = stranger(limit, caller * 8, rule[limit as usize]);
            if ask(&tables, &[check], now).admitted {
                let times = admissions.entry(check.counter).or_default();
                times.push(now);
                let window = check.rule.window().unwrap();
                let within = times.iter().filter(|at| **at + window > now).count() as u64;
                prop_assert!(within <= check.rule.limit().floor());
            }
        }
    }
}
