//! Finds the costs that a response reports after its head.

use http::StatusCode;

use super::outcome::{Outcome, reported_cost};
use crate::gate::verdict::{CheckResult, Verdict};
use crate::http::{Frame, Length, ResponseHead};
use crate::limit::Amount;
use crate::policy::Cost;

/// The checks whose cost is still unknown when the response starts.
pub struct BodyMeter {
    open: Vec<OpenCharge>,
}

struct OpenCharge {
    /// Among the verdict's checks.
    index: usize,
    reported: Option<Amount>,
}

impl BodyMeter {
    /// `None` if the head settles every charge.
    #[inline]
    pub fn for_response(
        verdict: &Verdict<'_>,
        head: &ResponseHead,
        length: Length,
    ) -> Option<Self> {
        let may_have_trailers = matches!(length, Length::Chunked | Length::UntilClose)
            && head.status != StatusCode::SWITCHING_PROTOCOLS;
        if verdict.policy.cost_headers.is_empty() || !may_have_trailers {
            return None;
        }
        let is_open = |result: &CheckResult<'_>| {
            matches!(&result.limit.cost, Cost::Reported(name) if !head.fields.has(name))
                && Outcome::Response(head).keeps(result)
        };
        let open = verdict.results().filter(is_open);
        let open: Vec<_> =
            open.map(|result| OpenCharge { index: result.index, reported: None }).collect();
        (!open.is_empty()).then_some(Self { open })
    }

    /// Reads one frame of the body. It removes cost trailers, which are not for the caller.
    pub fn on_frame(&mut self, verdict: &Verdict<'_>, frame: &mut Frame<'_>) {
        let Frame::End(Some(trailers)) = frame else { return };
        for result in verdict.results() {
            let charge = self.open.iter_mut().find(|charge| charge.index == result.index);
            if let (Some(charge), Cost::Reported(name)) = (charge, &result.limit.cost) {
                charge.reported = reported_cost(trailers, name);
            }
        }
        verdict.policy.cost_headers.iter().for_each(|name| trailers.remove(name));
    }

    /// What one check is due, by the body so far.
    pub fn due(&self, result: &CheckResult<'_>) -> Amount {
        let charge = self.open.iter().find(|charge| charge.index == result.index);
        charge.and_then(|charge| charge.reported).unwrap_or(result.check.cost)
    }
}
