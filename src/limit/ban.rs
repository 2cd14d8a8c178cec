//! A caller's recent refusals, and the ban that enough of them earn.

use super::sliding::SlidingLog;
use super::{Amount, Rate};
use crate::time::{Moment, Span};

/// One caller's strikes, and the end of its ban.
#[derive(Clone, Debug, Default)]
pub struct BanState {
    pub strikes: SlidingLog,
    /// The caller is shut out before this moment.
    pub until: Moment,
}

impl BanState {
    pub fn strike(&mut self, after: Rate, duration: Span, now: Moment) {
        self.strikes.charge(after, Amount::ONE, now);
        if self.strikes.used() >= after.units {
            *self = Self { strikes: SlidingLog::default(), until: now + duration };
        }
    }
}
