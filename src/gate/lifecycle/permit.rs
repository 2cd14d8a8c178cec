//! An admitted request, until the origin answers.

use super::in_flight::{InFlight, Progress};
use super::local_response::LocalResponse;
use super::pending::Pending;
use crate::gate::refused::Refused;
use crate::gate::settlement::{BodyMeter, ConcurrencyPermit, ForwardFailure, Outcome, settle};
use crate::gate::verdict::Verdict;
use crate::http::{Fields, Length, ResponseHead};

/// A request that has been charged and may go to the origin. Drop it if the caller hangs up: the
/// request is refunded unless it was sent.
#[must_use]
pub struct Permit<'a>(Box<InFlight<'a>>);

impl<'a> Permit<'a> {
    #[inline]
    pub(super) fn new(mut request: Box<InFlight<'a>>) -> Self {
        request.progress = Progress::Permitted;
        request.slots = ConcurrencyPermit::of(request.store, &request.verdict);
        Self(request)
    }

    pub fn verdict(&self) -> &Verdict<'a> {
        &self.0.verdict
    }

    /// Adds the `X-Headgate-` headers to the request.
    pub fn add_origin_headers(&self, headers: &mut Fields) {
        self.0.verdict.add_origin_headers(headers);
    }

    /// From here on the origin may have the request, so a hang-up no longer refunds it.
    pub fn on_sent(&mut self) {
        self.0.progress = Progress::Sent;
    }

    /// Settles by the origin's status and headers, puts the charges on record, and rewrites `head`
    /// for the caller. If the store cannot record them, the caller gets a refusal instead.
    #[inline]
    pub async fn on_response(
        self,
        head: &mut ResponseHead,
        length: Length,
    ) -> Result<Pending<'a>, LocalResponse<'a>> {
        let mut request = self.0;
        request.progress = Progress::Sent;
        if request.observer.is_some() {
            request.origin_time = Some(request.store.now() - request.verdict.now);
        }
        let (store, verdict) = (request.store, &mut request.verdict);
        let meter = BodyMeter::for_response(verdict, head, length);
        let outcome = Outcome::Response(head);
        settle(store, verdict, |result| outcome.due(result)).await;
        request.commit();
        if request.verdict.refused.is_some() {
            request.origin_time = None;
            return Err(LocalResponse::refusal(request));
        }
        request.status = Some(head.status);
        request.verdict.add_response_headers(&mut head.fields);
        Ok(Pending::new(request, meter))
    }

    /// Settles a request that got no response, and gives the answer for its caller.
    pub async fn on_failure(self, failure: ForwardFailure) -> LocalResponse<'a> {
        let mut request = self.0;
        request.progress = match failure {
            ForwardFailure::NotSent(_) => Progress::SendFailed,
            ForwardFailure::NoResponse(_) => Progress::Sent,
        };
        request.verdict.refused = Some(Refused::because(failure.cause()));
        let outcome = Outcome::Failure(failure);
        settle(request.store, &mut request.verdict, |result| outcome.due(result)).await;
        LocalResponse::refusal(request)
    }
}
