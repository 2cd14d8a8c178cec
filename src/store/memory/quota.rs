//! A quota's counter: a sum for one period.

use crate::limit::{Amount, Moment, Period, Retry, Span};
use crate::store::{Bill, CounterId, Ledger, Reading};

/// A request admitted in a period's last moment may be settled well after it.
const SETTLING_GRACE: Span = Span::DAY;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QuotaCounter {
    pub id: CounterId,
    pub used: Amount,
    pub period_end: Moment,
    /// Rises with every change, so that of two copies the later one is known.
    pub version: u64,
    pub bill: Option<Box<Bill>>,
}

impl QuotaCounter {
    pub fn unused(id: CounterId, period: Period) -> Self {
        Self { id, used: Amount::ZERO, period_end: period.end, version: 0, bill: None }
    }

    fn allowed(&self, limit: Amount) -> Amount {
        self.bill.as_ref().map_or(limit, |bill| limit + bill.credit)
    }

    pub fn fits(&self, limit: Amount, cost: Amount) -> bool {
        cost <= self.allowed(limit) - self.used
    }

    /// Records the terms that the quota is now on.
    pub fn bill_to(&mut self, ledger: Ledger<'_>, limit: Amount, period: Period) -> &mut Bill {
        let bill = self.bill.get_or_insert_with(|| Box::new(Bill::new(ledger, limit, period)));
        bill.quota = limit;
        bill.price = ledger.price;
        bill.period = period;
        bill
    }

    /// The standing as a request that costs `cost` would find it.
    pub fn reading(&self, limit: Amount, period: Period, cost: Amount) -> Reading {
        let fits = self.fits(limit, cost);
        let retry = match (fits, cost <= limit) {
            (true, _) => Retry::Now,
            (false, true) => Retry::At(period.end),
            (false, false) => Retry::Never,
        };
        let allowed = self.allowed(limit);
        Reading { fits, used: self.used, allowed, reset: period.end, retry, receipt: None }
    }

    /// When the counter may leave memory, given how long billed ones are kept there.
    pub fn expires(&self, keep_billed: Span) -> Moment {
        match self.bill {
            Some(_) => self.period_end + keep_billed.max(SETTLING_GRACE),
            None => self.period_end,
        }
    }
}
