//! A receiver for headgate's webhooks. It checks each signature, and keeps each event once.

use base64::{Engine, engine::general_purpose::STANDARD};
use http::StatusCode;
use ring::hmac;
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::Records,
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

/// What the policies sign with unless `WEBHOOK_SECRET` is set.
pub const SAMPLE_SECRET: &str = "a-sample-signing-secret";

pub struct Hooks {
    key: hmac::Key,
    events: Records<Value>,
}

impl Api for Hooks {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        // The events are the operator's, so a caller who comes through the proxy finds no route.
        let is_direct = request.header("x-forwarded-for").is_none();
        match (request.method(), request.segments().as_slice()) {
            ("POST", ["hooks"]) if is_direct => Some(self.receive(request)),
            ("GET", ["hooks"]) if is_direct => {
                Some(Ok(Reply::ok(self.events.iter().cloned().collect())))
            }
            _ => None,
        }
    }
}

impl Hooks {
    pub fn new(secret: &str) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        Self { key, events: Records::default() }
    }

    fn receive(&mut self, request: &Request) -> Answer {
        let signature = match request.header("x-ubn-signature") {
            Some(text) => hex::decode(text).ok(),
            None => {
                request.header("x-webhook-signature").and_then(|text| STANDARD.decode(text).ok())
            }
        };
        hmac::verify(&self.key, request.body(), &signature.unwrap_or_default()).map_err(|_| {
            let message = "the signature is not this body's, under this service's WEBHOOK_SECRET";
            Fault::new(StatusCode::UNAUTHORIZED, "bad_signature", message)
        })?;
        let event: Value = request.json()?;
        fault::text("event_id", event["event_id"].as_str().unwrap_or_default(), 100)?;
        let is_repeat = self.events.iter().any(|known| known["event_id"] == event["event_id"]);
        if !is_repeat {
            self.events.add(event);
        }
        Ok(Reply::ok(json!({ "repeat": is_repeat })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    #[test]
    fn only_a_signed_event_is_kept_once_and_callers_cannot_list_it() {
        let (mut client, event) = (Client::new(), json!({ "event_id": "e1" }));
        assert_eq!(client.post("/hooks", event.clone()).status, 401);
        let signature = hmac::sign(&Hooks::new(SAMPLE_SECRET).key, event.to_string().as_bytes());
        client.set("x-webhook-signature", &STANDARD.encode(signature));
        assert_eq!(client.post("/hooks", json!({ "event_id": "e2" })).status, 401);
        assert_eq!(client.post("/hooks", event.clone()).body["repeat"], false);
        assert_eq!(client.post("/hooks", event.clone()).body["repeat"], true);
        assert_eq!(client.get("/hooks").body, json!([event]));
        assert_eq!(client.set("x-forwarded-for", "192.0.2.1").get("/hooks").status, 404);
    }
}
