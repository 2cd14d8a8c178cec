//! Why a request can be refused, and what the policy says to answer.

use http::{HeaderName, HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::header_templates::{self, HeadersSpec};
use super::template::{EscapeContext, Template};
use crate::source::{At, Json, Problem};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    MissingKey,
    InvalidKey,
    ExpiredKey,
    InactiveAccount,
    Quota,
    Scope,
    KeyType,
    IpNotAllowed,
    NotApproved,
    Banned,
    Rate,
    Concurrent,
    StoreUnavailable,
    OriginUnavailable,
    /// A value that the policy needs is conflicting or unreadable.
    BadRequest,
    BodyTooLarge,
    BodyTimeout,
    /// There is no room just now to hold a body or to verify a key.
    Busy,
    OriginFailed,
    OriginTimeout,
    /// One request costs more than a limit's `max`.
    Max,
}

impl Cause {
    /// In the order of declaration, so that a cause is also an index into it.
    pub const ALL: [Self; 21] = [
        Self::MissingKey,
        Self::InvalidKey,
        Self::ExpiredKey,
        Self::InactiveAccount,
        Self::Quota,
        Self::Scope,
        Self::KeyType,
        Self::IpNotAllowed,
        Self::NotApproved,
        Self::Banned,
        Self::Rate,
        Self::Concurrent,
        Self::StoreUnavailable,
        Self::OriginUnavailable,
        Self::BadRequest,
        Self::BodyTooLarge,
        Self::BodyTimeout,
        Self::Busy,
        Self::OriginFailed,
        Self::OriginTimeout,
        Self::Max,
    ];

    pub fn defaults(self) -> CauseDefaults {
        let (name, status, detail) = match self {
            Self::MissingKey => ("missing_key", 401, "This request needs an API key."),
            Self::InvalidKey => ("invalid_key", 401, "This API key is not valid."),
            Self::ExpiredKey => ("expired_key", 401, "This API key has expired."),
            Self::InactiveAccount => ("inactive_account", 401, "This account is not active."),
            Self::Quota => {
                ("quota", 402, "The quota {name} of {limit} is spent until {reset_iso}.")
            }
            Self::Scope => ("scope", 403, "This API key lacks the scope {required_scope}."),
            Self::KeyType => ("key_type", 403, "This kind of API key cannot be used here."),
            Self::IpNotAllowed => {
                ("ip_not_allowed", 403, "This account cannot be used from this address.")
            }
            Self::NotApproved => ("not_approved", 403, "This account has not been approved yet."),
            Self::Banned => {
                ("banned", 403, "Too many requests were refused. Access returns at {reset_iso}.")
            }
            Self::Rate => ("rate", 429, "The rate limit {name} of {rate} is reached."),
            Self::Concurrent => {
                ("concurrent", 429, "The limit {name} allows {limit} in flight at once.")
            }
            Self::StoreUnavailable => {
                ("store_unavailable", 503, "Limits cannot be checked just now.")
            }
            Self::OriginUnavailable => {
                ("origin_unavailable", 503, "The service is not available just now.")
            }
            Self::BadRequest => ("bad_request", 400, "This request cannot be read."),
            Self::BodyTooLarge => ("body_too_large", 413, "The request's body is too large."),
            Self::BodyTimeout => ("body_timeout", 408, "The request's body came too slowly."),
            Self::Busy => ("busy", 503, "There are too many requests to check just now."),
            Self::OriginFailed => {
                ("origin_failed", 502, "The service could not be reached or gave no valid answer.")
            }
            Self::Max => ("max", 400, "The limit {name} allows one request at most {limit}."),
            Self::OriginTimeout => ("origin_timeout", 504, "The service did not answer in time."),
        };
        CauseDefaults { name, status: StatusCode::from_u16(status).unwrap_or_default(), detail }
    }

    pub fn name(self) -> &'static str {
        self.defaults().name
    }
}

/// A cause's name, and its response unless the policy sets another.
pub struct CauseDefaults {
    pub name: &'static str,
    pub status: StatusCode,
    /// A template.
    pub detail: &'static str,
}

