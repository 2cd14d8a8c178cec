//! A limit worked out by brute force: it remembers every charge, and adds them up each time.

use std::ops::RangeInclusive;

use super::*;

/// Fixed windows and quota periods alike start at multiples of this length.
pub const WINDOW: Span = Span::seconds(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Sliding,
    Fixed,
    Bucket { units_per_window: u64 },
    Quota,
    Concurrent,
}

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub kind: Kind,
    pub units: u64,
    pub mode: Mode,
    pub count_refused: bool,
    /// This many refusals in a window shut the caller out for two.
    pub ban_after: Option<u64>,
}

#[derive(Debug)]
pub struct Model {
    pub limit: Limit,
    number: u16,
    charges: Vec<(Moment, Amount)>,
    strikes: Vec<Moment>,
    banned_until: Moment,
}

impl Model {
    pub fn new(number: u16, limit: Limit) -> Self {
        Self { limit, number, charges: Vec::new(), strikes: Vec::new(), banned_until: START }
    }

    pub fn check(&self, cost: Amount, now: Moment) -> Check<'static> {
        let Limit { kind, units, mode, count_refused, .. } = self.limit;
        let (limit, start) = (Amount::units(units), now.align_down(WINDOW));
        let rule = match kind {
            Kind::Sliding => Rule::Sliding(rate(units, WINDOW)),
            Kind::Fixed => Rule::Fixed(rate(units, WINDOW)),
            Kind::Bucket { units_per_window } => {
                Rule::Bucket { rate: rate(units_per_window, WINDOW), capacity: limit }
            }
            Kind::Quota => Rule::Quota { limit, period: Period { start, end: start + WINDOW } },
            Kind::Concurrent => Rule::Concurrent { limit },
        };
        let name = if kind == Kind::Quota { start.micros() as u64 } else { 1 };
        let plain = check(id(self.number, name), rule);
        Check { cost, mode, count_refused, group: self.number, ..plain }
    }

    pub fn ban_check(&self) -> Option<Check<'static>> {
        let ban =
            Rule::Ban { after: rate(self.limit.ban_after?, WINDOW), duration: WINDOW.times(2) };
        Some(Check { group: self.number, ..check(id(self.number, 2), ban) })
    }

    fn sum_from(&self, first: Moment) -> Amount {
        let charges = self.charges.iter().filter(|(at, _)| *at >= first);
        charges.fold(Amount::ZERO, |sum, (_, amount)| sum + *amount)
    }

    /// The least and the most that a counter may say is used.
    pub fn used(&self, now: Moment) -> RangeInclusive<Amount> {
        let exactly = |used| used..=used;
        match self.limit.kind {
            Kind::Sliding => {
                let first = now - WINDOW + Span::from_micros(1);
                let coarse = self.limit.units > 256 || self.charges.len() > 256;
                let allowance = Span::from_micros(if coarse { WINDOW.micros() / 256 } else { 0 });
                self.sum_from(first)..=self.sum_from(first - allowance)
            }
            Kind::Fixed | Kind::Quota => exactly(self.sum_from(now.align_down(WINDOW))),
            Kind::Concurrent => exactly(self.sum_from(START)),
            Kind::Bucket { units_per_window } => exactly(self.level(units_per_window, now)),
        }
    }

    /// The most by which the charges of any stretch up to now exceed its refill.
    fn level(&self, units_per_window: u64, now: Moment) -> Amount {
        let (mut charged, mut level) = (Amount::ZERO, Amount::ZERO);
        for &(at, amount) in self.charges.iter().rev() {
            let refill = Amount::units(units_per_window).millionths() * (now - at).micros() as u64;
            charged += amount;
            level = level.max(charged - Amount::from_millionths(refill / WINDOW.micros() as u64));
        }
        level
    }

    /// Gives the number that [`Model::refund`] knows the charge by.
    pub fn charge(&mut self, cost: Amount, now: Moment) -> usize {
        let cost = match self.limit.kind {
            Kind::Bucket { .. } => {
                cost.min(Amount::units(self.limit.units) - *self.used(now).end())
            }
            _ => cost,
        };
        self.charges.push((now, cost));
        self.charges.len() - 1
    }

    pub fn refund(&mut self, charge: usize, now: Moment) {
        let (at, amount) = &mut self.charges[charge];
        // A charge that has left its window has nothing to give back, late slot or not.
        if self.limit.kind == Kind::Concurrent || *at + WINDOW > now {
            *amount = Amount::ZERO;
        }
    }

    pub fn is_banned(&self, now: Moment) -> bool {
        self.banned_until > now
    }

    pub fn strike(&mut self, now: Moment) {
        self.strikes.push(now);
        let recent = self.strikes.iter().filter(|at| **at + WINDOW > now).count() as u64;
        if self.limit.ban_after.is_some_and(|after| recent >= after) {
            self.strikes.clear();
            self.banned_until = now + WINDOW.times(2);
        }
    }
}
