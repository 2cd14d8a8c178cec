//! Why one request is refused.

use std::borrow::Cow;

use crate::limit::Retry;
use crate::policy::{BodyLimits, Cause};

#[derive(Clone, Debug)]
pub struct Refused<'a> {
    pub cause: Cause,
    /// Which of the request's checks gives the status and body, if a limit refused.
    pub check: Option<u16>,
    /// When every limit will admit the same request. `Now` where waiting is not the cure.
    pub retry: Retry,
    pub scope: Option<&'a str>,
    /// Replaces the default body's detail. It never repeats what the caller sent.
    pub detail: Option<Cow<'static, str>>,
}

impl Refused<'_> {
    pub fn because(cause: Cause) -> Self {
        Self { cause, check: None, retry: Retry::Now, scope: None, detail: None }
    }

    /// Such a request spends nothing, not even its address's rates.
    pub fn is_unreadable(&self) -> bool {
        matches!(self.cause, Cause::BadRequest | Cause::BodyTooLarge | Cause::BodyTimeout)
    }

    pub fn saying(self, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn bad_request(detail: impl Into<Cow<'static, str>>) -> Self {
        Self::because(Cause::BadRequest).saying(detail)
    }

    pub fn too_large(limits: &BodyLimits) -> Self {
        Self::because(Cause::BodyTooLarge)
            .saying(format!("The body is larger than {} bytes.", limits.max_size.0))
    }
}
