//! Why one request is refused.

use std::borrow::Cow;

use crate::limit::Retry;
use crate::policy::{BodyLimits, Cause};

/// The cause of a refusal, and what its response needs.
#[derive(Clone, Debug)]
pub struct Refused<'a> {
    pub cause: Cause,
    /// Which of the request's checks gives the status and body, if a limit refused.
    pub check: Option<u16>,
    /// When every limit will admit the same request. `Now` if waiting would not help.
    pub retry: Retry,
    pub scope: Option<&'a str>,
    /// Replaces the default body's detail. It never repeats what the caller sent.
    pub detail: Option<Cow<'static, str>>,
}

impl Refused<'_> {
    pub fn because(cause: Cause) -> Self {
        Self { cause, check: None, retry: Retry::Now, scope: None, detail: None }
    }

    /// An unreadable request is charged nothing, not even its address's rates.
    pub fn is_unreadable(&self) -> bool {
        matches!(self.cause, Cause::BadRequest | Cause::BodyTooLarge | Cause::BodyTimeout)
    }

    pub fn with_detail(self, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn bad_request(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::because(Cause::BadRequest).with_detail(detail)
    }

    pub fn too_large(limits: &BodyLimits) -> Self {
        Self::because(Cause::BodyTooLarge)
            .with_detail(format!("The body is larger than {} bytes.", limits.max_size.0))
    }
}
