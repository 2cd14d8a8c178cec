//! Quotas' periods.

use jiff::civil::{Date, date};
use jiff::{Timestamp, ZonedDateTime};

use crate::simulation::config::PeriodUnit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub start: i64,
    /// `None` for a lifetime.
    pub end: Option<i64>,
}

pub fn in_zone(seconds: i64, zone: &str) -> ZonedDateTime {
    Timestamp::from_second(seconds).unwrap().in_tz(zone).unwrap()
}

/// Lists the midnights near `now` at which such a period starts, and takes the two around it.
pub fn period_at(now: i64, unit: PeriodUnit, anchor: Option<Date>, zone: &str) -> Period {
    let (today, anchor) = (in_zone(now, zone).date(), anchor.unwrap_or(date(2000, 1, 1)));
    let renewal =
        |year, month| date(year, month, anchor.day().min(date(year, month, 1).days_in_month()));
    let years = today.year() - 1..=today.year() + 1;
    let starts: Vec<Date> = match unit {
        PeriodUnit::Lifetime => return Period { start: 0, end: None },
        PeriodUnit::Day => vec![today, today.tomorrow().unwrap()],
        PeriodUnit::Month => {
            years.flat_map(|year| (1..=12).map(move |month| renewal(year, month))).collect()
        }
        PeriodUnit::Year => years.map(|year| renewal(year, anchor.month())).collect(),
    };
    let next = starts.iter().position(|start| *start > today).unwrap();
    let midnight = |day: Date| day.in_tz(zone).unwrap().timestamp().as_second();
    Period { start: midnight(starts[next - 1]), end: Some(midnight(starts[next])) }
}
