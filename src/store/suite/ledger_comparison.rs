//! The same seeded random changes to a bill on memory and on another store.

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::billing::{flat, on, on_day, pro, tiered};
use super::*;
use crate::billing::Tariff;

#[derive(Clone, Copy, Debug)]
enum StepAction {
    Send { terms: usize, days_ago: i32, cost: Amount },
    Settle { back: usize, due: Amount },
    Adjust { terms: usize, adjustment: Adjustment },
    NextDay,
}

/// Takes the same random actions on memory and on another store, whose bills must stay equal.
/// `reopen` says whether that store is stopped without warning and opened again at the end.
fn compare(cases: u32, reopen: bool, fresh: impl Fn(u32) -> Setup) {
    let odd = Price::per(Amount::ONE.into(), 1024, Currency::parse("EUR").unwrap()).unwrap();
    let terms = [
        pro(),
        on("biz", 30, flat("0.5")),
        on("scale up", 5, tiered("1", "0.000003", None)),
        on("capped", 10, tiered("2", "1.5", Some(60))),
        on("euro", 20, Tariff::flat(odd)),
        Check {
            ledger: pro().ledger.map(|entry| LedgerEntry { tariff: None, plan: None, ..entry }),
            ..pro()
        },
    ];
    let (any_terms, cost) = (|| 0..terms.len(), || samples::cost(6));
    let adjustment =
        prop_oneof![1 => Just(Adjustment::Reset), 8 => cost().prop_map(Adjustment::Credit)];
    let action = prop_oneof![
        12 => (any_terms(), 0..12, cost()).prop_map(|(terms, days, cost)| StepAction::Send { terms, days_ago: days / 11, cost }),
        5 => (0..40usize, prop_oneof![Just(Amount::ZERO), cost()]).prop_map(|(back, due)| StepAction::Settle { back, due }),
        1 => (any_terms(), adjustment).prop_map(|(terms, adjustment)| StepAction::Adjust { terms, adjustment }),
        1 => Just(StepAction::NextDay),
    ];
    let config = ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), ..Default::default() };
    let config = ProptestConfig { failure_persistence: None, max_shrink_time: 20_000, ..config };
    let case = std::cell::Cell::new(0);
    let result = TestRunner::new(config).run(&prop::collection::vec(action, 1..150), |actions| {
        let other = fresh(case.replace(case.get() + 1));
        let nodes =
            [Setup { clock: other.clock.clone(), ..Setup::at("memory") }.open(), other.open()];
        let (mut today, mut open) = (1, Vec::new());
        let query =
            UsageQuery { account: Some("acme".into()), tag: Some(1), ..UsageQuery::default() };
        let usage = |node: &Node| block_on(node.0.usage(&query)).unwrap();
        for action in actions {
            // Past any refusal that a node remembers.
            nodes[0].wait(Span::seconds(2));
            match action {
                StepAction::Send { terms: index, days_ago, cost } => {
                    let check = Check { cost, ..on_day(today - days_ago, terms[index]) };
                    let [expected, found] =
                        nodes.each_ref().map(|node| node.ask(&[check]).states[0]);
                    prop_assert_eq!(expected, found);
                    open.extend(found.receipt.map(|receipt| (check, receipt)));
                }
                StepAction::Settle { back, due } if back < open.len() => {
                    let (check, receipt) = open.remove(open.len() - 1 - back);
                    let [expected, found] = nodes
                        .each_ref()
                        .map(|node| node.settle(Settlement::new(&check, receipt, due)));
                    prop_assert_eq!(expected, found);
                }
                StepAction::Adjust { terms: index, adjustment } => {
                    let check = on_day(today, terms[index]);
                    prop_assert_eq!(
                        nodes[0].adjust(check, adjustment),
                        nodes[1].adjust(check, adjustment)
                    );
                }
                StepAction::NextDay => today += 1,
                StepAction::Settle { .. } => {}
            }
            prop_assert_eq!(usage(&nodes[0]), usage(&nodes[1]));
        }
        let [memory, last] = nodes;
        drop(last);
        prop_assert!(!reopen || usage(&memory) == usage(&other.open()));
        Ok(())
    });
    result.unwrap();
}

#[test]
fn redis_keeps_the_ledger_as_memory_does() {
    let redis = Redis::start();
    compare(40, false, |case| {
        Setup::at(&redis.url()).with(|settings| settings.prefix = format!("case-{case}"))
    });
}

#[test]
fn a_folder_keeps_the_ledger_through_a_kill() {
    let folder = tempfile::TempDir::new().unwrap();
    compare(10, true, |case| Setup::at(&format!("{}/{case}", folder.path().display())));
}
