//! When each counter was last reset, so that its alerts are sent again afterwards.

use std::sync::Arc;

use arc_swap::ArcSwap;
use hashbrown::HashMap;

use super::outbox::claim_expiry;
use crate::store::{CounterId, Document, Namespace, Store, Unavailable};
use crate::time::{Moment, Span};

/// A reset is remembered for at least this long, since a plan change can make its counter's period a
/// year, and a request can be settled after its period.
const LONGEST_PERIOD: Span = Span::DAY.times(368);

/// This node's copy of [`Namespace::Resets`], which workers read without waiting.
///
/// A document's name is the counter's id, and its text the time in microseconds since the epoch.
pub struct ResetTimes {
    store: Arc<Store>,
    latest: ArcSwap<HashMap<CounterId, Moment>>,
    /// When the store was last read. Held while the copy is replaced, so no update is lost.
    last_read: tokio::sync::Mutex<Moment>,
}

impl ResetTimes {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, latest: ArcSwap::default(), last_read: Moment::EPOCH.into() }
    }

    pub fn latest(&self, counter: CounterId) -> Option<Moment> {
        self.latest.load().get(&counter).copied()
    }

    /// Notes that a counter has just been reset. Its present alerts could recur until `until`.
    pub async fn record(&self, counter: CounterId, until: Moment) -> Result<(), Unavailable> {
        let (_updating, now) = (self.last_read.lock().await, self.store.now());
        let (name, text) = (counter.to_string(), now.micros().to_string());
        let expires = claim_expiry(until, now).max(now + LONGEST_PERIOD);
        let document = Document { name, text, expires };
        self.store.put(Namespace::Resets, document).await?;
        let mut latest = HashMap::clone(&self.latest.load());
        latest.insert(counter, now);
        self.latest.store(latest.into());
        Ok(())
    }

    /// Reads the store if the copy is older than `max_age`, but at most a thousand resets a second.
    pub async fn refresh(&self, max_age: Span) -> Result<(), Unavailable> {
        let (mut last_read, now) = (self.last_read.lock().await, self.store.now());
        let pause = max_age.max(Span::millis(self.latest.load().len() as i64 / 100 * 100));
        if (*last_read..*last_read + pause).contains(&now) {
            return Ok(());
        }
        let parse = |Document { name, text, .. }| {
            let counter = CounterId::from_bits(u128::from_str_radix(&name, 16).ok()?);
            Some((counter, Moment::from_micros(text.parse().ok()?)))
        };
        let documents = self.store.list(Namespace::Resets).await?;
        self.latest.store(Arc::new(documents.into_iter().filter_map(parse).collect()));
        *last_read = now;
        Ok(())
    }
}
