//! The admin listener's errors, which it sends as problem details (RFC 9457).

use std::fmt::Display;

use axum::response::{IntoResponse, Response};
use http::header::{ALLOW, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};

use crate::store::Unavailable;

/// A request that failed. A 4xx status is the client's fault, and a 5xx the store's or our own.
#[derive(Debug)]
pub struct ApiError {
    status: StatusCode,
    detail: String,
    allow: Option<HeaderValue>,
}

impl ApiError {
    pub fn new(status: StatusCode, detail: impl Display) -> Self {
        Self { status, detail: detail.to_string(), allow: None }
    }

    pub fn bad_request(detail: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn not_found(detail: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn internal(detail: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, detail)
    }

    /// The store failed before any of a change was made.
    pub fn unchanged(cause: Unavailable) -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("{cause}. This call has changed nothing"),
        )
    }

    pub fn wrong_method(allowed: &[Method]) -> Self {
        let allowed = Vec::from_iter(allowed.iter().map(Method::as_str)).join(", ");
        let error = Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes {allowed}"));
        Self { allow: allowed.parse().ok(), ..error }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let Self { status, detail, allow } = self;
        let body = serde_json::json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let content_type = [(CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, format!("{body}\n")).into_response();
        response.headers_mut().extend(allow.map(|method| (ALLOW, method)));
        if status == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<Unavailable> for ApiError {
    fn from(cause: Unavailable) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }
}
