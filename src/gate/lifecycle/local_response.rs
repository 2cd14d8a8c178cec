//! A response that headgate makes itself.

use http::StatusCode;

use super::in_flight::RequestState;
use crate::gate::admission::Recheck;
use crate::gate::verdict::Verdict;
use crate::http::ResponseHead;

/// A refusal, a failure to forward, a preflight's answer or the caller's allowance.
#[must_use]
pub struct LocalResponse<'a> {
    pub(super) request: Box<RequestState<'a>>,
    pub(super) content: Content,
}

pub(super) enum Content {
    /// The verdict says why.
    Refusal,
    /// Refused as `busy`, unless the adapter checks the request again.
    Recheck(Box<Recheck>),
    Preflight(Box<ResponseHead>),
    /// A JSON document.
    Allowance(Box<str>),
}

impl<'a> LocalResponse<'a> {
    pub(super) fn refusal(request: Box<RequestState<'a>>) -> Self {
        Self { request, content: Content::Refusal }
    }

    pub fn verdict(&self) -> &Verdict<'a> {
        &self.request.verdict
    }

    pub fn is_preflight(&self) -> bool {
        matches!(self.content, Content::Preflight(_))
    }

    /// If the rules were replaced while the request waited, gives what a new
    /// [`Session`](crate::gate::Session) needs to go on with it. That is not logged as a refusal.
    pub fn into_recheck(mut self) -> Result<Box<Recheck>, Self> {
        match self.content {
            Content::Recheck(recheck) => {
                self.request.observer = None;
                Ok(recheck)
            }
            _ => Err(self),
        }
    }

    /// Sets the response's status, adds its headers, and returns its body.
    pub fn write(self, head: &mut ResponseHead) -> Vec<u8> {
        let Self { mut request, content } = self;
        request.commit();
        let verdict = &request.verdict;
        let body = match (&verdict.refused, content) {
            (Some(refused), _) => verdict.write_refusal(refused, head),
            (None, Content::Preflight(answer)) => {
                head.status = answer.status;
                answer.fields.iter().for_each(|(name, value)| head.fields.add(name, value));
                Vec::new()
            }
            (None, Content::Allowance(json)) => {
                head.status = StatusCode::OK;
                head.fields.add("Content-Type", "application/json");
                head.fields.add("Cache-Control", "no-store");
                verdict.add_response_headers(&mut head.fields);
                json.into_boxed_bytes().into()
            }
            (None, Content::Refusal | Content::Recheck(_)) => {
                head.status = StatusCode::BAD_GATEWAY;
                Vec::new()
            }
        };
        request.status = Some(head.status);
        body
    }
}
