//! One signed POST to one receiver.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{Request, StatusCode};
use ring::hmac;

use crate::http::client::{HttpClient, Plaintext, RequestError};
use crate::http::tls;
use crate::policy::{SignatureEncoding, Webhook};
use crate::source::{FileError, Source};

/// A webhook, with the client that calls it.
#[derive(Clone)]
pub struct Receiver {
    pub(super) webhook: Webhook,
    client: HttpClient,
}

/// Why an attempt was not a delivery.
#[derive(Debug, thiserror::Error)]
pub enum DeliveryError {
    #[error("it answered {}", .0.as_u16())]
    Rejected(StatusCode),
    #[error(transparent)]
    NoResponse(#[from] RequestError),
}

impl Receiver {
    pub fn new(webhook: &Webhook, ca: Option<&Source>) -> Result<Self, FileError> {
        let tls = webhook.url.is_https().then(|| tls::client(ca)).transpose()?.map(Arc::new);
        let (plaintext, timeout) = (Plaintext::LoopbackOnly, webhook.timeout.duration());
        Ok(Self { webhook: webhook.clone(), client: HttpClient { tls, plaintext, timeout } })
    }

    /// Only a 2xx is a delivery. A redirect could lead anywhere, so it is not followed.
    pub(super) async fn deliver(&self, body: &str) -> Result<(), DeliveryError> {
        let request = self.request(body).map_err(|_| RequestError::Invalid)?;
        let status = self.client.send(request).await?.status();
        status.is_success().then_some(()).ok_or(DeliveryError::Rejected(status))
    }

    fn request(&self, body: &str) -> http::Result<Request<Bytes>> {
        let Webhook { url, key, signature_header, signature_encoding, .. } = &self.webhook;
        let tag = hmac::sign(&key.0, body.as_bytes());
        let signature = match signature_encoding {
            SignatureEncoding::Base64 => STANDARD.encode(tag),
            SignatureEncoding::Hex => hex::encode(tag),
        };
        Request::post(url.0.clone())
            .header(CONTENT_TYPE, "application/json")
            .header(signature_header, signature)
            .body(Bytes::copy_from_slice(body.as_bytes()))
    }
}
