//! Billing periods: days, weeks, months and years in a time zone.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::ToSpan;
use jiff::civil::Date;
use jiff::tz::{Offset, TimeZone};

use super::day::Day;
use super::moment::{Moment, Span};

/// From `start` until just before `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Period {
    pub start: Moment,
    pub end: Moment,
}

impl Period {
    /// The one period of a quota that never resets.
    pub const LIFETIME: Self = Self { start: Moment::EPOCH, end: Moment::NEVER };

    pub fn is_lifetime(self) -> bool {
        self.end == Moment::NEVER
    }

    pub fn contains(self, moment: Moment) -> bool {
        self.start <= moment && moment < self.end
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CalendarUnit {
    Day,
    Week,
    Month,
    Year,
    Lifetime,
}

impl fmt::Display for CalendarUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Day => "day",
            Self::Week => "week",
            Self::Month => "month",
            Self::Year => "year",
            Self::Lifetime => "lifetime",
        })
    }
}

/// The anchor of calendar periods: a Monday that is also a first of January.
const CALENDAR_ANCHOR: Date = Date::constant(2024, 1, 1);
const QUARTER_HOUR: Span = Span::MINUTE.times(15);
const LENGTH_BITS: u32 = 26;
/// Where each unit's places begin in [`Calendar::latest`].
const WEEKS: usize = 1;
const MONTHS: usize = WEEKS + 7;
const YEARS: usize = MONTHS + 31;

/// The periods of one time zone.
#[derive(Debug)]
pub struct Calendar {
    zone: TimeZone,
    /// The period last worked out for each unit and distinct anchor, as its start and length in
    /// seconds. Civil arithmetic costs more than the rest of a decision.
    latest: Box<[AtomicU64]>,
    /// The quarter of an hour last asked about by [`Calendar::day`], and below it its date.
    latest_day: AtomicU64,
}

impl Calendar {
    pub fn new(zone: TimeZone) -> Self {
        let latest = (0..YEARS + 12 * 31).map(|_| AtomicU64::new(0)).collect();
        Self { zone, latest, latest_day: AtomicU64::new(u64::MAX) }
    }

    pub fn zone(&self) -> &TimeZone {
        &self.zone
    }

    /// A moment as RFC 3339 in this zone, rounded up to a second.
    pub fn rfc3339(&self, moment: Moment) -> String {
        rfc3339(moment, self.zone.to_offset(Moment::from_seconds(moment.seconds_up()).timestamp()))
    }

    /// The date in this zone. Every zone's dates change on a quarter of an hour.
    #[inline]
    pub fn day(&self, now: Moment) -> Day {
        let quarter = (now.micros() / QUARTER_HOUR.micros()) as u32;
        let packed = self.latest_day.load(Ordering::Relaxed);
        if (packed >> 32) as u32 == quarter {
            return Day(packed as i32);
        }
        let day = Day::of(now, &self.zone);
        self.latest_day
            .store(u64::from(quarter) << 32 | u64::from(day.0 as u32), Ordering::Relaxed);
        day
    }

    /// The period that holds `now`. With an anchor, periods start on its weekday, its day of the
    /// month or its day of the year; a month too short for that day starts on its last.
    pub fn period(&self, unit: CalendarUnit, anchor: Option<Date>, now: Moment) -> Period {
        let anchor = anchor.unwrap_or(CALENDAR_ANCHOR);
        let day = anchor.day() as usize - 1;
        let latest = &self.latest[match unit {
            CalendarUnit::Lifetime => return Period::LIFETIME,
            CalendarUnit::Day => 0,
            CalendarUnit::Week => WEEKS + anchor.weekday().to_monday_zero_offset() as usize,
            CalendarUnit::Month => MONTHS + day,
            CalendarUnit::Year => YEARS + (anchor.month() as usize - 1) * 31 + day,
        }];
        let packed = latest.load(Ordering::Relaxed);
        let start = Moment::from_seconds((packed >> LENGTH_BITS) as i64);
        let end = start + Span::seconds((packed & ((1 << LENGTH_BITS) - 1)) as i64);
        let known = Period { start, end };
        if known.contains(now) {
            return known;
        }
        // Only a clock outside the years -9999 to 9999 has no period.
        let period = self
            .work_out(unit, anchor, now)
            .unwrap_or(Period { start: now.align_down(Span::DAY), end: now + Span::DAY });
        if let Ok(start) = u64::try_from(period.start.seconds_up()) {
            let length = (period.end - period.start).seconds_up();
            latest.store(start << LENGTH_BITS | length, Ordering::Relaxed);
        }
        period
    }

