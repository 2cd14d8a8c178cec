//! One owner's use of one rate, concurrency limit or ban, whatever the algorithm.
//! A quota's arithmetic is in `quota`.

use super::ban::BanState;
use super::bucket::Bucket;
use super::fixed::FixedWindow;
use super::sliding::SlidingLog;
use super::{Amount, Rate, Retry, Rule};
use crate::time::{Moment, Span};

/// Nobody knows when a request in flight will end, so this is a suggestion.
const CONCURRENT_RETRY: Span = Span::SECOND;

/// Every method but `advance` expects that `advance` was called with the same rule and time.
/// They are inlined so that a decision finds out the algorithm once, and not in each of them.
#[derive(Clone, Debug)]
pub enum Counter {
    Sliding(SlidingLog),
    Fixed(FixedWindow),
    Bucket(Bucket),
    InFlight(Amount),
    Ban(Box<BanState>),
}

impl Counter {
    pub fn unused(rule: &Rule, now: Moment) -> Self {
        match *rule {
            Rule::Sliding(_) => Self::Sliding(SlidingLog::default()),
            Rule::Fixed(rate) => {
                Self::Fixed(FixedWindow { start: now.align_down(rate.window), used: Amount::ZERO })
            }
            Rule::FromFirst(_) => Self::Fixed(FixedWindow { start: now, used: Amount::ZERO }),
            Rule::Bucket { .. } => Self::Bucket(Bucket { since: now, spent: Amount::ZERO }),
            Rule::Concurrent { .. } | Rule::Quota { .. } => Self::InFlight(Amount::ZERO),
            Rule::Ban { .. } => Self::Ban(Box::default()),
        }
    }

    /// Gives back what time has released. A counter of another algorithm starts afresh.
    #[inline(always)]
    pub fn advance(&mut self, rule: &Rule, now: Moment) {
        match (&mut *self, *rule) {
            (Self::Sliding(log), Rule::Sliding(rate)) => log.advance(rate.window, now),
            (Self::Fixed(window), Rule::Fixed(rate)) => window.advance(rate.window, now),
            (Self::Fixed(window), Rule::FromFirst(rate)) => {
                window.advance_from_first(rate.window, now)
            }
            (Self::Bucket(bucket), Rule::Bucket { rate, .. }) => bucket.advance(rate, now),
            (Self::InFlight(_), Rule::Concurrent { .. }) => {}
            (Self::Ban(ban), Rule::Ban { after, .. }) => ban.strikes.advance(after.window, now),
            _ => *self = Self::unused(rule, now),
        }
    }

    #[inline(always)]
    pub fn used(&self, rule: &Rule, now: Moment) -> Amount {
        match self {
            Self::Sliding(log) => log.used(),
            Self::Fixed(window) => window.used,
            Self::Bucket(bucket) => bucket.used(rate_of(rule), now),
            Self::InFlight(amount) => *amount,
            Self::Ban(ban) if ban.until > now => rule.limit(),
            Self::Ban(ban) => ban.strikes.used(),
        }
    }

    /// A cost of zero fits any limit. Nothing fits a ban that is in force.
    #[inline(always)]
    pub fn fits(&self, rule: &Rule, cost: Amount, now: Moment) -> bool {
        match self {
            Self::Ban(ban) => ban.until <= now,
            _ => cost.is_zero() || cost <= rule.limit() - self.used(rule, now),
        }
    }

    /// Charges `cost` whether or not it fits. For a ban, that is one strike.
    ///
    /// A bucket is charged no further than empty: it has no window to forget a flood of counted
    /// refusals, which would otherwise lock the caller out for many times as long as it lasted.
    #[inline(always)]
    pub fn charge(&mut self, rule: &Rule, cost: Amount, now: Moment) {
        let cost = match self {
            Self::Bucket(_) => cost.min(rule.limit() - self.used(rule, now)),
            _ => cost,
        };
        self.add(rule, cost, now);
    }

