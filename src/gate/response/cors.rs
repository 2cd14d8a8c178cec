//! Cross-origin requests from web pages, as the Fetch standard's CORS protocol has them.

use http::{HeaderValue, Method, StatusCode};

use super::headers::{IETF_HEADERS, QUOTA_HEADERS, RATE_HEADERS};
use crate::gate::request::Request;
use crate::gate::verdict::Verdict;
use crate::http::{Fields, ResponseHead};
use crate::policy::Cors;
use crate::time::Span;

const DEFAULT_MAX_AGE: Span = Span::MINUTE.times(10);
const ALLOW_ORIGIN: &str = "Access-Control-Allow-Origin";
const ALLOW_CREDENTIALS: &str = "Access-Control-Allow-Credentials";
const EXPOSE_HEADERS: &str = "Access-Control-Expose-Headers";

/// The answer to a preflight, if the request is one and the policy has `cors`. A preflight carries
/// no key, so it is answered here and never reaches the origin or a limit.
#[inline]
pub fn preflight(verdict: &Verdict<'_>, request: Request<'_>) -> Option<ResponseHead> {
    let cors = verdict.policy.cors.as_ref()?;
    if request.method != Method::OPTIONS || !request.headers.has("origin") {
        return None;
    }
    let wanted_method = request.headers.get("access-control-request-method")?;
    let mut fields = Fields::default();
    fields.add("Vary", "Origin, Access-Control-Request-Method, Access-Control-Request-Headers");
    let Some(page) = &verdict.format.page else {
        return Some(ResponseHead { status: StatusCode::FORBIDDEN, fields });
    };
    allow(cors, page, &mut fields);
    fields.add("Access-Control-Allow-Methods", wanted_method);
    let max_age = cors.max_age.unwrap_or(DEFAULT_MAX_AGE);
    fields.add("Access-Control-Max-Age", max_age.seconds_up().to_string());
    for wanted in request.headers.all("access-control-request-headers") {
        fields.add("Access-Control-Allow-Headers", wanted);
    }
    Some(ResponseHead { status: StatusCode::NO_CONTENT, fields })
}

fn allow(cors: &Cors, page: &HeaderValue, headers: &mut Fields) {
    headers.add(ALLOW_ORIGIN, page);
    if cors.credentials {
        headers.add(ALLOW_CREDENTIALS, "true");
    }
}

/// Lets an allowed page read a response and its limit headers.
pub fn allow_reading(cors: &Cors, verdict: &Verdict<'_>, headers: &mut Fields) {
    if !headers.has_token("vary", "origin") {
        headers.add("Vary", "Origin");
    }
    // The policy alone says which pages may read, whatever the origin would allow.
    headers.remove(ALLOW_ORIGIN);
    headers.remove(ALLOW_CREDENTIALS);
    let Some(page) = &verdict.format.page else { return };
    allow(cors, page, headers);
    let standard = RATE_HEADERS.into_iter().chain(QUOTA_HEADERS).chain(IETF_HEADERS);
    let own =
        verdict.results().flat_map(|result| &result.limit.headers).map(|(name, _)| name.as_str());
    let sent = standard.chain(own).filter(|name| headers.has(name)).chain(["Retry-After"]);
    let refusal = verdict.refused.iter().flat_map(|refused| &verdict.refusal_for(refused).headers);
    let sent = sent.chain(refusal.map(|(name, _)| name.as_str()));
    let names: Vec<&[u8]> = sent.map(str::as_bytes).chain(headers.all(EXPOSE_HEADERS)).collect();
    let exposed = names.join(&b", "[..]);
    headers.set(EXPOSE_HEADERS, exposed);
}
