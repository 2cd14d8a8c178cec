//! The admin listener's errors, which it sends as problem details (RFC 9457).

use std::fmt::Display;

use http::header::{ALLOW, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};

use super::{Answer, answer};
use crate::store::Unavailable;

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

    pub fn wrong_method(right: &Method) -> Self {
        let error = Self::new(StatusCode::METHOD_NOT_ALLOWED, format!("this path takes {right}"));
        Self { allow: right.as_str().parse().ok(), ..error }
    }

    pub fn into_answer(self) -> Answer {
        let Self { status, detail, allow } = self;
        let body = serde_json::json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let mut response = answer(status, "application/problem+json", format!("{body}\n"));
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
