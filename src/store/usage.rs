//! The record of what each account used.

use std::sync::Arc;

use super::Ledger;
use crate::billing::Price;
use crate::limit::Amount;
use crate::time::{Period, Span};

/// How long after its period ends a record is kept: 13 months at their longest.
pub const USAGE_RETENTION: Span = Span::DAY.times(397);

/// One billed quota counter in one period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Usage {
    pub bill: Bill,
    pub used: Amount,
}

/// Whom a quota counter is billed to, and on the terms of its latest charge.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bill {
    pub account: Arc<str>,
    pub key: Option<Arc<str>>,
    pub limit: Arc<str>,
    pub period: Period,
    /// [`Amount::MAX`] for an unlimited quota.
    pub quota: Amount,
    pub credit: Amount,
    pub price: Option<Price>,
}

impl Bill {
    pub fn new(ledger: Ledger<'_>, quota: Amount, period: Period) -> Self {
        Self {
            account: ledger.account.clone(),
            key: ledger.key.cloned(),
            limit: ledger.limit.clone(),
            period,
            quota,
            credit: Amount::ZERO,
            price: ledger.price,
        }
    }
}
