//! Events in the store, where they outlast a restart and any node of a fleet may send them.

use serde::{Deserialize, Serialize};

use super::event::Event;
use crate::policy::Webhook;
use crate::store::{Document, Namespace, Store, Unavailable};
use crate::time::{Moment, Span};

const VERSION: u64 = 1;
const FIRST_WAIT: Span = Span::seconds(5);
pub const LONGEST_WAIT: Span = Span::HOUR;
/// How long the node that raised an event has to learn whether it was the first, before any other
/// would send its copy.
const TIME_TO_CLAIM: Span = Span::seconds(10);
/// Longer than an attempt takes, and longer than any node relies on one read of the outbox.
const ATTEMPT_CLAIM: Span = Span::MINUTE.times(3);
/// Requests that were decided as a period ended may still be in flight.
const CLAIM_GRACE: Span = Span::HOUR;

/// One event on its way to one receiver. It holds neither the URL nor the secret.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    version: u64,
    pub webhook: String,
    pub event_id: String,
    pub attempts: u32,
    due_micros: i64,
    body: String,
    #[serde(skip)]
    pub name: String,
    #[serde(skip)]
    expires: Moment,
}

/// The wait after this many failed attempts: 5 s, doubling up to an hour.
fn backoff(attempts: u32) -> Span {
    FIRST_WAIT.times(1 << attempts.saturating_sub(1).min(20)).min(LONGEST_WAIT)
}

impl Delivery {
    /// `sender` sets this node's copy apart from those of others that raise the same event.
    pub fn new(event: &Event, webhook: &Webhook, sender: &str, now: Moment) -> Self {
        let due = if event.recurs_until.is_some() { now + TIME_TO_CLAIM } else { now };
        Self {
            version: VERSION,
            webhook: webhook.name.clone(),
            event_id: event.id.clone(),
            attempts: 0,
            due_micros: due.micros(),
            body: event.body(),
            name: format!("{} {sender} {}", event.id, webhook.name),
            expires: due + webhook.retry_for,
        }
    }

    /// Fails for a delivery that a newer headgate wrote.
    pub fn read(document: Document) -> Option<Self> {
        let delivery: Self = serde_json::from_str(&document.text).ok()?;
        let Document { name, expires, .. } = document;
        (delivery.version == VERSION).then_some(Self { name, expires, ..delivery })
    }

    pub fn body(&self) -> &str {
        &self.body
    }

    pub fn due(&self) -> Moment {
        Moment::from_micros(self.due_micros)
    }

    pub async fn put(&self, store: &Store) -> Result<(), Unavailable> {
        let text = serde_json::to_string(self).map_err(|error| Unavailable(error.to_string()))?;
        let document = Document { name: self.name.clone(), text, expires: self.expires };
        store.put(Namespace::WebhookOutbox, document).await
    }

    pub async fn remove(&self, store: &Store) -> Result<(), Unavailable> {
        store.remove(Namespace::WebhookOutbox, &self.name).await
    }

    /// Claims the next attempt for this node, unless another has. The retry is scheduled first, in
    /// case this node is killed meanwhile.
    pub async fn begin_attempt(
        &mut self,
        store: &Store,
        timeout: Span,
    ) -> Result<bool, Unavailable> {
        let (name, now) = (format!("attempt {} {}", self.attempts, self.name), store.now());
        if !claim(store, name, now + ATTEMPT_CLAIM).await? {
            return Ok(false);
        }
        self.attempts = self.attempts.saturating_add(1);
        self.due_micros = (now + timeout + backoff(self.attempts)).micros();
        self.put(store).await.map(|()| true)
    }

    /// Schedules the next attempt after a failure, and says whether there is time for one.
    pub fn postpone(&mut self, now: Moment, not_before: Option<Moment>) -> bool {
        self.due_micros = (now + backoff(self.attempts)).max(not_before.unwrap_or(now)).micros();
        self.due() < self.expires
    }

    /// Whether this is the first copy of its event for its receiver, on any node and in any run.
    pub async fn is_first(&self, store: &Store, recurs_until: Moment) -> Result<bool, Unavailable> {
        let name = format!("event {} {}", self.event_id, self.webhook);
        claim(store, name, claim_expiry(recurs_until, store.now())).await
    }
}

/// When the store may forget a record about events that can recur until `recurs_until`.
pub fn claim_expiry(recurs_until: Moment, now: Moment) -> Moment {
    recurs_until + (recurs_until - now).clamp(Span::MINUTE, CLAIM_GRACE)
}

async fn claim(store: &Store, name: String, expires: Moment) -> Result<bool, Unavailable> {
    store.claim(Namespace::Claims, Document { name, text: String::new(), expires }).await
}
