//! An operator's credit or reset, and taking one back that could not be saved.

use super::quota::{Billing, QuotaCounter};
use super::shard::Shard;
use super::timed::TimedCounter;
use crate::limit::{Amount, Counter, Rule};
use crate::store::{Adjustment, Check};
use crate::time::Moment;

/// A counter as it was before an adjustment.
#[derive(Debug)]
pub enum Undo {
    Quota {
        /// The counter before the adjustment, but after a credit switched it to the credit's terms.
        before: QuotaCounter,
        /// Its bill before that switch.
        earlier: Option<Box<Billing>>,
        used_after: Amount,
    },
    Timed(Option<TimedCounter>),
}

impl Shard {
    pub fn adjust(&mut self, check: &Check<'_>, adjustment: Adjustment, now: Moment) -> Undo {
        let id = check.counter;
        match (check.rule, adjustment) {
            (Rule::Quota { .. }, Adjustment::Credit(_)) if check.ledger.is_none() => {
                Undo::Timed(None)
            }
            (Rule::Quota { limit, period }, _) => {
                self.change_quota(id, period, now, &mut |_| {}, |quota| {
                    let earlier = quota.billing.clone();
                    if let Adjustment::Credit(_) = adjustment {
                        quota.charge(check.ledger.as_ref(), (limit, period), Amount::ZERO, now);
                    }
                    let before = quota.clone();
                    match (adjustment, quota.billing.as_mut().map(|billing| billing.edit())) {
                        (Adjustment::Credit(credit), Some(bill)) => {
                            bill.ledger.add_credit(credit, quota.used)
                        }
                        (_, bill) => {
                            bill.into_iter().for_each(|bill| bill.reset());
                            quota.used = Amount::ZERO;
                        }
                    }
                    Undo::Quota { before, earlier, used_after: quota.used }
                })
            }
            (Rule::Concurrent { .. }, _) | (_, Adjustment::Credit(_)) => Undo::Timed(None),
            (ref rule, Adjustment::Reset) => {
                let before = self.timed(id).cloned();
                self.change_timed(id, rule, now, |timed| {
                    timed.counter = Counter::unused(rule, now)
                });
                Undo::Timed(before)
            }
        }
    }

    /// Takes back an adjustment that could not be saved. What a quota was charged since still counts.
    pub fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Quota { before, earlier, used_after } => {
                let Some(quota) = self.edit_quota(before.id) else { return };
                // The switch of terms is kept if units have since been charged on the new terms.
                let old = earlier.filter(|_| quota.used == used_after).or(before.billing);
                quota.used = before.used + quota.used - used_after;
                quota.billing =
                    old.map(|old| Billing::new(old.bill, old.opened)).or(quota.billing.take());
            }
            Undo::Timed(Some(before)) => {
                (self.windows_due, self.sweep_due) = (Moment::EPOCH, Moment::EPOCH);
                match self.timed(before.id) {
                    Some(timed) => *timed = before,
                    None => self.insert_timed(before),
                }
            }
            Undo::Timed(None) => {}
        }
    }
}
