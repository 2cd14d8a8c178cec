//! What is on record for one billed counter, and what a request adds to it.

use std::sync::Arc;

use jiff::tz::TimeZone;

use super::days::DailyUse;
use super::ledger::{Ledger, LedgerPosition};
use super::period::{BillingPeriod, UtcOffsets};
use super::tariff::Tariff;
use super::terms::{BillingTerms, PlanName};
use crate::limit::Amount;
use crate::time::{Day, Period};

/// The names and prices that a request's use of a quota is recorded under.
#[derive(Clone, Copy, Debug)]
pub struct LedgerEntry<'a> {
    pub account: &'a Arc<str>,
    /// The key's id, for a quota per key.
    pub key: Option<&'a Arc<str>>,
    pub limit: &'a Arc<str>,
    pub tariff: Option<Tariff>,
    /// `None` without a tariff.
    pub plan: Option<PlanName>,
    /// The request's date in `zone`.
    pub day: Day,
    pub zone: &'a TimeZone,
}

impl LedgerEntry<'_> {
    #[inline]
    pub fn charge(&self, quota: Amount) -> DatedTerms {
        DatedTerms {
            terms: BillingTerms { quota, tariff: self.tariff, plan: self.plan },
            day: self.day,
        }
    }
}

/// The terms and the date of one request, which its settlement keeps however late it comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DatedTerms {
    pub terms: BillingTerms,
    pub day: Day,
}

/// Whom one quota counter is billed to in one period, and what its count is made of.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C)] // What each charge reads comes first, to share cache lines.
pub struct Bill {
    pub period: Period,
    pub ledger: Ledger,
    pub days: DailyUse,
    /// `None` if only format 1 has written this bill.
    pub offsets: Option<UtcOffsets>,
    pub account: Arc<str>,
    pub key: Option<Arc<str>>,
    pub limit: Arc<str>,
}

impl Bill {
    /// The bill of an unused counter, ready for a charge under `entry`.
    pub fn new(entry: &LedgerEntry<'_>, quota: Amount, period: Period) -> Self {
        let mut days = DailyUse::default();
        days.latest = entry.day;
        Self {
            account: entry.account.clone(),
            key: entry.key.cloned(),
            limit: entry.limit.clone(),
            period,
            offsets: Some(UtcOffsets::of(period, entry.zone)),
            ledger: Ledger::new(entry.charge(quota).terms),
            days,
        }
    }

    /// The terms and the date of the latest charge.
    #[inline]
    pub fn latest_charge(&self) -> DatedTerms {
        DatedTerms { terms: self.ledger.terms, day: self.days.latest }
    }

    /// Call before adding `cost` to the count, `used`. Returns whether the bill changed.
    #[inline]
    pub fn charge(
        &mut self,
        entry: &LedgerEntry<'_>,
        (quota, period): (Amount, Period),
        used: Amount,
        cost: Amount,
    ) -> bool {
        let charge = entry.charge(quota);
        let changes = charge != self.latest_charge() || period != self.period;
        if changes {
            self.change(
                charge,
                BillingPeriod { period, offsets: UtcOffsets::of(period, entry.zone) },
                used,
                cost,
            );
        }
        changes
    }

    #[cold]
    fn change(&mut self, charge: DatedTerms, period: BillingPeriod, used: Amount, cost: Amount) {
        // Format 1 kept no plan, so learning it is no change of terms.
        if self.offsets.is_none()
            && self.ledger.terms == (BillingTerms { plan: None, ..charge.terms })
        {
            self.ledger.terms = charge.terms;
        }
        if charge.terms != self.ledger.terms {
            self.ledger.switch(charge.terms, used);
        }
        self.days.record(charge.day, used, used + cost);
        (self.period, self.offsets) = (period.period, Some(period.offsets));
    }

    /// Call before an earlier charge's correction takes the count from `used` to `new_used`.
    /// Returns whether the bill changed.
    pub fn settle(
        &mut self,
        charge: DatedTerms,
        position: LedgerPosition,
        used: Amount,
        new_used: Amount,
    ) -> bool {
        let repriced = self.ledger.settle(charge.terms, position, used, new_used);
        self.days.record(charge.day, used, new_used) || repriced
    }

    /// Call when the count is set to zero.
    pub fn reset(&mut self) {
        self.ledger.reset();
        self.days.reset();
    }

    /// `zone` is used only for a bill from format 1.
    pub fn billing_period(&self, zone: &TimeZone) -> BillingPeriod {
        let offsets = self.offsets.unwrap_or_else(|| UtcOffsets::infer(self.period, zone));
        BillingPeriod { period: self.period, offsets }
    }
}

/// One billed quota counter in one period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Usage {
    pub bill: Bill,
    pub used: Amount,
}

impl Usage {
    /// The quota of the latest charge, with credit. `None` if it is unlimited.
    pub fn allowed(&self) -> Option<Amount> {
        let ledger = &self.bill.ledger;
        (ledger.terms.quota != Amount::MAX).then(|| ledger.allowed(ledger.terms.quota))
    }
}
