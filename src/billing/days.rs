//! A counter's count, split by day.
//!
//! Only past days are written down. The latest day has the rest of the count, so the days always
//! add up to it, and a charge on the same day as the last changes nothing here.

use crate::limit::Amount;
use crate::time::Day;

/// Only a lifetime quota has more. Its oldest day then stands for all before it too.
const MAX_DAYS: usize = 400;

/// How much of a count was spent on each day. The default day holds what format 1 counted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DailyUse {
    /// The day of the latest charge.
    pub latest: Day,
    /// Oldest first.
    past: Vec<(Day, Amount)>,
}

impl DailyUse {
    /// Call before the count goes from `used` to `new_used` for a request that was made on `day`.
    /// Returns whether anything changed.
    pub fn record(&mut self, day: Day, used: Amount, new_used: Amount) -> bool {
        if day == self.latest {
            return false;
        }
        if day > self.latest {
            (self.past, self.latest) = (self.split(used).collect(), day);
        } else {
            match self.past.binary_search_by_key(&day, |(day, _)| *day) {
                Ok(index) => {
                    self.past[index].1 = self.past[index].1 + (new_used - used) - (used - new_used)
                }
                Err(index) => self.past.insert(index, (day, new_used - used)),
            }
        }
        if self.past.len() > MAX_DAYS {
            let (_, oldest) = self.past.remove(0);
            self.past[0].1 += oldest;
        }
        true
    }

    pub fn reset(&mut self) {
        self.past.clear();
    }

    /// The days on which anything was spent, oldest first. They add up to `used`.
    pub fn split(&self, used: Amount) -> impl Iterator<Item = (Day, Amount)> {
        let mut left = used;
        let days = self.past.iter().copied().chain([(self.latest, Amount::MAX)]);
        days.filter_map(move |(day, amount)| {
            let share = amount.min(left);
            left -= share;
            (!share.is_zero()).then_some((day, share))
        })
    }

    /// The stored form of the past days: `DAY:MILLIONTHS`, with a space between them.
    pub fn encode_past(&self) -> String {
        let day = |(day, used): &(Day, Amount)| format!("{}:{}", day.0, used.millionths());
        self.past.iter().map(day).collect::<Vec<_>>().join(" ")
    }

    pub fn decode(latest: Day, past: &str) -> Option<Self> {
        let day = |text: &str| {
            let (day, used) = text.split_once(':')?;
            Some((Day(day.parse().ok()?), Amount::parse_millionths(used)?))
        };
        Some(Self { latest, past: past.split_ascii_whitespace().map(day).collect::<Option<_>>()? })
    }
}
