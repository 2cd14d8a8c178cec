//! Responses to connections and requests that the gate never decides.

use std::borrow::Cow;

use http::StatusCode;

use crate::http::{Malformed, ResponseHead};

/// A status, and the reason for it.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub status: StatusCode,
    detail: Cow<'static, str>,
}

impl Rejection {
    pub const HEADER_TIMEOUT: Self =
        Self::new(StatusCode::REQUEST_TIMEOUT, "The headers came too slowly.");
    pub const TOO_MANY_CONNECTIONS: Self =
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "There are too many connections.");
    pub const TOO_MANY_FROM_ADDRESS: Self = Self::new(
        StatusCode::TOO_MANY_REQUESTS,
        "There are too many connections from this address.",
    );

    pub const STOPPING: Self =
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "The proxy is restarting or stopping.");

    const fn new(status: StatusCode, detail: &'static str) -> Self {
        Self { status, detail: Cow::Borrowed(detail) }
    }

    /// Sets the head, and gives the body (RFC 9457).
    pub fn describe(&self, head: &mut ResponseHead) -> String {
        head.status = self.status;
        head.fields.clear();
        head.fields.add("Content-Type", "application/problem+json");
        let (title, status) = (self.status.canonical_reason(), self.status.as_u16());
        serde_json::json!({ "title": title, "status": status, "detail": self.detail }).to_string()
    }
}

impl From<Malformed> for Rejection {
    fn from(malformed: Malformed) -> Self {
        Self { status: malformed.status(), detail: malformed.to_string().into() }
    }
}
