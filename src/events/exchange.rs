//! A decided request, as the metrics, logs and webhooks see it.

use std::time::Duration;

use http::StatusCode;

use crate::gate::{Request, Verdict};
use crate::policy::{Action, Limit};

/// A decided request, at the moment that its response starts or its caller hangs up.
pub struct Exchange<'a, 'v> {
    /// The headers that the policy logs are as the limits saw them, not as the origin did.
    pub request: Request<'a>,
    pub verdict: &'a Verdict<'v>,
    /// `None` if the caller hung up first.
    pub status: Option<StatusCode>,
    /// How long the origin took to start its response, if it did.
    pub origin_time: Option<Duration>,
}

/// What happened to a request that did not fit a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Refused,
    Shadow,
    Flagged,
    Overage,
}

impl Effect {
    /// In the order of declaration.
    pub const ALL: [Self; 4] = [Self::Refused, Self::Shadow, Self::Flagged, Self::Overage];

    pub fn name(self) -> &'static str {
        ["refused", "shadow", "flagged", "overage"][self as usize]
    }

    /// Each limit that a request did not fit, once. A refused request is not flagged or billed.
    pub fn all_of<'v>(verdict: &'v Verdict<'_>) -> impl Iterator<Item = (&'v Limit, Self)> {
        let mut last = None;
        let unfit = verdict.results().filter(|result| !result.state.fits);
        let effects = unfit
            .filter(move |result| last.replace(result.limit.id) != Some(result.limit.id))
            .map(|result| {
                (
                    result.limit,
                    if result.refuses() { Self::Refused } else { Self::of_exceeding(result.limit) },
                )
            });
        effects.filter(|(_, effect)| {
            verdict.admitted || matches!(effect, Self::Refused | Self::Shadow)
        })
    }

    /// The effect of exceeding `limit` when it does not refuse the request.
    pub fn of_exceeding(limit: &Limit) -> Self {
        match limit.action {
            Action::Shadow => Self::Shadow,
            Action::Flag { .. } => Self::Flagged,
            Action::Refuse | Action::Delay { .. } => Self::Overage,
        }
    }
}
