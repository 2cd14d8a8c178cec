//! What happens to a counter when its terms change, or the clock is set back.
//!
//! A counter does not store its rule, but its state and its expiry together show the rate that it
//! was last used under. `store/redis/protocol/lua` does the same inside Redis.

use super::amount::Amount;
use super::bucket::Bucket;
use super::counter::Counter;
use super::rule::{Rate, Rule};
use super::sliding::{SlidingEntry, SlidingLog};
use crate::time::{Moment, Span};

impl Counter {
    /// The latest time that the state records: a lower bound for the counter's last charge.
    pub fn last_recorded(&self) -> Option<Moment> {
        match self {
            Self::Sliding(log) => log.ends().map(|(_, newest)| newest),
            Self::Ban(ban) => ban.strikes.ends().map(|(_, newest)| newest),
            Self::Fixed(window) => (!window.used.is_zero()).then_some(window.start),
            Self::Bucket(bucket) => (!bucket.spent.is_zero()).then_some(bucket.since),
            Self::InFlight(_) => None,
        }
    }

    /// `rule`, with its window or rate replaced by the one under which this counter `expires`.
    pub fn stored_rule(&self, rule: &Rule, expires: Moment) -> Rule {
        let is_same = self.expires(rule, expires) == expires;
        let Some(recorded) = self.last_recorded().filter(|_| !is_same) else { return *rule };
        let window = expires - recorded;
        match (self, *rule) {
            (Self::Sliding(_), Rule::Sliding(rate)) => Rule::Sliding(Rate { window, ..rate }),
            (Self::Fixed(_), Rule::FromFirst(rate)) => Rule::FromFirst(Rate { window, ..rate }),
            (Self::Ban(_), Rule::Ban { after, duration }) => {
                Rule::Ban { after: Rate { window, ..after }, duration }
            }
            // Only the end matters, and the first window from the epoch of this length ends there.
            (Self::Fixed(_), Rule::Fixed(rate)) => {
                Rule::Fixed(Rate { window: expires - Moment::EPOCH, ..rate })
            }
            (Self::Bucket(bucket), Rule::Bucket { capacity, .. }) => {
                let units = if expires == Moment::NEVER { Amount::ZERO } else { bucket.spent };
                Rule::Bucket { rate: Rate { units, window }, capacity }
            }
            _ => *rule,
        }
    }

    /// Moves a counter that `expires` under other terms onto `rule`, which has held since
    /// `changed_at`. The time until then is judged by the old terms. Call `advance` next.
    #[cold]
    pub fn change_terms(&mut self, rule: &Rule, expires: Moment, changed_at: Moment, now: Moment) {
        // If it was charged since the change, it is shared by callers on different terms.
        let is_shared = self.last_recorded().is_none_or(|recorded| recorded > changed_at);
        let at = if is_shared { now } else { changed_at.min(now) };
        if expires <= at {
            *self = Self::unused(rule, now);
        } else if !is_shared {
            match (self.stored_rule(rule, expires), &mut *self, *rule) {
                (Rule::Bucket { rate, .. }, Self::Bucket(bucket), _) => {
                    *bucket = Bucket { since: at, spent: bucket.used(rate, at) };
                }
                // A longer window starts with what the shorter one held.
                (_, Self::Fixed(window), Rule::Fixed(rate))
                    if rate.window > expires - window.start =>
                {
                    window.start = window.start.max(at.align_down(rate.window));
                }
                (old, ..) => self.advance(&old, at),
            }
        }
    }

    /// Moves all its times back, to keep them as far from a clock that was set back by `step`.
    pub fn shift_back(&mut self, step: Span) {
        let shifted = |log: &SlidingLog| {
            let mut moved = SlidingLog::default();
            log.entries()
                .for_each(|entry| moved.push(SlidingEntry { at: entry.at - step, ..*entry }));
            moved
        };
        match self {
            Self::Sliding(log) => *log = shifted(log),
            Self::Fixed(window) => window.start = window.start - step,
            Self::Bucket(bucket) => bucket.since = bucket.since - step,
            Self::Ban(ban) => (ban.strikes, ban.until) = (shifted(&ban.strikes), ban.until - step),
            Self::InFlight(_) => {}
        }
    }
}
