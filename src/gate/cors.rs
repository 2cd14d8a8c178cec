//! Cross-origin requests from web pages, as the Fetch standard's CORS protocol has them.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, RETRY_AFTER, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};

use super::Verdict;
use super::stamp::{IETF_HEADERS, QUOTA_HEADERS, RATE_HEADERS, ResponseHeaders};
use crate::limit::Span;
use crate::policy::{Cors, PageOrigin, Policy};

const DEFAULT_MAX_AGE: Span = Span::MINUTE.times(10);

/// What to send as Access-Control-Allow-Origin, if the request is from a page that is allowed.
pub fn allowed_page(cors: &Cors, headers: &HeaderMap) -> Option<HeaderValue> {
    let page = headers.get(ORIGIN)?;
    cors.origins.iter().find_map(|allowed| match allowed {
        PageOrigin::Any => Some(HeaderValue::from_static("*")),
        PageOrigin::Exactly(allowed) => (allowed == page).then(|| allowed.clone()),
    })
}

/// The answer to a preflight, if the request is one and the policy has `cors`. A preflight carries
/// no key, so it is answered here and never reaches the origin or a limit.
pub fn preflight(policy: &Policy, method: &Method, request: &HeaderMap) -> Option<Response<()>> {
    let cors = policy
        .cors
        .as_ref()
        .filter(|_| method == Method::OPTIONS && request.contains_key(ORIGIN))?;
    let wanted_method = request.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let mut response = Response::new(());
    let headers = response.headers_mut();
    headers.set(&VARY, b"Origin, Access-Control-Request-Method, Access-Control-Request-Headers");
    let page = allowed_page(cors, request);
    if let Some(page) = &page {
        allow(cors, page, headers);
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, wanted_method.clone());
        headers.insert(
            ACCESS_CONTROL_MAX_AGE,
            cors.max_age.unwrap_or(DEFAULT_MAX_AGE).seconds_up().into(),
        );
        for wanted in request.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, wanted.clone());
        }
    }
    *response.status_mut() =
        if page.is_some() { StatusCode::NO_CONTENT } else { StatusCode::FORBIDDEN };
    Some(response)
}

fn allow(cors: &Cors, page: &HeaderValue, headers: &mut HeaderMap) {
    headers.set(&ACCESS_CONTROL_ALLOW_ORIGIN, page.as_bytes());
    if cors.credentials {
        headers.set(&ACCESS_CONTROL_ALLOW_CREDENTIALS, b"true");
    }
}

/// Lets an allowed page read a response and its limit headers.
pub fn allow_reading(cors: &Cors, verdict: &Verdict<'_>, headers: &mut HeaderMap) {
    let _ = headers.try_append(VARY, HeaderValue::from_static("Origin"));
    let Some(page) = &verdict.audience.page else { return };
    allow(cors, page, headers);
    let retry_after = RETRY_AFTER;
    let standard = RATE_HEADERS.iter().chain(&QUOTA_HEADERS).chain(&IETF_HEADERS);
    let own = verdict.met().flat_map(|met| &met.limit.headers).map(|(name, _)| name);
    let sent = standard.chain(own).filter(|name| headers.contains_key(*name)).chain([&retry_after]);
    let mut names: Vec<&str> = sent.map(HeaderName::as_str).collect();
    names.extend(
        headers
            .get_all(ACCESS_CONTROL_EXPOSE_HEADERS)
            .iter()
            .filter_map(|value| value.to_str().ok()),
    );
    let exposed = names.join(", ");
    headers.set(&ACCESS_CONTROL_EXPOSE_HEADERS, exposed.as_bytes());
}
