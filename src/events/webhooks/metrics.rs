//! The metrics that webhooks report to.

use prometheus::{IntCounter, IntCounterVec, IntGaugeVec};

use crate::events::metrics::Metrics;

/// Handles on the webhooks' series.
#[derive(Clone)]
pub struct WebhookMetrics {
    pub attempts: IntCounterVec,
    pub waiting: IntGaugeVec,
    pub dropped: IntCounter,
}

impl WebhookMetrics {
    const RESULTS: [&str; 2] = ["delivered", "failed"];

    pub fn of(metrics: &Metrics) -> Self {
        Self {
            attempts: metrics.webhook_attempts.clone(),
            waiting: metrics.webhook_outbox.clone(),
            dropped: metrics.dropped.with_label_values(&["webhooks"]),
        }
    }

    /// A series at 0 lets `rate()` see the first failure.
    pub fn add_series(&self, webhook: &str) {
        for result in Self::RESULTS {
            self.attempts.with_label_values(&[webhook, result]);
        }
        self.waiting.with_label_values(&[webhook]);
    }

    /// A gauge left in place would keep its last value, and any alert on it would never clear.
    pub fn remove_series(&self, webhook: &str) {
        // Removing fails only for a series that was never made.
        let _ = self.waiting.remove_label_values(&[webhook]);
        for result in Self::RESULTS {
            let _ = self.attempts.remove_label_values(&[webhook, result]);
        }
    }
}