/// What to answer in place of the default.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RefusalSpec {
    /// From 200 to 599.
    status: Option<At<u16>>,
    /// A map or list is sent as JSON, and a string as it is.
    body: Option<At<Json>>,
    content_type: Option<At<String>>,
    /// Whether to send Retry-After. Default: true.
    retry_after: Option<bool>,
    /// Headers to send with this refusal only. Their values are templates.
    #[serde(default)]
    #[schemars(with = "std::collections::BTreeMap<String, String>")]
    headers: HeadersSpec,
}

/// The response for one cause or one limit.
#[derive(Clone, Debug)]
pub struct Refusal {
    pub status: StatusCode,
    pub body: Body,
    pub retry_after: bool,
    pub headers: Vec<(HeaderName, Template)>,
    /// The body is headgate's own, so a more specific one may replace it.
    pub is_default_body: bool,
}

/// The body of a refusal.
#[derive(Clone, Debug)]
pub struct Body {
    pub content_type: HeaderValue,
    pub template: Template,
}

impl Refusal {
    pub fn default_for(cause: Cause) -> Self {
        let CauseDefaults { status, detail, .. } = cause.defaults();
        Self {
            status,
            body: Body::problem(cause, status, detail),
            retry_after: true,
            headers: Vec::new(),
            is_default_body: true,
        }
    }

    /// This refusal, with whatever `spec` sets.
    pub fn amended(&self, cause: Cause, spec: &RefusalSpec) -> Result<Self, Problem> {
        let mut refusal = self.clone();
        if let Some(status) = &spec.status {
            refusal.status = StatusCode::from_u16(status.value)
                .ok()
                .filter(|status| (200..600).contains(&status.as_u16()))
                .ok_or_else(|| {
                    status.problem("this is not a final HTTP status; write one from 200 to 599")
                })?;
            if refusal.is_default_body {
                refusal.body = Body::problem(cause, refusal.status, cause.defaults().detail);
            }
        }
        let content_type = spec.content_type.as_ref();
        if let Some(body) = &spec.body {
            let named_type = content_type.map(|content_type| content_type.as_str());
            refusal.body = Body::compile(&body.value.0, named_type)
                .map_err(|message| body.problem(message))?;
            refusal.is_default_body = false;
        }
        if let Some(content_type) = content_type {
            refusal.body.content_type = HeaderValue::from_str(content_type).map_err(|_| {
                content_type.problem("this is not a media type; write one such as text/html")
            })?;
        }
        refusal.retry_after = spec.retry_after.unwrap_or(refusal.retry_after);
        let own = header_templates::compile(&spec.headers)?;
        refusal.headers.retain(|(name, _)| own.iter().all(|(other, _)| other != name));
        refusal.headers.extend(own);
        Ok(refusal)
    }
}

impl Body {
    /// Problem details (RFC 9457), with the cause as an extension member. `detail` is a template.
    pub fn problem(cause: Cause, status: StatusCode, detail: &str) -> Self {
        let mut problem = serde_json::json!({
            "type": "about:blank",
            "title": status.canonical_reason().unwrap_or("Refused"),
            "status": status.as_u16(),
            "detail": detail,
            "cause": cause.name(),
        });
        if matches!(cause, Cause::Rate | Cause::Quota | Cause::Concurrent | Cause::Max) {
            problem["limit"] = "{name}".into();
        }
        let content_type = HeaderValue::from_static("application/problem+json");
        Self { content_type, template: Template::json(&problem).unwrap_or_default() }
    }

    fn compile(body: &serde_json::Value, content_type: Option<&str>) -> Result<Self, String> {
        const JSON: &str = "application/json";
        let Some(text) = body.as_str() else {
            return Ok(Self {
                content_type: HeaderValue::from_static(JSON),
                template: Template::json(body)?,
            });
        };
        let looks_like_json = text.starts_with('{') && text[1..].trim_start().starts_with('"');
        let guess = if looks_like_json { JSON } else { "text/plain; charset=utf-8" };
        let context = match content_type.unwrap_or(guess) {
            json if json.contains("json") => EscapeContext::JsonString,
            markup if markup.contains("html") || markup.contains("xml") => EscapeContext::Markup,
            _ => EscapeContext::Text,
        };
        Ok(Self {
            content_type: HeaderValue::from_static(guess),
            template: Template::text(text, context)?,
        })
    }
}
