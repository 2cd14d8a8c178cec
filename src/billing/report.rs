//! Counters' bills, added up into the rows of a usage report.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;

use super::bill::Usage;
use super::ledger::BillLine;
use super::money::{Currency, Money};
use super::period::BillingPeriod;
use crate::limit::Amount;
use crate::time::Day;

/// Whether an account's keys share a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupBy {
    Account,
    Key,
}

/// What one account used and owes for one quota, in one period and one currency.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UsageRow {
    pub account: Arc<str>,
    /// Set only by [`GroupBy::Key`], for a quota per key.
    pub key: Option<Arc<str>>,
    pub limit: Arc<str>,
    pub period: BillingPeriod,
    pub used: Amount,
    /// The quota with any credit, or `None` if it is unlimited.
    pub allowed: Option<Amount>,
    pub overage_units: Amount,
    /// The sum of the lines.
    pub amount: Money,
    /// `None` if the quota has no price.
    pub currency: Option<Currency>,
    /// One for each plan and price, in the order that they were first met.
    pub lines: Vec<BillLine>,
}

/// What one account used of one quota on one day.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DayRow {
    pub account: Arc<str>,
    pub limit: Arc<str>,
    pub day: Day,
    pub used: Amount,
}

/// What these counters owe in each currency. Currencies are never added together.
pub fn owed(usage: &[Usage]) -> BTreeMap<Currency, Money> {
    let mut sums = BTreeMap::<_, Money>::new();
    for row in rows(usage, GroupBy::Account) {
        if let Some(currency) = row.currency {
            *sums.entry(currency).or_default() += &row.amount;
        }
    }
    sums
}

/// Rows by account, limit, period, key and currency. Overage is worked out for each counter and then
/// added up, so that what one key left unused does not pay for another's excess.
pub fn rows(usage: &[Usage], group_by: GroupBy) -> Vec<UsageRow> {
    let mut all = BTreeMap::<_, UsageRow>::new();
    for mut row in usage.iter().flat_map(counter_rows) {
        row.key = row.key.filter(|_| group_by == GroupBy::Key);
        let key = (
            row.account.clone(),
            row.limit.clone(),
            row.period.period,
            row.key.clone(),
            row.currency,
        );
        match all.get_mut(&key) {
            Some(sum) => sum.add(row),
            None => _ = all.insert(key, row),
        }
    }
    all.into_values().collect()
}

/// One row, and one more for each other currency that the counter met. Such a row has only its own
/// overage as `used`, so that no unit is in two rows.
fn counter_rows(usage: &Usage) -> Vec<UsageRow> {
    let Usage { bill, used } = usage;
    let lines: Vec<BillLine> = bill.ledger.lines(*used).collect();
    let latest = bill.ledger.terms.tariff.map(|tariff| tariff.currency());
    let empty = |currency| UsageRow {
        account: bill.account.clone(),
        key: bill.key.clone(),
        limit: bill.limit.clone(),
        period: bill.billing_period(&TimeZone::UTC),
        used: Amount::ZERO,
        allowed: Some(Amount::ZERO),
        overage_units: Amount::ZERO,
        amount: Money::default(),
        currency,
        lines: Vec::new(),
    };
    let mut rows = vec![UsageRow {
        used: *used,
        allowed: usage.allowed(),
        overage_units: bill.ledger.overage(*used),
        ..empty(latest.or(lines.last().map(|line| line.price.currency)))
    }];
    for line in lines {
        let currency = Some(line.price.currency);
        let index = rows.iter().position(|row| row.currency == currency).unwrap_or(rows.len());
        if index == rows.len() {
            rows.push(empty(currency));
        }
        if index > 0 {
            rows[0].used -= line.units;
            rows[0].overage_units -= line.units;
            rows[index].used += line.units;
            rows[index].overage_units += line.units;
        }
        rows[index].add_line(line);
    }
    rows
}

impl UsageRow {
    fn add(&mut self, other: Self) {
        self.used += other.used;
        self.allowed = self.allowed.zip(other.allowed).map(|(one, other)| one + other);
        self.overage_units += other.overage_units;
        other.lines.into_iter().for_each(|line| self.add_line(line));
    }

    fn add_line(&mut self, new: BillLine) {
        self.amount += &new.amount;
        match self.lines.iter_mut().find(|line| line.plan == new.plan && line.price == new.price) {
            Some(line) => {
                line.units += new.units;
                line.amount += &new.amount;
            }
            None => self.lines.push(new),
        }
    }
}

/// Rows by account, limit and day. What format 1 counted is put on its period's first day.
pub fn day_rows(usage: &[Usage]) -> Vec<DayRow> {
    let mut all = BTreeMap::<_, Amount>::new();
    for Usage { bill, used } in usage {
        let first = bill.billing_period(&TimeZone::UTC).first_day();
        for (day, share) in bill.days.split(*used) {
            let day = if day == Day::default() { first } else { day };
            *all.entry((&bill.account, &bill.limit, day)).or_default() += share;
        }
    }
    let row = |((account, limit, day), used): ((&Arc<str>, &Arc<str>, Day), Amount)| DayRow {
        account: account.clone(),
        limit: limit.clone(),
        day,
        used,
    };
    all.into_iter().map(row).collect()
}
