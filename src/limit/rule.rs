//! What a counter is held to.

use std::fmt;

use super::Amount;
use crate::time::{Moment, Period, Span};

/// So many units per window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub units: Amount,
    /// At least a millisecond.
    pub window: Span,
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.window {
            Span::SECOND => write!(f, "{}/s", self.units),
            Span::MINUTE => write!(f, "{}/min", self.units),
            Span::HOUR => write!(f, "{}/h", self.units),
            Span::DAY => write!(f, "{}/day", self.units),
            window => write!(f, "{}/{window}", self.units),
        }
    }
}

/// A counter keeps only what was used. The rule comes with each request, so that a reload or a
/// change of plan applies at once and forgets nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// At most `units` in any interval of one window.
    Sliding(Rate),
    /// At most `units` in each window, with windows counted from the Unix epoch.
    Fixed(Rate),
    /// At most `units` in each window, which opens with the first charge after the last one ended.
    FromFirst(Rate),
    /// Up to `capacity` at once, coming back evenly at `rate`.
    Bucket { rate: Rate, capacity: Amount },
    /// At most `limit` in this one period. Each period has a counter of its own.
    Quota { limit: Amount, period: Period },
    /// At most `limit` charged and not yet given back.
    Concurrent { limit: Amount },
    /// `after` refusals shut the caller out for `duration`.
    Ban { after: Rate, duration: Span },
}

impl Rule {
    /// The most that an unused counter admits at once.
    pub fn limit(&self) -> Amount {
        match *self {
            Self::Sliding(rate)
            | Self::Fixed(rate)
            | Self::FromFirst(rate)
            | Self::Ban { after: rate, .. } => rate.units,
            Self::Bucket { capacity, .. } => capacity,
            Self::Quota { limit, .. } | Self::Concurrent { limit } => limit,
        }
    }

    /// The length of time that the limit is stated for, if it has one.
    pub fn window(&self) -> Option<Span> {
        match *self {
            Self::Sliding(rate)
            | Self::Fixed(rate)
            | Self::FromFirst(rate)
            | Self::Bucket { rate, .. }
            | Self::Ban { after: rate, .. } => Some(rate.window),
            Self::Quota { period, .. } => {
                (!period.is_lifetime()).then(|| period.end - period.start)
            }
            Self::Concurrent { .. } => None,
        }
    }
}

/// When a cost will fit, if nothing else is charged meanwhile. Later sorts last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Retry {
    Now,
    At(Moment),
    /// The cost is more than the whole limit, or than is left of a lifetime quota.
    Never,
}