    /// Adds a cost that turned out to be due, in full.
    #[inline(always)]
    pub fn add(&mut self, rule: &Rule, cost: Amount, now: Moment) {
        match (self, *rule) {
            (Self::Ban(ban), Rule::Ban { after, duration }) => ban.strike(after, duration, now),
            (Self::Ban(_), _) => {}
            _ if cost.is_zero() => {}
            (Self::Sliding(log), _) => log.charge(rate_of(rule), cost, now),
            (Self::Fixed(window), _) => window.used += cost,
            (Self::Bucket(bucket), _) => bucket.spent += cost,
            (Self::InFlight(amount), _) => *amount += cost,
        }
    }

    /// Takes back part of a charge, unless time has released it already.
    pub fn refund(&mut self, rule: &Rule, amount: Amount, charged_at: Moment, now: Moment) {
        match self {
            Self::Sliding(log) => {
                let window = rate_of(rule).window;
                if charged_at + window > now {
                    log.refund(window, amount, charged_at);
                }
            }
            Self::Fixed(window) => window.refund(amount, charged_at),
            Self::Bucket(bucket) => {
                // Of a charge so old that a whole bucket has come back since, nothing is left.
                let rate = rate_of(rule);
                let most = Bucket { since: charged_at, spent: rule.limit() }.used(rate, now);
                bucket.spent -= amount.min(most);
                bucket.advance(rate, now);
            }
            Self::InFlight(in_flight) => *in_flight -= amount,
            Self::Ban(_) => {}
        }
    }

    /// When units next become available: `now` for an unused sliding window or bucket.
    #[inline(always)]
    pub fn reset(&self, rule: &Rule, now: Moment) -> Moment {
        let rate = rate_of(rule);
        match self {
            Self::Sliding(log) => log.next_release(rate.window).unwrap_or(now),
            Self::Fixed(window) => window.end(rule),
            Self::Bucket(bucket) => {
                let whole_units_left = (rule.limit() - bucket.used(rate, now)).floor();
                let one_more = rule.limit() - Amount::units(whole_units_left + 1);
                bucket.falls_to(one_more, rate).max(now)
            }
            Self::InFlight(_) => now,
            Self::Ban(ban) => ban.until.max(now),
        }
    }

    #[inline(always)]
    pub fn retry(&self, rule: &Rule, cost: Amount, now: Moment) -> Retry {
        if self.fits(rule, cost, now) {
            return Retry::Now;
        }
        let (rate, room) = (rate_of(rule), rule.limit() - cost);
        match self {
            Self::Ban(ban) => Retry::At(ban.until),
            _ if cost > rule.limit() => Retry::Never,
            Self::Sliding(log) => log.falls_to(room, rate.window).map_or(Retry::Now, Retry::At),
            Self::Fixed(window) => Retry::At(window.end(rule)),
            Self::Bucket(_) if rate.units.is_zero() => Retry::Never,
            Self::Bucket(bucket) => Retry::At(bucket.falls_to(room, rate)),
            Self::InFlight(_) => Retry::At(now + CONCURRENT_RETRY),
        }
    }

    /// From when this counter is the same as an unused one, and can be dropped.
    #[inline(always)]
    pub fn expires(&self, rule: &Rule, now: Moment) -> Moment {
        let rate = rate_of(rule);
        match self {
            Self::Sliding(log) => log.empty_at(rate.window).unwrap_or(now),
            Self::Fixed(window) => window.end(rule),
            Self::Bucket(bucket) => bucket.falls_to(Amount::ZERO, rate),
            Self::InFlight(amount) if amount.is_zero() => now,
            Self::InFlight(_) => Moment::NEVER,
            Self::Ban(ban) => ban.strikes.empty_at(rate.window).unwrap_or(now).max(ban.until),
        }
    }
}

fn rate_of(rule: &Rule) -> Rate {
    match *rule {
        Rule::Sliding(rate)
        | Rule::Fixed(rate)
        | Rule::FromFirst(rate)
        | Rule::Bucket { rate, .. }
        | Rule::Ban { after: rate, .. } => rate,
        Rule::Quota { limit, .. } | Rule::Concurrent { limit } => {
            Rate { units: limit, window: Span::SECOND }
        }
    }
}
