//! A quota's counter: a sum for one period.

use crate::limit::{Amount, Retry};
use crate::store::{Bill, CounterId, CounterState, Ledger};
use crate::time::{Moment, Period, Span};

/// A request admitted in a period's last moment may be settled well after it.
pub const SETTLING_GRACE: Span = Span::DAY;
/// A request learns its period before it takes a lock. If the counter could go in between, the
/// request would find the old period unspent.
const DECIDING_GRACE: Span = Span::seconds(5);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QuotaCounter {
    pub id: CounterId,
    pub used: Amount,
    pub period_end: Moment,
    /// Rises with every change, so that of two copies the later one is known.
    pub version: u64,
    pub billing: Option<Box<Billing>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Billing {
    pub bill: Bill,
    /// A bit for each of the journal's lanes that has recorded the bill as it now stands.
    pub journaled: u64,
}

impl Billing {
    pub fn new(bill: Bill) -> Box<Self> {
        Box::new(Self { bill, journaled: 0 })
    }

    pub fn set_credit(&mut self, credit: Amount) {
        (self.bill.credit, self.journaled) = (credit, 0);
    }
}

impl QuotaCounter {
    pub fn unused(id: CounterId, period: Period) -> Self {
        Self { id, used: Amount::ZERO, period_end: period.end, version: 0, billing: None }
    }

    pub fn bill(&self) -> Option<&Bill> {
        self.billing.as_ref().map(|billing| &billing.bill)
    }

    fn allowed(&self, limit: Amount) -> Amount {
        self.bill().map_or(limit, |bill| limit + bill.credit)
    }

    pub fn fits(&self, limit: Amount, cost: Amount) -> bool {
        cost <= self.allowed(limit) - self.used
    }

    /// Records the terms that the quota is now on.
    pub fn bill_to(&mut self, ledger: Ledger<'_>, limit: Amount, period: Period) -> &mut Billing {
        let new = || Billing::new(Bill::new(ledger, limit, period));
        let billing = self.billing.get_or_insert_with(new);
        let bill = &mut billing.bill;
        if (bill.quota, bill.price, bill.period) != (limit, ledger.price, period) {
            (bill.quota, bill.price, bill.period) = (limit, ledger.price, period);
            billing.journaled = 0;
        }
        billing
    }

    /// The standing as a request that costs `cost` would find it.
    pub fn state(&self, limit: Amount, period: Period, cost: Amount) -> CounterState {
        let fits = self.fits(limit, cost);
        let retry = match (fits, cost <= limit) {
            (true, _) => Retry::Now,
            (false, true) => Retry::At(period.end),
            (false, false) => Retry::Never,
        };
        let allowed = self.allowed(limit);
        CounterState { fits, used: self.used, allowed, reset: period.end, retry, receipt: None }
    }

    /// When the counter may leave memory, given how long billed ones are kept there.
    pub fn expires(&self, keep_billed: Span) -> Moment {
        match self.billing {
            Some(_) => self.period_end + keep_billed.max(SETTLING_GRACE),
            None => self.period_end + DECIDING_GRACE,
        }
    }
}
