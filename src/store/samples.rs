//! Checks, costs and pauses that the tests of every store are made of.

use std::sync::Arc;

use jiff::tz::TimeZone;
use proptest::prelude::*;

use super::{Check, CounterId, Mode};
use crate::billing::{Currency, LedgerEntry, Price, Tariff};
use crate::limit::{Amount, Rule};
use crate::time::{Day, Span};

/// 1 January 2026.
pub const FIRST_DAY: Day = Day(20_454);
static UTC: TimeZone = TimeZone::UTC;

/// One unit, enforced and not billed.
pub fn check(counter: CounterId, rule: Rule) -> Check<'static> {
    Check {
        counter,
        overflow: None,
        rule,
        cost: Amount::ONE,
        mode: Mode::Enforce,
        count_refused: false,
        group: 0,
        ledger: None,
    }
}

pub fn usd(amount: &str) -> Price {
    Price::each(Amount::parse_exact(amount).unwrap(), Currency::parse("USD").unwrap())
}

/// On the first day, at one price in dollars and on no plan.
pub fn entry<'a>(account: &'a Arc<str>, limit: &'a Arc<str>, price: &str) -> LedgerEntry<'a> {
    let tariff = Some(Tariff::flat(usd(price)));
    LedgerEntry { account, key: None, limit, tariff, plan: None, day: FIRST_DAY, zone: &UTC }
}

pub fn cost(most_units: u64) -> impl Strategy<Value = Amount> {
    prop_oneof![
        4 => Just(Amount::ONE),
        2 => (0..=most_units).prop_map(Amount::units),
        1 => (1..2_000_000u64).prop_map(Amount::from_millionths),
    ]
}

/// Whole seconds, and a microsecond either side, land on the very edges of windows.
pub fn wait(window: Span) -> impl Strategy<Value = Span> {
    prop_oneof![
        (0..window.micros() / 2).prop_map(Span::from_micros),
        (0..12i64, -1..=1i64).prop_map(|(whole, off)| Span::from_micros(whole * 1_000_000 + off)),
    ]
}

/// Between the requests of a run.
pub fn gap() -> impl Strategy<Value = Span> {
    prop_oneof![Just(Span::ZERO), (0..100_000i64).prop_map(Span::from_micros)]
}
