//! What a request's headers say about the form of its response.

use http::HeaderValue;

use crate::http::Fields;
use crate::policy::{Cors, PageOrigin, Policy};

/// What a request says about how it must be answered.
#[derive(Clone, Debug, Default)]
pub struct ResponseFormat {
    pub is_grpc: bool,
    /// The origin of the page that sent it, if CORS allows that page.
    pub page: Option<HeaderValue>,
}

impl ResponseFormat {
    pub fn of(policy: &Policy, headers: &Fields) -> Self {
        let content_type = headers.get("content-type").unwrap_or_default();
        let is_grpc =
            matches!(content_type.strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]));
        Self { is_grpc, page: policy.cors.as_ref().and_then(|cors| allowed_page(cors, headers)) }
    }
}

/// What to send as Access-Control-Allow-Origin, if the request is from a page that is allowed.
fn allowed_page(cors: &Cors, headers: &Fields) -> Option<HeaderValue> {
    let page = headers.get("origin")?;
    cors.origins.iter().find_map(|allowed| match allowed {
        PageOrigin::Any => Some(HeaderValue::from_static("*")),
        PageOrigin::Exactly(allowed) => (allowed == page).then(|| allowed.clone()),
    })
}
