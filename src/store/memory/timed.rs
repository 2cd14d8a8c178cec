//! A counter that time releases.

use crate::limit::{Counter, Rule};
use crate::store::CounterId;
use crate::store::contract::TermsChange;
use crate::time::{Moment, Span};

/// Any counter but a quota: a rate, a concurrency limit or a ban.
#[derive(Clone, Debug)]
pub struct TimedCounter {
    pub id: CounterId,
    pub expires: Moment,
    pub counter: Counter,
}

impl TimedCounter {
    /// Brings the counter to `now` under `rule`. Returns whether that gave it another expiry.
    #[inline(always)]
    pub fn advance(&mut self, rule: &Rule, changed_at: Moment, now: Moment) -> bool {
        let has_other_terms = self.counter.expires(rule, self.expires) != self.expires;
        if has_other_terms {
            self.counter.change_terms(rule, self.expires, changed_at, now);
        } else if self.expires <= now {
            // Whether or not it has been swept yet, an expired counter is an unused one.
            self.counter = Counter::unused(rule, now);
        }
        self.counter.advance(rule, now);
        if has_other_terms {
            let is_used = !self.counter.used(rule, now).is_zero();
            self.expires = if is_used { self.counter.expires(rule, now) } else { now };
        }
        has_other_terms
    }

    /// When it may be dropped. One that was in use at a change may be wanted under a longer window.
    pub fn needed_until(&self, change: TermsChange) -> Moment {
        let is_untouched = || self.counter.last_recorded().is_some_and(|at| at <= change.at);
        let may_lengthen = self.expires > change.at && is_untouched();
        self.expires.max(if may_lengthen {
            change.at + change.longest_window
        } else {
            Moment::EPOCH
        })
    }

    pub fn shift_back(&mut self, step: Span) {
        self.counter.shift_back(step);
        if self.expires != Moment::NEVER {
            self.expires = self.expires - step;
        }
    }
}
