//! A time to set the clock to.

use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::tz::TimeZone;

use crate::policy::units::with_hyphens;
use crate::source::text_value;
use crate::time::Moment;

/// A time with no offset is read in the policy's zone, where its days and months begin.
#[derive(Clone, Copy, Debug)]
pub enum Time {
    Exact(Timestamp),
    Local(DateTime),
}

impl Time {
    /// Where every scenario starts, so that none depends on the day it is run.
    pub const START: Self = Self::Local(Date::constant(2027, 1, 1).at(0, 0, 0, 0));
    /// The year 3000, well inside what the calendar can work with.
    pub const END: Moment = Moment::from_seconds(32_503_680_000);

    pub fn parse(text: &str) -> Result<Self, String> {
        let iso = with_hyphens(text);
        let time = iso.parse().map(Self::Exact).or_else(|_| iso.parse().map(Self::Local));
        let is_in_range =
            |time: &Self| (Moment::EPOCH..Self::END).contains(&time.in_zone(&TimeZone::UTC));
        time.ok().filter(is_in_range).ok_or_else(|| {
            format!(
                "`{text}` is not a time from 1970 to 2999 in year-month-day order; write one such \
                 as 2027-01-31, 2027-01-31 23:59:59 or 2027-01-31T23:59:59Z"
            )
        })
    }

    pub fn in_zone(self, zone: &TimeZone) -> Moment {
        match self {
            Self::Exact(timestamp) => timestamp.into(),
            Self::Local(local) => zone.to_timestamp(local).map_or(Self::END, Moment::from),
        }
    }
}

text_value!(Time, Time::parse, "A date or a time. With no offset it is in the policy's zone");
