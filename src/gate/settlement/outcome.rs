//! How an admitted request ended, and what that makes it cost.

use http::HeaderName;

use crate::gate::verdict::CheckResult;
use crate::http::{Fields, ResponseHead};
use crate::limit::Amount;
use crate::policy::{Cause, Cost};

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
    Response(&'o ResponseHead),
    Failure(ForwardFailure),
}

impl Outcome<'_> {
    /// Whether a limit's charge stands. If not, it is refunded.
    #[inline]
    pub fn keeps(self, result: &CheckResult<'_>) -> bool {
        let limit = result.limit;
        match self {
            Self::Response(head) => limit.charge.keeps(head.status),
            Self::Failure(ForwardFailure::NotSent(_)) if limit.cause == Cause::Quota => false,
            // These responses have a Retry-After, which a spent rate would make untrue.
            Self::Failure(ForwardFailure::NotSent(Cause::OriginUnavailable | Cause::Busy))
                if !limit.count_refused =>
            {
                false
            }
            Self::Failure(failure) => limit.charge.keeps(failure.cause().defaults().status),
        }
    }

    /// What one check should have been charged.
    #[inline]
    pub fn due(self, result: &CheckResult<'_>) -> Amount {
        match (&result.limit.cost, self) {
            _ if !self.keeps(result) => Amount::ZERO,
            (Cost::Reported(name), Self::Response(head)) => {
                reported_cost(&head.fields, name).unwrap_or(result.check.cost)
            }
            _ => result.check.cost,
        }
    }
}

/// The cost that the origin reports in a header or trailer, if that is a valid amount.
pub fn reported_cost(fields: &Fields, name: &HeaderName) -> Option<Amount> {
    Amount::parse_rounding_up(fields.text(name)?).ok()
}
