//! The `usage` step: what an account's bill is expected to be.

use std::fmt;

use schemars::JsonSchema;
use serde::Deserialize;

use super::expect::{differs, limit_named};
use crate::billing::{self, BillLine, Currency, GroupBy, Money, Price, owed, rows};
use crate::gate::Rules;
use crate::limit::Amount;
use crate::policy::{Cause, units};
use crate::source::{At, Problem, nearest, text_value};

/// What is on record for one account and quota in the present period, over all its keys.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct UsageExpectation {
    pub account: At<String>,
    pub limit: At<String>,
    used: Amount,
    /// The price of the overage.
    owed: Option<Sum>,
    /// All the bill's lines, in order.
    lines: Option<Vec<ExpectedLine>>,
}

/// The overage on one plan at one price. What is left out is not checked.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ExpectedLine {
    plan: Option<String>,
    units: Amount,
    unit_price: Option<Price>,
    amount: Option<Sum>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Sum(Money, Currency);

text_value!(
    Sum,
    |text| units::money(text).map(|(money, currency)| Sum(money, currency)),
    "An amount of money, such as 25.00 USD"
);

impl UsageExpectation {
    pub fn check_names(&self, rules: &Rules) -> Result<(), Problem> {
        if limit_named(&rules.policy, &self.limit)?.cause != Cause::Quota {
            return Err(self.limit.problem("only a quota's use is on record; name a quota"));
        }
        let accounts = rules.keys.iter().flat_map(|keys| keys.accounts());
        let names = accounts.map(|account| &*account.name);
        if names.clone().any(|name| name == self.account.value) {
            return Ok(());
        }
        let (name, advice) = (&self.account.value, nearest(&self.account, names));
        Err(self.account.problem(format!("the keys have no account named `{name}`; {advice}")))
    }

    pub fn differences(&self, records: &[billing::Usage]) -> Vec<String> {
        let used: Amount = records.iter().map(|record| record.used).sum();
        let mut found =
            Vec::from_iter((used != self.used).then(|| differs("used", self.used, used)));
        if let Some(expected) = &self.owed {
            let mut sums: Vec<_> =
                owed(records).into_iter().map(|(currency, money)| Sum(money, currency)).collect();
            if sums.len() > 1 {
                sums.retain(|sum| !sum.0.is_zero());
            }
            if sums.is_empty() {
                sums.push(Sum(Money::default(), expected.1));
            }
            if sums != std::slice::from_ref(expected) {
                found.push(differs("owed", expected, listed(&sums, " and ")));
            }
        }
        if let Some(expected) = &self.lines {
            let lines: Vec<_> =
                rows(records, GroupBy::Account).into_iter().flat_map(|row| row.lines).collect();
            if lines.len() != expected.len()
                || !expected.iter().zip(&lines).all(|(one, line)| one.matches(line))
            {
                let actual: Vec<_> = lines.into_iter().map(ExpectedLine::from).collect();
                found.push(differs("lines", listed(expected, ", "), listed(&actual, ", ")));
            }
        }
        found
    }
}

impl ExpectedLine {
    fn matches(&self, line: &BillLine) -> bool {
        self.units == line.units
            && self
                .plan
                .as_deref()
                .is_none_or(|plan| line.plan.is_some_and(|its| its.as_str() == plan))
            && self.unit_price.as_ref().is_none_or(|price| *price == line.price)
            && self
                .amount
                .as_ref()
                .is_none_or(|sum| (&sum.0, sum.1) == (&line.amount, line.price.currency))
    }
}

impl From<BillLine> for ExpectedLine {
    fn from(line: BillLine) -> Self {
        let plan = line.plan.map(|plan| plan.to_string());
        Self { plan, units: line.units, unit_price: Some(line.price), amount: None }
    }
}

impl fmt::Display for ExpectedLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.units)?;
        self.plan.iter().try_for_each(|plan| write!(f, " on {plan}"))?;
        self.unit_price.iter().try_for_each(|price| write!(f, " at {price}"))?;
        self.amount.iter().try_for_each(|amount| write!(f, " for {amount}"))
    }
}

impl fmt::Display for Sum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.1)
    }
}

fn listed(items: &[impl ToString], separator: &str) -> String {
    let texts: Vec<_> = items.iter().map(ToString::to_string).collect();
    if texts.is_empty() { "none".into() } else { texts.join(separator) }
}
