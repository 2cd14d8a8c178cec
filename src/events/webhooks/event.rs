//! An event, and the JSON body that its receivers get.

use ring::digest;
use serde_json::{Value, json};

use crate::limit::Amount;
use crate::policy::EventKind;
use crate::store::CounterId;
use crate::time::Moment;

const VERSION: u64 = 1;
const ID_BYTES: usize = 16;

/// One event, before it is addressed to any receiver.
#[derive(Clone, Debug)]
pub struct Event {
    pub id: String,
    pub kind: EventKind,
    pub created_at: Moment,
    data: Value,
    /// Until when other requests, on any node, may raise the same event.
    pub recurs_until: Option<Moment>,
    /// Present until the dispatcher has given an alert or exhaustion its final id.
    pub threshold: Option<Threshold>,
}

/// The counter whose use raised an event. The event is sent again for another
/// `allowed`, and after the counter is reset.
#[derive(Clone, Copy, Debug)]
pub struct Threshold {
    pub counter: CounterId,
    pub allowed: Amount,
}

impl Event {
    pub fn new(
        id: String,
        kind: EventKind,
        created_at: Moment,
        data: Value,
        recurs_until: Option<Moment>,
    ) -> Self {
        Self { id, kind, created_at, data, recurs_until, threshold: None }
    }

    /// Gives the event another id, which is the same on every node for the same `occurrence`.
    pub fn distinguish(&mut self, occurrence: &str) {
        let hash = digest::digest(&digest::SHA256, format!("{} {occurrence}", self.id).as_bytes());
        self.id = hex::encode(&hash.as_ref()[..ID_BYTES]);
    }

    pub fn body(&self) -> String {
        let body = json!({
            "version": VERSION,
            "event_id": self.id,
            "event_type": self.kind,
            "created_at": format!("{:.3}", self.created_at.timestamp()),
            "data": self.data,
        });
        body.to_string()
    }
}
