//! Reads usage a page at a time, so that a report's memory does not grow with its bills.

use super::contract::{USAGE_RETENTION, Unavailable, UsageKey};
use super::facade::Store;
use crate::billing::{Usage, UsageQuery};
use crate::time::Moment;

/// A page ends with the account that takes it to this many counters.
const PAGE_COUNTERS: usize = 1000;

/// The answer to a [`UsageQuery`]. It holds only the name and id of each counter not yet read.
#[derive(Debug)]
pub struct UsagePages {
    query: UsageQuery,
    /// In reverse order.
    unread: Vec<UsageKey>,
}

impl UsagePages {
    /// The next accounts by name, each with all its counters. A page is never empty.
    pub async fn next(&mut self, store: &Store) -> Result<Option<Vec<Usage>>, Unavailable> {
        while !self.unread.is_empty() {
            let last = &self.unread[self.unread.len().saturating_sub(PAGE_COUNTERS)].account;
            let start = self.unread.partition_point(|key| key.account > *last);
            let counters: Vec<_> = self.unread[start..].iter().map(|key| key.counter).collect();
            let (mut page, now) = (store.read_usage(&counters).await?, store.now());
            self.unread.truncate(start);
            prepare_for_report(&mut page, &self.query, now);
            if !page.is_empty() {
                return Ok(Some(page));
            }
        }
        Ok(None)
    }
}

/// Keeps the bills that are on record and selected, names their periods, and sorts them by account.
pub(super) fn prepare_for_report(page: &mut Vec<Usage>, query: &UsageQuery, now: Moment) {
    page.retain(|Usage { bill, .. }| {
        bill.period.end + USAGE_RETENTION > now && query.selects(bill)
    });
    for Usage { bill, .. } in page.iter_mut() {
        bill.offsets = Some(bill.billing_period(&query.zone).offsets);
    }
    page.sort_by(|Usage { bill: one, .. }, Usage { bill: other, .. }| {
        (&one.account, &one.limit, one.period, &one.key).cmp(&(
            &other.account,
            &other.limit,
            other.period,
            &other.key,
        ))
    });
}

impl Store {
    /// Finds the counters that `query` selects. This can be slow: do not call it from a thread
    /// that serves callers.
    pub async fn usage_pages(&self, query: UsageQuery) -> Result<UsagePages, Unavailable> {
        let mut unread = self.find_usage(&query).await?;
        unread.sort_unstable_by(|one, other| other.cmp(one));
        unread.dedup();
        Ok(UsagePages { query, unread })
    }

    /// All the pages at once.
    pub async fn usage(&self, query: &UsageQuery) -> Result<Vec<Usage>, Unavailable> {
        let (mut pages, mut usage) = (self.usage_pages(query.clone()).await?, Vec::new());
        while let Some(page) = pages.next(self).await? {
            usage.extend(page);
        }
        Ok(usage)
    }
}
