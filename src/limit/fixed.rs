//! The fixed window: one total that starts again when the clock enters the next window.

use super::Amount;
use crate::time::{Moment, Span};

/// What was spent in the fixed window that began at `start`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Window {
    pub start: Moment,
    pub used: Amount,
}

impl Window {
    pub fn advance(&mut self, length: Span, now: Moment) {
        let start = now.align_down(length);
        if start > self.start {
            *self = Self { start, used: Amount::ZERO };
        }
    }

    pub fn refund(&mut self, amount: Amount, charged_at: Moment) {
        if charged_at >= self.start {
            self.used -= amount;
        }
    }

    pub fn end(&self, length: Span) -> Moment {
        self.start.align_down(length) + length
    }
}
