//! Keeps the summary of the current bills, so that many accounts are not scanned at each call.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::error::ApiError;
use super::respond::off_thread;
use crate::control::Node;
use crate::store::BillSummary;

/// How many of the fullest quotas a summary holds.
const CANDIDATES: usize = 50;
/// A summary of more bills than these is reused, and renewed in the background.
const MAX_FETCHED_FOR_EACH_CALL: usize = 250;
const MAX_SCANNED_FOR_EACH_CALL: usize = 10_000;
/// A scan of up to this many bills in Redis takes under 0.1 s, so a call can wait for it.
const MAX_FETCHED_WHILE_WAITING: usize = 2_500;
/// A summary is reused for this many times as long as it took, which bounds its share of the store's time.
const REUSE_FACTOR: u32 = 20;
const MIN_REUSE: Duration = Duration::from_secs(10);
/// The same while nobody asks for it. Every node of a fleet does these scans, so they are rare.
const IDLE_REUSE_FACTOR: u32 = 1000;
const MIN_IDLE_REUSE: Duration = Duration::from_secs(600);
/// A call waits for a quick scan once the last result is this overdue.
const MAX_OVERDUE: Duration = Duration::from_secs(60);

/// The source of a [`BillSummary`] for `/nearest-quota` and `/owed`.
pub struct SummaryCache {
    pub node: Arc<Node>,
    /// The last summary if it was costly, and when to renew it.
    cached: Mutex<Option<(Arc<BillSummary>, Instant)>>,
    scanning: tokio::sync::Mutex<()>,
}

impl SummaryCache {
    pub fn new(node: Arc<Node>) -> Arc<Self> {
        Arc::new(Self { node, cached: Mutex::default(), scanning: tokio::sync::Mutex::default() })
    }

    /// Keeps a summary ready for as long as a call could not wait for the scan. Never returns.
    pub async fn keep_ready(self: Arc<Self>) {
        loop {
            let started = Instant::now();
            let pause = match self.scan_if_slow().await {
                Ok(()) => (started.elapsed() * IDLE_REUSE_FACTOR).max(MIN_IDLE_REUSE),
                Err(_) => (started.elapsed() * REUSE_FACTOR).max(MIN_REUSE),
            };
            tokio::time::sleep(pause).await;
        }
    }

    async fn scan_if_slow(self: &Arc<Self>) -> Result<(), ApiError> {
        if self.node.store().estimate_remote_bills().await? > MAX_FETCHED_WHILE_WAITING {
            self.clone().scan().await?;
        }
        Ok(())
    }

    pub async fn get(self: &Arc<Self>) -> Result<Arc<BillSummary>, ApiError> {
        let (cached, now) = (self.cached.lock().clone(), Instant::now());
        let usable = cached.filter(|(summary, due)| is_slow(summary) || now < *due + MAX_OVERDUE);
        let Some((summary, renew_at)) = usable else { return self.clone().scan().await };
        if now >= renew_at && self.scanning.try_lock().is_ok() {
            tokio::spawn(self.clone().scan());
        }
        Ok(summary)
    }

    /// Runs on a thread of its own, so it is finished and cached even if the client gives up.
    async fn scan(self: Arc<Self>) -> Result<Arc<BillSummary>, ApiError> {
        off_thread(move || Handle::current().block_on(self.scan_unless_cached())).await?
    }

    async fn scan_unless_cached(&self) -> Result<Arc<BillSummary>, ApiError> {
        let (_one_at_a_time, started) = (self.scanning.lock().await, Instant::now());
        if let Some((summary, _)) = self.cached.lock().as_ref().filter(|(_, at)| started < *at) {
            return Ok(summary.clone());
        }
        let summary = Arc::new(self.node.store().summarize_bills(CANDIDATES).await?);
        let renew_at = Instant::now() + (started.elapsed() * REUSE_FACTOR).max(MIN_REUSE);
        let most =
            if summary.is_remote { MAX_FETCHED_FOR_EACH_CALL } else { MAX_SCANNED_FOR_EACH_CALL };
        *self.cached.lock() = (summary.bills > most).then(|| (summary.clone(), renew_at));
        Ok(summary)
    }
}

fn is_slow(summary: &BillSummary) -> bool {
    summary.is_remote && summary.bills > MAX_FETCHED_WHILE_WAITING
}
