//! How an admitted request ended, and what that makes it cost.

use http::{HeaderName, StatusCode};

use super::content::ContentReader;
use crate::gate::selection::{LateCost, MissingCost};
use crate::gate::verdict::{CheckResult, Verdict};
use crate::http::Fields;
use crate::limit::Amount;
use crate::policy::{Cause, CostReport, Limit, Measured, ResponseCost};

/// Why an admitted request got no response from the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ForwardFailure {
    /// The origin never had the request, so no quota is charged, whatever `charge` says.
    NotSent(Cause),
    /// The origin may have had the request.
    NoResponse(Cause),
}

impl ForwardFailure {
    pub fn cause(self) -> Cause {
        let (Self::NotSent(cause) | Self::NoResponse(cause)) = self;
        cause
    }
}

/// What came of forwarding a request.
#[derive(Clone, Copy)]
pub enum Outcome<'o> {
    Response(Response<'o>),
    Failure(ForwardFailure),
    /// The caller left before the request was sent.
    Withdrawn,
    /// The caller left after the request was sent, and before any response.
    Abandoned,
}

/// As much of a response as its costs depend on.
#[derive(Clone, Copy)]
pub struct Response<'o> {
    /// For a gRPC call, the one that its `grpc-status` stands for.
    pub status: StatusCode,
    /// The headers or trailers in which a cost may be reported.
    pub fields: &'o Fields,
    pub relayed_bytes: u64,
    pub content: Option<&'o ContentReader>,
    pub is_complete: bool,
}

/// What one check should have been charged.
#[derive(Clone, Copy)]
pub struct Due {
    pub amount: Amount,
    /// The request stays charged, even if at no cost.
    pub is_kept: bool,
    /// Why the amount is not one that the response reported.
    pub missing: Option<MissingCost>,
}

impl Outcome<'_> {
    /// Whether a limit's charge stands. If not, it is refunded.
    #[inline]
    pub fn keeps(self, limit: &Limit) -> bool {
        match self {
            Self::Response(response) => limit.charge.keeps(response.status),
            Self::Failure(ForwardFailure::NotSent(_)) if limit.cause == Cause::Quota => false,
            // These responses have a Retry-After, which a spent rate would make untrue.
            Self::Failure(ForwardFailure::NotSent(Cause::OriginUnavailable | Cause::Busy))
                if !limit.count_refused =>
            {
                false
            }
            Self::Failure(failure) => limit.charge.keeps(failure.cause().defaults().status),
            Self::Withdrawn => false,
            Self::Abandoned => true,
        }
    }

    #[inline]
    pub fn due(self, verdict: &Verdict<'_>, result: &CheckResult<'_>) -> Due {
        let (limit, charged) = (result.limit, result.check.cost);
        if !self.keeps(limit) {
            return Due { amount: Amount::ZERO, is_kept: false, missing: None };
        }
        let (amount, missing) = match limit.cost.of_response() {
            Some(cost) if let Some(late) = verdict.checks.late_cost(limit.id) => {
                self.late_amount(cost, late, charged)
            }
            _ => (charged, None),
        };
        Due { amount, is_kept: true, missing }
    }

    /// A response that is not complete costs `missing`, but never less than it had shown.
    fn late_amount(
        self,
        cost: &ResponseCost,
        late: &LateCost,
        reserved: Amount,
    ) -> (Amount, Option<MissingCost>) {
        let response = match (late.given, self) {
            (Some(amount), _) => return (amount, None),
            (_, Self::Failure(ForwardFailure::NotSent(_))) => return (reserved, None),
            (_, Self::Response(response)) => Some(response),
            _ => None,
        };
        let content = response.and_then(|response| response.content);
        let relayed = response.map_or(0, |response| response.relayed_bytes);
        let size = |measured: &Measured, bytes| {
            let events = content.map_or(0, ContentReader::event_count);
            measured.per_byte.times(Amount::units(bytes))
                + measured.per_event.times(Amount::units(events))
        };
        let (reported, fault) = match response {
            Some(response) => response.reported(cost.report.as_ref()),
            None => (Amount::ZERO, Some(MissingCost::Incomplete)),
        };
        let shown = reported + late.measured_on_request + size(&cost.measured, relayed);
        // As an estimate of the work done, bytes count decompressed.
        let length = content.map_or(0, ContentReader::length).max(relayed);
        let estimate = match (fault, &cost.missing) {
            (None, _) => Amount::ZERO,
            (Some(_), Some(missing)) => late.missing_on_request + size(missing, length),
            (Some(_), None) => reserved,
        };
        (shown.max(estimate), fault)
    }
}

impl<'o> Response<'o> {
    /// A response of which the body makes no difference.
    #[inline]
    pub fn of_head(status: StatusCode, fields: &'o Fields) -> Self {
        Self { status, fields, relayed_bytes: 0, content: None, is_complete: true }
    }

    /// What the response has reported so far, and why that is not its final cost, if it is not.
    fn reported(&self, report: Option<&CostReport>) -> (Amount, Option<MissingCost>) {
        let (reported, fault) = match (report, self.content) {
            (None, _) => (Amount::ZERO, None),
            (Some(CostReport::Header(name)), _) => match reported_in(self.fields, name) {
                Ok(amount) => return (amount, None),
                Err(fault) => (Amount::ZERO, Some(fault)),
            },
            (Some(CostReport::Body(paths)), Some(content)) => content.reported(paths),
            (Some(CostReport::Body(_)), None) => (Amount::ZERO, Some(MissingCost::Absent)),
        };
        (reported, if self.is_complete { fault } else { Some(MissingCost::Incomplete) })
    }
}

/// The cost that the origin reports in a header or trailer.
pub fn reported_in(fields: &Fields, name: &HeaderName) -> Result<Amount, MissingCost> {
    let text = fields.text(name).ok_or(MissingCost::Absent)?;
    Amount::parse_rounding_up(text).map_err(|_| MissingCost::Invalid)
}