    fn work_out(
        &self,
        unit: CalendarUnit,
        anchor: Date,
        now: Moment,
    ) -> Result<Period, jiff::Error> {
        let today = self.zone.to_datetime(now.timestamp()).date();
        let boundary = |offset: i32| -> Result<Moment, jiff::Error> {
            let on_anchor_day =
                |month: Date| month.with().day(anchor.day().min(month.days_in_month())).build();
            let date = match unit {
                CalendarUnit::Day => today.checked_add(offset.days())?,
                CalendarUnit::Week => {
                    let into_week = i32::from(today.weekday().since(anchor.weekday()));
                    today.checked_add((offset * 7 - into_week).days())?
                }
                CalendarUnit::Month => {
                    on_anchor_day(today.first_of_month().checked_add(offset.months())?)?
                }
                CalendarUnit::Year | CalendarUnit::Lifetime => on_anchor_day(
                    Date::new(today.year(), anchor.month(), 1)?.checked_add(offset.years())?,
                )?,
            };
            Ok(date.to_zoned_datetime(self.zone.clone())?.timestamp().into())
        };
        // The next period can have begun where a clock change takes the date back over midnight.
        let mut offset = 1;
        while boundary(offset)? > now {
            offset -= 1;
        }
        Ok(Period { start: boundary(offset)?, end: boundary(offset + 1)? })
    }
}

/// A moment as RFC 3339, rounded up to a second.
pub fn rfc3339(moment: Moment, offset: Offset) -> String {
    let timestamp = Moment::from_seconds(moment.seconds_up()).timestamp();
    match offset {
        Offset::UTC => timestamp.to_string(),
        offset => timestamp.display_with_offset(offset).to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use CalendarUnit::{Day, Month, Week, Year};

    fn period(zone: &str, unit: CalendarUnit, anchor: Option<&str>, now: &str) -> String {
        let calendar = Calendar::new(TimeZone::get(zone).unwrap());
        let anchor = anchor.map(|date| date.parse().unwrap());
        let now = now.parse::<jiff::Timestamp>().unwrap().into();
        let period = calendar.period(unit, anchor, now);
        assert_eq!(calendar.period(unit, anchor, now), period, "the remembered period differs");
        format!("{} {}", period.start.timestamp(), period.end.timestamp())
    }

    #[test]
    fn the_date_changes_at_the_zones_own_midnight() {
        let calendar = Calendar::new(TimeZone::get("Asia/Kathmandu").unwrap());
        let day = |now: &str| calendar.day(now.parse::<jiff::Timestamp>().unwrap().into());
        assert_eq!(day("2026-11-29T18:14:59.9Z").to_string(), "2026-11-29");
        assert_eq!(day("2026-11-29T18:15:00Z").to_string(), "2026-11-30");
        assert_eq!(day("2026-11-29T18:15:01Z"), Date::constant(2026, 11, 30).into());
    }

    #[test]
    fn months_have_their_real_lengths() {
        assert_eq!(
            period("UTC", Month, None, "2026-01-31T23:59:59Z"),
            "2026-01-01T00:00:00Z 2026-02-01T00:00:00Z"
        );
        assert_eq!(
            period("UTC", Month, None, "2028-02-29T12:00:00Z"),
            "2028-02-01T00:00:00Z 2028-03-01T00:00:00Z"
        );
    }

    #[test]
    fn day_31_renews_on_a_short_months_last_day_and_then_returns() {
        let anchor = Some("2026-01-31");
        assert_eq!(
            period("UTC", Month, anchor, "2026-02-27T00:00:00Z"),
            "2026-01-31T00:00:00Z 2026-02-28T00:00:00Z"
        );
        assert_eq!(
            period("UTC", Month, anchor, "2028-03-01T00:00:00Z"),
            "2028-02-29T00:00:00Z 2028-03-31T00:00:00Z"
        );
    }

    #[test]
    fn a_day_across_a_clock_change_is_23_hours() {
        assert_eq!(
            period("Europe/London", Day, None, "2026-03-29T12:00:00Z"),
            "2026-03-29T00:00:00Z 2026-03-29T23:00:00Z"
        );
    }

    #[test]
    fn weeks_start_on_monday_or_the_anchors_weekday() {
        assert_eq!(
            period("UTC", Week, None, "2026-12-20T12:00:00Z"),
            "2026-12-14T00:00:00Z 2026-12-21T00:00:00Z"
        );
        assert_eq!(
            period("UTC", Week, Some("2026-01-01"), "2026-12-20T12:00:00Z"),
            "2026-12-17T00:00:00Z 2026-12-24T00:00:00Z"
        );
    }

    #[test]
    fn a_leap_day_anniversary_falls_on_28_february() {
        assert_eq!(
            period("Africa/Lagos", Year, Some("2024-02-29"), "2027-01-01T00:00:00Z"),
            "2026-02-27T23:00:00Z 2027-02-27T23:00:00Z"
        );
    }
}
