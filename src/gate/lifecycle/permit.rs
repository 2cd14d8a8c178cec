//! An admitted request, until the origin answers.

use super::in_flight::{Progress, RequestState};
use super::local_response::LocalResponse;
use super::pending::Pending;
use crate::gate::refused::Refused;
use crate::gate::settlement::{
    BodyMeter, ConcurrencyPermit, Corrections, ForwardFailure, Outcome, Response,
    accept_only_readable_codings,
};
use crate::gate::verdict::Verdict;
use crate::http::{Fields, Length, ResponseHead};

/// A request that has been charged and may go to the origin. Drop it if the caller hangs up: the
/// request is refunded unless it was sent.
#[must_use]
pub struct Permit<'a>(Box<RequestState<'a>>);

impl<'a> Permit<'a> {
    #[inline]
    pub(super) fn new(mut request: Box<RequestState<'a>>) -> Self {
        request.progress = Progress::Permitted;
        request.slots = ConcurrencyPermit::of(request.store, &request.verdict);
        Self(request)
    }

    pub fn verdict(&self) -> &Verdict<'a> {
        &self.0.verdict
    }

    /// Adds the `X-Headgate-` headers to the request, and asks for a response that can be metered.
    pub fn add_origin_headers(&self, headers: &mut Fields) {
        let verdict = &self.0.verdict;
        verdict.add_origin_headers(headers);
        let late = verdict.checks.late_costs().iter();
        let mut costs = late.filter_map(|late| verdict.policy.limit(late.limit).cost.of_response());
        if costs.any(|cost| cost.reads_content()) {
            accept_only_readable_codings(headers);
        }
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
        request.progress = Progress::Settled;
        if request.observer.is_some() {
            request.origin_time = Some(request.store.now() - request.verdict.now);
        }
        let RequestState { store, verdict, meter, .. } = &mut *request;
        verdict.read_grpc_status(&head.fields);
        *meter = BodyMeter::for_response(verdict, head, length);
        let outcome =
            Outcome::Response(Response::of_head(verdict.charged_status(head.status), &head.fields));
        let is_settled = |limit: &_| meter.as_ref().is_none_or(|meter| !meter.is_open(limit));
        Corrections::of(verdict, outcome, is_settled).settle(store, verdict).await;
        request.commit();
        if request.verdict.refused.is_some() {
            request.origin_time = None;
            return Err(LocalResponse::refusal(request));
        }
        request.status = Some(head.status);
        request.verdict.add_response_headers(&mut head.fields);
        Ok(Pending::new(request))
    }

    /// Settles a request that got no response, and gives the answer for its caller.
    pub async fn on_failure(self, failure: ForwardFailure) -> LocalResponse<'a> {
        let mut request = self.0;
        request.progress = match failure {
            ForwardFailure::NotSent(_) => Progress::SendFailed,
            ForwardFailure::NoResponse(_) => Progress::Settled,
        };
        request.verdict.refused = Some(Refused::because(failure.cause()));
        let RequestState { store, verdict, .. } = &mut *request;
        Corrections::of(verdict, Outcome::Failure(failure), |_| true).settle(store, verdict).await;
        LocalResponse::refusal(request)
    }
}
