//! The tables and the arithmetic under them, held to the guarantees.

mod cap;
mod guarantees;
mod model;
mod threads;

use super::Tables;
use crate::limit::{Amount, Rate, Rule};
use crate::store::samples::check;
use crate::store::{Batch, BatchDecision, Check, CounterId, Mode, Receipt, Settlement};
use crate::time::{Moment, Period, Span};

const START: Moment = Moment::from_seconds(1_767_225_600);
const TODAY: Period = Period { start: START, end: Moment::from_seconds(1_767_225_600 + 86_400) };

fn tables(max_counters: usize) -> Tables {
    Tables::new(max_counters, Span::DAY)
}

fn id(tag: u16, number: u64) -> CounterId {
    CounterId::new(tag, u128::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835))
}

fn rate(units: u64, window: Span) -> Rate {
    Rate { units: Amount::units(units), window }
}

fn quota(limit: u64) -> Rule {
    Rule::Quota { limit: Amount::units(limit), period: TODAY }
}

fn ask(tables: &Tables, checks: &[Check<'_>], now: Moment) -> BatchDecision {
    tables.admit(Batch { checks, will_retry: false }, now, |_| {})
}

fn refund(tables: &Tables, check: &Check<'_>, receipt: Receipt, now: Moment) {
    tables.settle(&[Settlement::new(check, receipt, Amount::ZERO)], now, |_| {});
}

/// How many of `times` requests at one moment are admitted.
fn admitted(tables: &Tables, check: Check<'_>, times: usize, now: Moment) -> usize {
    (0..times).filter(|_| ask(tables, &[check], now).admitted).count()
}
