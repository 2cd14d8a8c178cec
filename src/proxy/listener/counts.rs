//! Counts open connections, in all and by address.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge};
use rustix::process::{Resource, getrlimit};

use crate::auth::counted_address;
use crate::events::Metrics;

/// File descriptors left for the store, the logs and the admin listener.
const RESERVED_DESCRIPTORS: usize = 48;
/// This many rejected connections at a time get a response. Any more are closed without one.
const MAX_REJECTIONS: usize = 16;
/// A worker whose last heartbeat is this much older than another's is stuck, as in a write to a
/// stalled disk.
const STUCK_AFTER_MILLIS: u64 = 1000;

/// The open connections of all workers.
pub struct ConnectionCounts {
    by_worker: Box<[AtomicUsize]>,
    /// In milliseconds since `started`.
    heartbeats: Box<[AtomicU64]>,
    started: Instant,
    by_address: Mutex<HashMap<Ipv6Addr, usize>>,
    /// Counted separately, so that rejected connections do not use up `max_connections`.
    rejections: AtomicUsize,
    /// Leaves a quarter of the descriptors for connections to the origin.
    max_by_descriptors: usize,
    open_metric: IntGauge,
    refused_metric: IntCounterVec,
}

impl ConnectionCounts {
    pub fn new(workers: usize, metrics: &Metrics) -> Self {
        let files = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |files| files as usize);
        Self {
            by_worker: (0..workers).map(|_| AtomicUsize::new(0)).collect(),
            heartbeats: (0..workers).map(|_| AtomicU64::new(0)).collect(),
            started: Instant::now(),
            by_address: Mutex::default(),
            rejections: AtomicUsize::new(0),
            max_by_descriptors: (files.saturating_sub(RESERVED_DESCRIPTORS) / 4 * 3).max(files / 8),
            open_metric: metrics.connections.clone(),
            refused_metric: metrics.connections_refused.clone(),
        }
    }

    pub fn workers(&self) -> usize {
        self.by_worker.len()
    }

    pub fn of_worker(&self, worker: usize) -> usize {
        self.by_worker[worker].load(Relaxed)
    }

    /// Each worker calls this a few times a second.
    pub fn heartbeat(&self, worker: usize) {
        self.heartbeats[worker].store(self.started.elapsed().as_millis() as u64, Relaxed);
    }

    /// Whether `worker` has fallen behind `observer`, which is running.
    pub fn is_stuck(&self, worker: usize, observer: usize) -> bool {
        self.heartbeats[worker].load(Relaxed) + STUCK_AFTER_MILLIS
            < self.heartbeats[observer].load(Relaxed)
    }

    /// The worker that has fewest connections, of those that `observer` does not find stuck.
    pub fn least_loaded(&self, observer: usize) -> usize {
        let running = (0..self.workers()).filter(|&worker| !self.is_stuck(worker, observer));
        running.min_by_key(|&worker| self.of_worker(worker)).unwrap_or(observer)
    }

    /// Counts a connection for `worker`, unless `max` are open already.
    pub fn acquire(self: &Arc<Self>, worker: usize, max: usize) -> Option<ConnectionPermit> {
        let open: usize = (0..self.workers()).map(|index| self.of_worker(index)).sum();
        if open >= max.min(self.max_by_descriptors) {
            return None;
        }
        self.by_worker[worker].fetch_add(1, Relaxed);
        self.open_metric.inc();
        Some(ConnectionPermit { counts: self.clone(), worker, address: None })
    }

    /// Counts a connection that the named setting rejects. `None` if it is to get no response.
    pub fn reject(self: &Arc<Self>, setting: &str) -> Option<RejectionPermit> {
        self.refused_metric.with_label_values(&[setting]).inc();
        let permit = RejectionPermit(self.clone());
        (self.rejections.fetch_add(1, Relaxed) < MAX_REJECTIONS).then_some(permit)
    }
}

/// One counted connection, until it is dropped.
pub struct ConnectionPermit {
    pub counts: Arc<ConnectionCounts>,
    /// The index of the worker that serves it.
    pub worker: usize,
    address: Option<Ipv6Addr>,
}

impl ConnectionPermit {
    /// Counts the connection against its caller's address, unless that has `max` already.
    pub fn claim(&mut self, address: IpAddr, max: usize) -> bool {
        let address = counted_address(address);
        let mut by_address = self.counts.by_address.lock();
        let count = by_address.entry(address).or_default();
        if *count < max {
            (*count, self.address) = (*count + 1, Some(address));
        }
        self.address.is_some()
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.counts.by_worker[self.worker].fetch_sub(1, Relaxed);
        self.counts.open_metric.dec();
        if let Some(address) = self.address
            && let Entry::Occupied(mut count) = self.counts.by_address.lock().entry(address)
        {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// Allows a rejected connection to stay open while it is sent the reason.
pub struct RejectionPermit(Arc<ConnectionCounts>);

impl Drop for RejectionPermit {
    fn drop(&mut self) {
        self.0.rejections.fetch_sub(1, Relaxed);
    }
}
