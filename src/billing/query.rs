//! Which usage a report asks a store for.

use std::ops::RangeInclusive;

use jiff::civil::Date;
use jiff::tz::TimeZone;

use super::bill::Bill;
use crate::time::{Day, Moment, Period, Span};

/// Every time zone's midnight is within these of UTC's.
const FURTHEST_EAST: Span = Span::HOUR.times(14);
const FURTHEST_WEST: Span = Span::HOUR.times(12);

/// Selects billed counters. The default selects all.
#[derive(Clone, Debug)]
pub struct UsageQuery {
    pub account: Option<String>,
    /// The tag that all the account's counters have, if that is known. A store then looks in one
    /// shard or one index.
    pub tag: Option<u16>,
    pub limit: Option<String>,
    pub periods: Periods,
    /// Only accounts whose names sort after this.
    pub after: Option<String>,
    /// Names the periods that format 1 stored without their offsets.
    pub zone: TimeZone,
}

impl Default for UsageQuery {
    fn default() -> Self {
        let (periods, zone) = (Periods::All, TimeZone::UTC);
        Self { account: None, tag: None, limit: None, periods, after: None, zone }
    }
}

impl UsageQuery {
    /// Whether a counter can be selected, as far as an index can tell.
    pub fn may_select(&self, account: &str, limit: &str, period: Period) -> bool {
        self.account.as_deref().is_none_or(|wanted| wanted == account)
            && self.after.as_deref().is_none_or(|after| account > after)
            && self.limit.as_deref().is_none_or(|wanted| wanted == limit)
            && match self.periods {
                Periods::All => true,
                Periods::Holding(moment) => period.contains(moment),
                Periods::Starting { first, last } => {
                    !period.is_lifetime() && starts(first, last).contains(&period.start)
                }
            }
    }

    pub fn selects(&self, bill: &Bill) -> bool {
        self.may_select(&bill.account, &bill.limit, bill.period)
            && match self.periods {
                Periods::Starting { first, last } => {
                    (first..=last).contains(&bill.billing_period(&self.zone).first_day())
                }
                Periods::All | Periods::Holding(_) => true,
            }
    }
}

/// The periods that a report covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Periods {
    All,
    Holding(Moment),
    /// Those that start on one of these days, in the time zone that each was counted in. Lifetime
    /// quotas are never selected.
    Starting {
        first: Day,
        last: Day,
    },
}

/// A report's `period` cannot be read. That is the fault of whoever asked.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not a period; write current, or one such as 2026, 2026-11 or 2026-11-30")]
pub struct InvalidPeriod(String);

impl Periods {
    /// Reads `current`, a year, a month or a day. No text means all.
    pub fn parse(text: Option<&str>, now: Moment) -> Result<Self, InvalidPeriod> {
        let Some(text) = text else { return Ok(Self::All) };
        let (rest, last_of): (_, fn(Date) -> Date) = match text.len() {
            _ if text == "current" => return Ok(Self::Holding(now)),
            4 => ("-01-01", Date::last_of_year),
            7 => ("-01", Date::last_of_month),
            10 => ("", |date| date),
            _ => return Err(InvalidPeriod(text.into())),
        };
        let first: Date =
            format!("{text}{rest}").parse().map_err(|_| InvalidPeriod(text.into()))?;
        Ok(Self::Starting { first: first.into(), last: last_of(first).into() })
    }

    /// Separate ranges that hold the end of every such period, for an index by the end.
    pub fn ends(self) -> Vec<RangeInclusive<Moment>> {
        let starts = match self {
            Self::All => return vec![Moment::EPOCH..=Moment::NEVER],
            Self::Holding(moment) => return vec![moment..=Moment::NEVER],
            Self::Starting { first, last } => starts(first, last),
        };
        // A period is a month at most, or else a year. A clock change adds or takes away hours.
        let after = |least_hours, most_hours| {
            *starts.start() + Span::HOUR.times(least_hours)
                ..=*starts.end() + Span::HOUR.times(most_hours)
        };
        let (short, years) = (after(20, 31 * 24 + 4), after(364 * 24, 367 * 24));
        if short.end() < years.start() {
            vec![short, years]
        } else {
            vec![*short.start()..=*years.end()]
        }
    }
}

fn starts(first: Day, last: Day) -> RangeInclusive<Moment> {
    first.utc_midnight() - FURTHEST_EAST..=last.utc_midnight() + FURTHEST_WEST
}
