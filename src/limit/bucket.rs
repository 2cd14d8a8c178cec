//! The token bucket. It decides as GCRA does, but keeps what was spent and since when, in place of
//! one arrival time, so that a rate such as 3/s loses nothing to rounding.

use super::{Amount, Rate};
use crate::time::{Moment, Span};

/// What was spent from a bucket, which has been refilling from `since` on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bucket {
    pub since: Moment,
    pub spent: Amount,
}

impl Bucket {
    /// What has been spent and has not come back.
    pub fn used(&self, rate: Rate, now: Moment) -> Amount {
        self.spent - refill(rate, now - self.since)
    }

    pub fn advance(&mut self, rate: Rate, now: Moment) {
        if self.used(rate, now).is_zero() {
            *self = Self { since: now.max(self.since), spent: Amount::ZERO };
            return;
        }
        // Whole windows refill a whole amount, so moving on by them is exact.
        let whole = rate.window.times((now - self.since).micros() / rate.window.micros().max(1));
        self.spent -= refill(rate, whole);
        self.since = self.since + whole;
    }

    /// When no more than `level` is used.
    pub fn falls_to(&self, level: Amount, rate: Rate) -> Moment {
        if rate.units.is_zero() {
            return Moment::NEVER;
        }
        let excess = u128::from((self.spent - level).millionths());
        let micros =
            (excess * rate.window.micros() as u128).div_ceil(rate.units.millionths().into());
        self.since + Span::from_micros(i64::try_from(micros).unwrap_or(i64::MAX))
    }
}

fn refill(rate: Rate, elapsed: Span) -> Amount {
    let millionths = u128::from(rate.units.millionths()) * elapsed.micros() as u128
        / rate.window.micros().max(1) as u128;
    u64::try_from(millionths).map_or(Amount::MAX, Amount::from_millionths)
}
