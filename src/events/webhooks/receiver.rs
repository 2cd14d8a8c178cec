//! One signed POST to one receiver.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, Request, StatusCode};
use jiff::fmt::rfc2822::DateTimeParser;
use ring::hmac;

use crate::http::client::{HttpClient, Plaintext, RequestError};
use crate::http::tls;
use crate::policy::{SignatureEncoding, Signer, Webhook};
use crate::source::{FileError, Source};
use crate::time::{Moment, Span};

/// A webhook, with the client that calls it.
#[derive(Clone)]
pub struct Receiver {
    pub(super) webhook: Webhook,
    client: HttpClient,
}

/// Why an attempt was not a delivery.
#[derive(Debug, thiserror::Error)]
pub enum DeliveryError {
    #[error("it answered {}", status.as_u16())]
    Rejected { status: StatusCode, retry_after: Option<Moment> },
    #[error(transparent)]
    NoResponse(#[from] RequestError),
}

impl DeliveryError {
    /// When the receiver asked to be called again, if it did.
    pub fn retry_after(&self) -> Option<Moment> {
        match self {
            Self::Rejected { retry_after, .. } => *retry_after,
            Self::NoResponse(_) => None,
        }
    }

    /// A 410 says that the endpoint is gone for good (RFC 9110, 15.5.11).
    pub fn is_permanent(&self) -> bool {
        matches!(self, Self::Rejected { status: StatusCode::GONE, .. })
    }
}

impl Receiver {
    pub fn new(webhook: &Webhook, ca: Option<&Source>) -> Result<Self, FileError> {
        let tls = webhook.url.is_https().then(|| tls::client(ca)).transpose()?.map(Arc::new);
        let (plaintext, timeout) = (Plaintext::LoopbackOnly, webhook.timeout.duration());
        Ok(Self { webhook: webhook.clone(), client: HttpClient { tls, plaintext, timeout } })
    }

    /// Only a 2xx is a delivery. A redirect could lead anywhere, so it is not followed.
    pub(super) async fn deliver(
        &self,
        event_id: &str,
        body: &str,
        now: impl Fn() -> Moment,
    ) -> Result<(), DeliveryError> {
        let request = self.request(event_id, body, now()).map_err(|_| RequestError::Invalid)?;
        let response = self.client.send(request).await?;
        match response.status() {
            status if status.is_success() => Ok(()),
            status => Err(DeliveryError::Rejected {
                status,
                retry_after: retry_after(response.headers(), now()),
            }),
        }
    }

    fn request(&self, event_id: &str, body: &str, now: Moment) -> http::Result<Request<Bytes>> {
        let request =
            Request::post(self.webhook.url.0.clone()).header(CONTENT_TYPE, "application/json");
        let signed = match &self.webhook.signer {
            Signer::Body { key, header, encoding } => {
                let tag = hmac::sign(key, body.as_bytes());
                let signature = match encoding {
                    SignatureEncoding::Base64 => STANDARD.encode(tag),
                    SignatureEncoding::Hex => hex::encode(tag),
                };
                request.header(header, signature)
            }
            // The timestamp is the attempt's, since a receiver refuses an old one as a replay.
            Signer::Standard { key } => {
                let timestamp = now.timestamp().as_second();
                let tag = hmac::sign(key, format!("{event_id}.{timestamp}.{body}").as_bytes());
                request
                    .header("webhook-id", event_id)
                    .header("webhook-timestamp", timestamp)
                    .header("webhook-signature", format!("v1,{}", STANDARD.encode(tag)))
            }
        };
        signed.body(Bytes::copy_from_slice(body.as_bytes()))
    }
}

/// A number of seconds or an HTTP date (RFC 9110, 10.2.3).
fn retry_after(headers: &HeaderMap, now: Moment) -> Option<Moment> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    match text.parse::<u32>() {
        Ok(seconds) => Some(now + Span::seconds(seconds.into())),
        Err(_) => DateTimeParser::new().parse_timestamp(text).ok().map(Moment::from),
    }
}
