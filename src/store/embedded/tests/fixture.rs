//! A folder in each format, as a kill left it. Every later release must read them.

use super::*;
use crate::billing::{GroupBy, PlanName, day_rows, rows};
use crate::store::Mode;
use crate::time::Day;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");

fn rig() -> Rig {
    Rig { secret: Some("the fixture's own secret"), ..Rig::new() }
}

pub fn copy_of(fixture: &str) -> Rig {
    let rig = rig();
    copy_files(&Path::new(FIXTURES).join(fixture), rig.folder.path());
    rig
}

/// Counter `number`, metered on `plan` from the second day on.
fn on_plan(number: u16, limit: u64, plan: &str) -> Check<'static> {
    let (plan, day) = (Some(PlanName::new(plan)), Day(samples::FIRST_DAY.0 + 1));
    let ledger = billed(number, limit).ledger.map(|entry| LedgerEntry { plan, day, ..entry });
    Check { ledger, mode: Mode::Meter, ..billed(number, limit) }
}

fn lines(store: &EmbeddedStore) -> Vec<String> {
    let lines = rows(&usage(store), GroupBy::Account).remove(0).lines.into_iter();
    lines.map(|line| format!("{} {}", line.plan.unwrap(), line.amount)).collect()
}

fn days(store: &EmbeddedStore) -> Vec<String> {
    day_rows(&usage(store)).iter().map(|row| format!("{} {}", row.day, row.used)).collect()
}

/// Does what made the fixture.
fn fill(store: &EmbeddedStore) {
    spend(store, billed(1, 500), 3);
    spend(store, unbilled(2, 9), 2);
    assert!(ask(store, &lasting()).admitted);
    earn_ban(store);
    block_on(store.adjust(&billed(1, 500), Adjustment::Credit(Amount::units(50)), None)).unwrap();
    block_on(store.put(Namespace::PolicyHistory, document("first", MONTH.end))).unwrap();
    spend(store, billed(1, 500), 1);
    store.checkpointer.checkpoint().unwrap();
    store.checkpointer.save_windows_and_expire().unwrap();
    spend(store, billed(1, 500), 3);
    spend(store, billed(3, 20), 1);
}

pub fn assert_filled(store: &EmbeddedStore) {
    let mut usage = usage(store);
    usage.sort_by_key(|usage| usage.used);
    assert_eq!(usage.len(), 2);
    for (Usage { bill, used }, expected) in usage.iter().zip([[1, 20, 0], [7, 500, 50]]) {
        let terms = bill.ledger.terms;
        assert_eq!([*used, terms.quota, bill.ledger.credit], expected.map(Amount::units));
        assert_eq!(
            (&bill.account, bill.key.as_ref(), &bill.limit),
            (&*ACME, Some(&*KEY), &*MONTHLY)
        );
        assert_eq!((bill.period, terms.tariff), (MONTH, billed(1, 0).tariff()));
    }
    assert_eq!(used(store, unbilled(2, 9)), 2);
    for check in lasting().into_iter().chain([ban()]) {
        assert_eq!(standing(store, check).retry, crate::limit::Retry::At(MONTH.start + Span::HOUR));
    }
    let documents = block_on(store.list(Namespace::PolicyHistory)).unwrap();
    assert_eq!(documents, [document("first", MONTH.end)]);
}

#[test]
fn a_folder_in_format_1_opens_with_everything_in_it() {
    let rig = copy_of("store-v1");
    let store = rig.open();
    assert_filled(&store);
    assert_filled(&rig.crashed().open());
    store.close().unwrap();
    assert_filled(&rig.open());
}

#[test]
fn a_bill_from_format_1_carries_on_and_takes_the_plans_name() {
    let rig = copy_of("store-v1");
    rig.open().close().unwrap();
    let store = rig.open();
    spend(&store, on_plan(3, 20, "pro"), 22);
    assert_eq!(lines(&store), ["pro 0.30"]);
    assert_eq!(days(&store), ["2026-01-01 8", "2026-01-02 22"]);
}

/// Does what made the fixture of format 2, which has a ledger in its database and in its journal.
fn fill_ledgers(store: &EmbeddedStore) {
    for number in [4, 5] {
        store.checkpointer.checkpoint().unwrap();
        spend(store, billed(number, 1), 1);
        spend(store, on_plan(number, 1, "pro"), 3);
        spend(store, on_plan(number, 2, "biz"), 1);
    }
}

fn assert_ledgers(store: &EmbeddedStore) {
    assert_eq!(lines(store), ["pro 0.60", "biz 0.20"]);
    assert_eq!(days(store), ["2026-01-01 2", "2026-01-02 8"]);
}

#[test]
fn a_folder_in_format_2_opens_with_its_ledgers() {
    assert_ledgers(&copy_of("store-v2").open());
}

#[test]
fn everything_that_format_1_held_is_still_written() {
    let rig = rig();
    let store = rig.open();
    fill(&store);
    assert_filled(&rig.crashed().open());
}

#[test]
fn what_is_written_today_is_still_format_2() {
    let rig = rig();
    let store = rig.open();
    fill_ledgers(&store);
    assert_ledgers(&rig.crashed().open());
    assert_eq!(
        fs::read(&rig.segments()[0]).unwrap(),
        fs::read(&copy_of("store-v2").segments()[0]).unwrap()
    );
}
