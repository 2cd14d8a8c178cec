//! The responses that headgate makes itself, and the last touches to the origin's.

use http::StatusCode;

use crate::gate::response::headers::write_number;
use crate::gate::{CheckResult, Refused, Verdict, cors};
use crate::http::Fields;
use crate::limit::Retry;
use crate::policy::{Body, Cause, KeySource, Policy};

const NEVER_FITS: &str = "This request costs more than the whole of {name}, which is {limit}, so it can never be admitted.";

/// What a request says about how it must be answered.
#[derive(Clone, Debug, Default)]
pub struct ResponseFormat {
    pub is_grpc: bool,
    /// The origin of the page that sent it, if CORS allows that page.
    pub page: Option<http::HeaderValue>,
}

impl ResponseFormat {
    pub fn of(policy: &Policy, headers: &Fields) -> Self {
        let content_type = headers.get("content-type").unwrap_or_default();
        let is_grpc =
            matches!(content_type.strip_prefix(b"application/grpc"), Some([] | [b'+' | b';', ..]));
        Self {
            is_grpc,
            page: policy.cors.as_ref().and_then(|cors| cors::allowed_page(cors, headers)),
        }
    }
}

/// A refusal's status and body. Its headers are set separately.
#[derive(Clone, Debug)]
pub struct Reply {
    pub status: StatusCode,
    pub body: Vec<u8>,
}

impl Verdict<'_> {
    pub fn is_grpc(&self) -> bool {
        self.format.is_grpc
    }

    /// The answer to a request that is refused or that the origin failed. It sets all its headers.
    pub fn refusal(&self, headers: &mut Fields) -> Option<Reply> {
        let refused = self.refused.as_ref()?;
        let refuser = self.refuser();
        let refusal = match refuser {
            Some(result) if refused.cause != Cause::Banned => &result.limit.refusal,
            _ => self.policy.refusal(refused.cause),
        };
        self.finish(headers);
        if let Some(seconds) = self.retry_after().filter(|_| refusal.retry_after) {
            headers.remove("Retry-After");
            headers.add_own("Retry-After", |out| write_number(seconds, out));
        }
        if self.format.is_grpc {
            return Some(grpc_refusal(refused, headers));
        }
        if refusal.status == StatusCode::UNAUTHORIZED {
            // RFC 9110, 15.5.2: a 401 names a scheme.
            let scheme = self.policy.auth.from.iter().find_map(|source| match source {
                KeySource::Authorization(scheme) => Some(scheme.as_str()),
                KeySource::Selected(_) => None,
            });
            headers.set("WWW-Authenticate", scheme.unwrap_or("ApiKey"));
        }
        let is_too_small =
            |result: &CheckResult<'_>| result.refuses() && result.state.retry == Retry::Never;
        let explains = refusal.is_default_body && refused.retry == Retry::Never;
        let too_small = explains.then(|| self.results().find(is_too_small)).flatten();
        let detail = refused.detail.as_deref().or(too_small.map(|_| NEVER_FITS));
        let exact = detail
            .filter(|_| refusal.is_default_body)
            .map(|detail| Body::problem(refused.cause, refusal.status, detail));
        let body = exact.as_ref().unwrap_or(&refusal.body);
        headers.set("Content-Type", body.content_type.as_bytes());
        let body = body
            .template
            .render(|placeholder, out| self.fill(too_small.or(refuser), placeholder, out));
        Some(Reply { status: refusal.status, body })
    }

    /// Makes the headers of the origin's response ready for the caller. Settle first.
    pub fn finish(&self, headers: &mut Fields) {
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
fn grpc_refusal(refused: &Refused<'_>, headers: &mut Fields) -> Reply {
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
    headers.set("Content-Type", b"application/grpc");
    headers.set("grpc-status", code);
    headers.set("grpc-message", refused.cause.name());
    Reply { status: StatusCode::OK, body: Vec::new() }
}
