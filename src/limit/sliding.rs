//! The sliding window: a log of when each unit was spent.

use std::collections::VecDeque;

use super::{Amount, Rate};
use crate::time::{Moment, Span};

/// A window is cut into this many slots. Where a log could outgrow that, charges in one slot share
/// an entry that is dated by the last of them. So a unit may come back one slot late, never early,
/// and a log holds about twice this many entries at the very most.
const SLOTS: u64 = 256;

/// An amount that was spent at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlidingEntry {
    pub at: Moment,
    pub amount: Amount,
}

/// Entries from oldest to newest. Each counts from `at` until just before `at + window`.
#[derive(Clone, Debug)]
pub enum SlidingLog {
    /// Most callers are seen once, and need no allocation. An amount of zero is an empty log.
    One(SlidingEntry),
    Many(Box<LogEntries>),
}

#[derive(Clone, Debug, Default)]
pub struct LogEntries {
    list: VecDeque<SlidingEntry>,
    /// Wider than an amount, so that it stays the exact sum of the list.
    millionths: u128,
}

impl Default for SlidingLog {
    fn default() -> Self {
        Self::One(SlidingEntry::default())
    }
}

impl SlidingLog {
    pub fn used(&self) -> Amount {
        match self {
            Self::One(entry) => entry.amount,
            Self::Many(entries) => clamp(entries.millionths),
        }
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = &SlidingEntry> {
        let (front, back): (&[SlidingEntry], &[SlidingEntry]) = match self {
            Self::One(entry) if entry.amount.is_zero() => (&[], &[]),
            Self::One(entry) => (std::slice::from_ref(entry), &[]),
            Self::Many(entries) => entries.list.as_slices(),
        };
        front.iter().chain(back)
    }

    /// The times of the oldest and the newest entry.
    #[inline]
    pub fn ends(&self) -> Option<(Moment, Moment)> {
        match self {
            Self::One(entry) => (!entry.amount.is_zero()).then_some((entry.at, entry.at)),
            Self::Many(entries) => Some((entries.list.front()?.at, entries.list.back()?.at)),
        }
    }

    /// Forgets the entries that have left the window.
    pub fn advance(&mut self, window: Span, now: Moment) {
        let left = |entry: &mut SlidingEntry| entry.at + window <= now;
        match self {
            Self::One(entry) => {
                if left(entry) {
                    entry.amount = Amount::ZERO;
                }
            }
            Self::Many(entries) => {
                while let Some(entry) = entries.list.pop_front_if(left) {
                    entries.millionths -= u128::from(entry.amount.millionths());
                }
            }
        }
    }

    pub fn charge(&mut self, rate: Rate, amount: Amount, now: Moment) {
        let (newest, length) = match self {
            Self::One(entry) => (Some(entry).filter(|entry| !entry.amount.is_zero()), 1),
            Self::Many(entries) => {
                let length = entries.list.len() as u64;
                (entries.list.back_mut(), length)
            }
        };
        let Some(newest) = newest else {
            return self.push(SlidingEntry { at: now, amount });
        };
        // A clock that stepped back must not put the log out of order.
        let at = now.max(newest.at);
        let coarse = rate.units > Amount::units(SLOTS) || length >= SLOTS;
        if at == newest.at || (coarse && same_slot(at, newest.at, rate.window)) {
            let added = (newest.amount + amount) - newest.amount;
            *newest = SlidingEntry { at, amount: newest.amount + added };
            if let Self::Many(entries) = self {
                entries.millionths += u128::from(added.millionths());
            }
        } else {
            self.push(SlidingEntry { at, amount });
        }
    }

    /// Appends an entry that is no older than the newest.
    pub fn push(&mut self, entry: SlidingEntry) {
        match self {
            Self::One(only) if only.amount.is_zero() => *only = entry,
            Self::One(only) => {
                let first = *only;
                *self = Self::Many(Box::default());
                self.push(first);
                self.push(entry);
            }
            Self::Many(entries) => {
                entries.millionths += u128::from(entry.amount.millionths());
                entries.list.push_back(entry);
            }
        }
    }

    /// Takes back `amount` of a charge made at `charged_at`, if the log still holds that charge.
    pub fn refund(&mut self, window: Span, amount: Amount, charged_at: Moment) {
        let holds = |entry: &SlidingEntry| {
            entry.at >= charged_at && same_slot(entry.at, charged_at, window)
        };
        match self {
            Self::One(entry) => {
                if holds(entry) {
                    entry.amount -= amount;
                }
            }
            Self::Many(entries) => {
                let index = entries.list.partition_point(|entry| entry.at < charged_at);
                let Some(entry) = entries.list.get_mut(index).filter(|entry| holds(entry)) else {
                    return;
                };
                let taken = amount.min(entry.amount);
                entry.amount -= taken;
                entries.millionths -= u128::from(taken.millionths());
                if entry.amount.is_zero() {
                    entries.list.remove(index);
                }
            }
        }
    }

    /// When the oldest entry leaves.
    pub fn next_release(&self, window: Span) -> Option<Moment> {
        self.ends().map(|(oldest, _)| oldest + window)
    }

    /// When the newest entry leaves.
    pub fn empty_at(&self, window: Span) -> Option<Moment> {
        self.ends().map(|(_, newest)| newest + window)
    }

    /// When no more than `level` is left in the window, or `None` if that is so already.
    pub fn falls_to(&self, level: Amount, window: Span) -> Option<Moment> {
        let mut held = match self {
            Self::One(entry) => u128::from(entry.amount.millionths()),
            Self::Many(entries) => entries.millionths,
        };
        let mut moment = None;
        for entry in self.entries() {
            if held <= u128::from(level.millionths()) {
                break;
            }
            held -= u128::from(entry.amount.millionths());
            moment = Some(entry.at + window);
        }
        moment
    }
}

fn same_slot(a: Moment, b: Moment, window: Span) -> bool {
    let slot = Span::from_micros(window.micros() / SLOTS as i64);
    a.min(b) >= a.max(b).align_down(slot)
}

fn clamp(millionths: u128) -> Amount {
    u64::try_from(millionths).map_or(Amount::MAX, Amount::from_millionths)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_well_used_large_limit_keeps_a_short_log() {
        let rate = Rate { units: Amount::units(1_000_000), window: Span::MINUTE };
        let mut log = SlidingLog::default();
        for step in 0..1_000_000 {
            let now = Moment::from_micros(step * 100);
            log.advance(rate.window, now);
            log.charge(rate, Amount::ONE, now);
        }
        assert!(log.entries().count() <= 258);
        assert!(log.used() >= Amount::units(600_000));
    }

    #[test]
    fn counting_refusals_cannot_grow_a_small_limits_log_without_bound() {
        let rate = Rate { units: Amount::units(5), window: Span::MINUTE };
        let mut log = SlidingLog::default();
        for step in 0..200_000 {
            let now = Moment::from_micros(step * 1000);
            log.advance(rate.window, now);
            log.charge(rate, Amount::ONE, now);
            assert!(step % 1000 != 0 || log.entries().count() <= 514);
        }
    }
}
