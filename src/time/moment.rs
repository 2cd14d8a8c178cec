//! Points and lengths of time, in microseconds.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use jiff::Timestamp;

const SECOND: i64 = 1_000_000;

/// Microseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Moment(i64);

/// A length of time, never negative.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span(i64);

impl Moment {
    pub const EPOCH: Self = Self(0);
    pub const NEVER: Self = Self(i64::MAX);

    pub const fn from_micros(micros: i64) -> Self {
        Self(micros)
    }

    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(SECOND))
    }

    pub const fn micros(self) -> i64 {
        self.0
    }

    /// Unix seconds, rounded up: a caller who waits until then is not early.
    pub const fn seconds_up(self) -> i64 {
        self.0.saturating_add(SECOND - 1).div_euclid(SECOND)
    }

    /// The start of the `span`-long stretch that holds this moment, counting from the epoch.
    pub const fn align_down(self, span: Span) -> Self {
        if span.0 == 0 { self } else { Self(self.0.saturating_sub(self.0.rem_euclid(span.0))) }
    }

    pub fn timestamp(self) -> Timestamp {
        let nearest = if self.0 < 0 { Timestamp::MIN } else { Timestamp::MAX };
        Timestamp::from_microsecond(self.0).unwrap_or(nearest)
    }
}

impl From<Timestamp> for Moment {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_microsecond())
    }
}

impl Span {
    pub const ZERO: Self = Self(0);
    pub const SECOND: Self = Self::seconds(1);
    pub const MINUTE: Self = Self::seconds(60);
    pub const HOUR: Self = Self::seconds(3600);
    pub const DAY: Self = Self::seconds(86_400);

    pub const fn from_micros(micros: i64) -> Self {
        Self(if micros < 0 { 0 } else { micros })
    }

    pub const fn millis(millis: i64) -> Self {
        Self::from_micros(millis.saturating_mul(1000))
    }

    pub const fn seconds(seconds: i64) -> Self {
        Self::from_micros(seconds.saturating_mul(SECOND))
    }

    pub const fn times(self, factor: i64) -> Self {
        Self::from_micros(self.0.saturating_mul(factor))
    }

    pub const fn micros(self) -> i64 {
        self.0
    }

    pub const fn seconds_up(self) -> u64 {
        (self.0 as u64).div_ceil(SECOND as u64)
    }

    pub const fn duration(self) -> Duration {
        Duration::from_micros(self.0 as u64)
    }
}

/// Shows the largest unit that divides the span, as a policy would write it: `15min`.
impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            (Self::DAY, "d"),
            (Self::HOUR, "h"),
            (Self::MINUTE, "min"),
            (Self::SECOND, "s"),
            (Self::millis(1), "ms"),
        ];
        match units.iter().find(|(unit, _)| self.0 >= unit.0 && self.0 % unit.0 == 0) {
            Some((unit, name)) => write!(f, "{}{name}", self.0 / unit.0),
            None => write!(f, "{}ms", self.0 as f64 / 1000.0),
        }
    }
}

impl Add<Span> for Moment {
    type Output = Self;
    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl Sub<Span> for Moment {
    type Output = Self;
    fn sub(self, span: Span) -> Self {
        Self(self.0.saturating_sub(span.0))
    }
}

/// The time from `earlier` to `self`, or zero if it is not earlier.
impl Sub for Moment {
    type Output = Span;
    fn sub(self, earlier: Self) -> Span {
        Span::from_micros(self.0.saturating_sub(earlier.0))
    }
}
