//! An event, and the JSON body that its receivers get.

use serde_json::{Value, json};

use crate::policy::EventKind;
use crate::time::Moment;

const VERSION: u64 = 1;

/// One event, before it is addressed to any receiver.
#[derive(Clone, Debug)]
pub struct Event {
    pub id: String,
    pub kind: EventKind,
    pub body: String,
    /// Until when other requests, on any node, may raise the same event.
    pub recurs_until: Option<Moment>,
}

impl Event {
    pub fn new(
        id: String,
        kind: EventKind,
        now: Moment,
        data: Value,
        recurs_until: Option<Moment>,
    ) -> Self {
        let body = json!({
            "version": VERSION,
            "event_id": id,
            "event_type": kind,
            "created_at": format!("{:.3}", now.timestamp()),
            "data": data,
        });
        Self { id, kind, body: body.to_string(), recurs_until }
    }
}
