//! The usage report: what each account used and owes, for each quota and period.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use serde::{Deserialize, Serialize};
use serde_json::Number;

use super::error::ApiError;
use super::input::Input;
use super::respond::{ApiResult, json, off_thread};
use crate::billing::{Currency, Money};
use crate::control::Node;
use crate::limit::Amount;
use crate::store::Usage;
use crate::time::{Calendar, Moment, Period};

#[derive(Debug, Serialize, Deserialize)]
pub struct UsageRow {
    pub account: String,
    pub limit: String,
    pub period_start: String,
    pub period_end: String,
    pub used: Number,
    /// The quota plus any credit, or `None` if it is unlimited.
    pub allowed: Option<Number>,
    pub overage_units: Number,
    pub overage_amount: String,
    /// `None` if the quota has no price.
    pub currency: Option<String>,
}

pub async fn report(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    let [account, limit, period] = input.only(["account", "limit", "period"])?;
    let periods = Periods::parse(period.as_deref(), node.store().now())?;
    let mut usage = node.store().usage(account.as_deref()).await?;
    let config = node.config();
    off_thread(move || {
        let calendar = &config.loaded.rules.policy.calendar;
        usage.retain(|Usage { bill, .. }| {
            limit.as_ref().is_none_or(|limit| **limit == *bill.limit)
                && periods.include(bill.period, calendar)
        });
        json(&rows(usage, calendar))
    })
    .await?
}

enum Periods {
    All,
    Holding(Moment),
    /// In the year, month or day that this text names, by the policy's time zone.
    Starting(String),
}

impl Periods {
    fn parse(text: Option<&str>, now: Moment) -> Result<Self, ApiError> {
        let is_date = |text: &str| {
            let rest = match text.len() {
                4 => "-01-01",
                7 => "-01",
                10 => "",
                _ => return false,
            };
            format!("{text}{rest}").parse::<jiff::civil::Date>().is_ok()
        };
        match text {
            None => Ok(Self::All),
            Some("current") => Ok(Self::Holding(now)),
            Some(text) if is_date(text) => Ok(Self::Starting(text.into())),
            Some(text) => Err(ApiError::bad_request(format!(
                "`{text}` is not a period; write current, or one such as 2026, 2026-11 or 2026-11-30"
            ))),
        }
    }

    fn include(&self, period: Period, calendar: &Calendar) -> bool {
        match self {
            Self::All => true,
            Self::Holding(moment) => period.contains(*moment),
            Self::Starting(date) => calendar.rfc3339(period.start).starts_with(date),
        }
    }
}

/// What one row is about. Keys that are priced in two currencies make two rows.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Heading {
    account: Arc<str>,
    limit: Arc<str>,
    period: Period,
    currency: Option<Currency>,
}

#[derive(Default)]
struct Sums {
    used: Amount,
    allowed: Amount,
    over: Amount,
    owed: Money,
}

/// Overage is worked out for each counter and then added up, so that what one key left unused
/// does not pay for another's excess.
fn rows(usage: Vec<Usage>, calendar: &Calendar) -> Vec<UsageRow> {
    let mut all: BTreeMap<Heading, Sums> = BTreeMap::new();
    for Usage { bill, used } in usage {
        let (allowed, currency) =
            (bill.quota + bill.credit, bill.price.map(|price| price.currency));
        let heading =
            Heading { account: bill.account, limit: bill.limit, period: bill.period, currency };
        let sums = all.entry(heading).or_default();
        sums.used += used;
        sums.allowed += allowed;
        sums.over += used - allowed;
        sums.owed += bill.price.map(|price| price.of(used - allowed)).unwrap_or_default();
    }
    let row = |(heading, sums): (Heading, Sums)| UsageRow {
        account: heading.account.to_string(),
        limit: heading.limit.to_string(),
        period_start: calendar.rfc3339(heading.period.start),
        period_end: calendar.rfc3339(heading.period.end),
        used: sums.used.into(),
        allowed: (sums.allowed != Amount::MAX).then(|| sums.allowed.into()),
        overage_units: sums.over.into(),
        overage_amount: sums.owed.to_string(),
        currency: heading.currency.map(|currency| currency.as_str().into()),
    };
    all.into_iter().map(row).collect()
}

#[cfg(test)]
mod tests {
    use jiff::tz::TimeZone;

    use super::*;
    use crate::policy::units::price;
    use crate::store::Bill;
    use crate::time::CalendarUnit;

    fn lagos() -> Calendar {
        Calendar::new(TimeZone::get("Africa/Lagos").unwrap())
    }

    fn november() -> Period {
        let noon = "2026-11-15T12:00:00Z".parse::<jiff::Timestamp>().unwrap();
        lagos().period(CalendarUnit::Month, None, noon.into())
    }

    fn usage(used: u64, quota: u64, each: &str) -> Usage {
        let bill = Bill {
            account: "acme".into(),
            key: None,
            limit: "monthly".into(),
            period: november(),
            quota: Amount::units(quota),
            credit: Amount::ZERO,
            price: price(each).ok(),
        };
        Usage { bill, used: Amount::units(used) }
    }

    /// Each row from `used` on.
    fn figures(usage: Vec<Usage>) -> Vec<String> {
        let tail = |row: &UsageRow| {
            let UsageRow { used, allowed, overage_units, overage_amount, currency, .. } = row;
            serde_json::json!([used, allowed, overage_units, overage_amount, currency]).to_string()
        };
        rows(usage, &lagos()).iter().map(tail).collect()
    }

    #[test]
    fn overage_is_exact_money() {
        assert_eq!(
            figures(vec![usage(5250, 5000, "0.10 USD")]),
            [r#"[5250,5000,250,"25.00","USD"]"#]
        );
    }

    #[test]
    fn credit_is_not_owed_for() {
        let mut credited = usage(5250, 5000, "0.10 USD");
        credited.bill.credit = Amount::units(200);
        assert_eq!(figures(vec![credited]), [r#"[5250,5200,50,"5.00","USD"]"#]);
    }

    #[test]
    fn one_keys_unused_quota_does_not_cover_anothers_overage() {
        let keys = vec![usage(130, 100, "0.10 USD"), usage(10, 100, "0.10 USD")];
        assert_eq!(figures(keys), [r#"[140,200,30,"3.00","USD"]"#]);
    }

    #[test]
    fn currencies_are_never_added_together() {
        assert_eq!(
            figures(vec![usage(3, 1, "1 USD"), usage(2, 1, "1 EUR")]),
            [r#"[2,1,1,"1.00","EUR"]"#, r#"[3,1,2,"2.00","USD"]"#]
        );
    }

    #[test]
    fn an_unlimited_quota_owes_nothing() {
        assert_eq!(figures(vec![usage(70, u64::MAX, "")]), [r#"[70,null,0,"0.00",null]"#]);
    }

    #[test]
    fn a_month_is_named_by_the_policys_time_zone() {
        let includes =
            |text| Periods::parse(Some(text), Moment::EPOCH).unwrap().include(november(), &lagos());
        assert!(includes("2026") && includes("2026-11") && includes("2026-11-01"));
        assert!(!includes("2026-10") && !includes("current"));
        assert!(Periods::parse(Some("2026-1"), Moment::EPOCH).is_err());
    }
}
