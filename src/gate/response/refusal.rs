//! Refusals, and the headers that every response gets.

use http::StatusCode;

use super::headers::write_number;
use super::{challenge, cors};
use crate::gate::refused::Refused;
use crate::gate::verdict::{CheckResult, Verdict};
use crate::http::{Fields, ResponseHead};
use crate::limit::{Retry, Rule};
use crate::policy::Body;

const NEVER_FITS: &str = "This request costs more than the whole of {name}, which is {limit}, so it can never be admitted.";

const SPENT_FOR_GOOD: &str = "The quota {name} of {limit} is spent.";

const TOO_LITTLE_LEFT: &str =
    "This request needs {cost} of the quota {name}, which has {remaining} of {limit} left.";

const COUNT_TOO_LARGE: &str =
    "This request would take the count of {name} past the largest amount that can be recorded.";

/// The detail of a refusal by a quota that is not spent, but has less left than the request costs.
fn why_unspent(result: &CheckResult<'_>) -> Option<&'static str> {
    let left = result.state.remaining();
    let is_quota = matches!(result.check.rule, Rule::Quota { .. });
    (is_quota && !left.is_zero() && left < result.check.cost).then_some(TOO_LITTLE_LEFT)
}

/// The detail of a refusal that no wait would end.
fn why_never(result: &CheckResult<'_>) -> &'static str {
    let is_lifetime =
        matches!(result.check.rule, Rule::Quota { period, .. } if period.is_lifetime());
    if is_lifetime { why_unspent(result).unwrap_or(SPENT_FOR_GOOD) } else { NEVER_FITS }
}

impl Verdict<'_> {
    /// Sets the status and headers of a refusal or of a failure to forward, and returns its body.
    pub(in crate::gate) fn write_refusal(
        &self,
        refused: &Refused<'_>,
        head: &mut ResponseHead,
    ) -> Vec<u8> {
        let headers = &mut head.fields;
        let refuser = self.refuser();
        let refusal = self.refusal_for(refused);
        self.add_response_headers(headers);
        if let Some(seconds) = self.retry_after().filter(|_| refusal.retry_after) {
            headers.remove("Retry-After");
            headers.add_own("Retry-After", |out| write_number(seconds, out));
        }
        if !self.format.is_grpc {
            challenge::add(&self.policy.auth, refused, refusal.status, headers);
        }
        for (name, template) in &refusal.headers {
            headers.set(
                name,
                template.render(|placeholder, out| self.fill(refuser, placeholder, out)),
            );
        }
        if self.format.is_grpc {
            write_grpc_refusal(refused, head);
            return Vec::new();
        }
        let is_too_small =
            |result: &CheckResult<'_>| result.refuses() && result.state.retry == Retry::Never;
        let explains = refusal.is_default_body && refused.retry == Retry::Never;
        let too_small = explains.then(|| self.results().find(is_too_small)).flatten();
        let detail = refused.detail.as_deref().or(too_small.as_ref().map(why_never));
        let exact = (refuser.filter(CheckResult::exceeds_largest_count).map(|_| COUNT_TOO_LARGE))
            .or(detail)
            .or_else(|| refuser.as_ref().and_then(why_unspent))
            .filter(|_| refusal.is_default_body)
            .map(|detail| Body::problem(refused.cause, refusal.status, detail));
        let body = exact.as_ref().unwrap_or(&refusal.body);
        headers.set("Content-Type", body.content_type.as_bytes());
        head.status = refusal.status;
        body.template.render(|placeholder, out| self.fill(too_small.or(refuser), placeholder, out))
    }

    /// Removes the origin's cost headers, and adds the limit and CORS headers.
    pub(in crate::gate) fn add_response_headers(&self, headers: &mut Fields) {
        for name in &self.policy.cost_headers {
            headers.remove(name);
        }
        self.add_limit_headers(headers);
        if let Some(settings) = &self.policy.cors {
            cors::allow_reading(settings, self, headers);
        }
    }
}

/// gRPC reports a failure in a response of headers alone, with the status 200.
fn write_grpc_refusal(refused: &Refused<'_>, head: &mut ResponseHead) {
    const INVALID_ARGUMENT: &str = "3";
    const DEADLINE_EXCEEDED: &str = "4";
    const PERMISSION_DENIED: &str = "7";
    const RESOURCE_EXHAUSTED: &str = "8";
    const UNAVAILABLE: &str = "14";
    const UNAUTHENTICATED: &str = "16";
    let code = match refused.cause.defaults().status.as_u16() {
        400 => INVALID_ARGUMENT,
        401 => UNAUTHENTICATED,
        403 => PERMISSION_DENIED,
        402 | 413 | 429 => RESOURCE_EXHAUSTED,
        408 | 504 => DEADLINE_EXCEEDED,
        _ => UNAVAILABLE,
    };
    head.status = StatusCode::OK;
    let headers = &mut head.fields;
    headers.set("Content-Type", b"application/grpc");
    headers.set("grpc-status", code);
    headers.set("grpc-message", refused.cause.name());
}
