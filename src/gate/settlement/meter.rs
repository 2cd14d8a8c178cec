//! Follows a response for the charges that its head does not settle.

use http::StatusCode;
use smallvec::SmallVec;

use super::content::ContentReader;
use super::outcome::{Outcome, Response, reported_in};
use crate::gate::verdict::Verdict;
use crate::http::{Fields, Frame, Length, ResponseHead};
use crate::policy::{Limit, LimitId, Measured, Protocol, ResponseCost};

/// The limits whose charge is still unknown when the response starts, and what its body has shown.
pub struct BodyMeter {
    open: SmallVec<[LimitId; 4]>,
    status: StatusCode,
    /// The cost headers, and once the body has ended its cost trailers.
    cost_fields: Fields,
    relayed_bytes: u64,
    content: Option<ContentReader>,
    is_complete: bool,
}

impl BodyMeter {
    /// `None` if the head settles every charge.
    #[inline]
    pub fn for_response(
        verdict: &Verdict<'_>,
        head: &ResponseHead,
        length: Length,
    ) -> Option<Box<Self>> {
        let may_be_open = verdict.is_grpc() || !verdict.checks.late_costs().is_empty();
        let has_body = !matches!(length, Length::None | Length::Described(_));
        if may_be_open && has_body { Self::if_any_is_open(verdict, head, length) } else { None }
    }

    fn if_any_is_open(
        verdict: &Verdict<'_>,
        head: &ResponseHead,
        length: Length,
    ) -> Option<Box<Self>> {
        let is_tunnel = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let awaits_status =
            verdict.is_grpc() && head.status == StatusCode::OK && verdict.grpc_status.is_none();
        // Only HTTP/2 can send trailers after a body of a stated length.
        let may_have_trailers = !is_tunnel
            && (length.stated().is_none()
                || awaits_status
                || head.fields.has("trailer")
                || verdict.policy.origin.protocol == Protocol::Http2);
        let awaits_body = |cost: &ResponseCost| {
            let is_open_if_missing =
                may_have_trailers || cost.missing.as_ref().is_some_and(Measured::needs_response);
            let awaits_report = cost
                .header()
                .is_none_or(|name| is_open_if_missing && reported_in(&head.fields, name).is_err());
            awaits_report || cost.measured.needs_response()
        };
        let status = verdict.charged_status(head.status);
        let late_cost = |limit: &'_ Limit| verdict.checks.late_cost(limit.id).is_some();
        let is_open = |limit: &&Limit| {
            let has_late_cost =
                late_cost(limit) && limit.cost.of_response().is_some_and(awaits_body);
            match awaits_status {
                true => has_late_cost || !limit.charge.is_always(),
                false => has_late_cost && limit.charge.keeps(status),
            }
        };
        let mut open: Vec<&Limit> = verdict.results().map(|it| it.limit).filter(is_open).collect();
        open.dedup_by_key(|limit| limit.id);
        let costs = || open.iter().filter_map(|limit| limit.cost.of_response());
        let mut paths = Vec::new();
        for (path, _) in costs().flat_map(ResponseCost::paths) {
            if !paths.contains(path) {
                paths.push(path.clone());
            }
        }
        let reads_content = !is_tunnel && costs().any(ResponseCost::reads_content);
        (!open.is_empty()).then(|| {
            let mut meter = Box::new(Self {
                open: open.iter().map(|limit| limit.id).collect(),
                status: head.status,
                cost_fields: Fields::default(),
                relayed_bytes: 0,
                content: reads_content.then(|| ContentReader::new(&head.fields, paths)),
                is_complete: length == Length::Known(0) && !awaits_status,
            });
            meter.keep_cost_fields(verdict, &head.fields);
            meter
        })
    }

    pub fn is_open(&self, limit: &Limit) -> bool {
        self.open.contains(&limit.id)
    }

    /// Reads one frame of the body. It removes cost trailers, which are not for the caller.
    pub fn on_frame(&mut self, verdict: &mut Verdict<'_>, frame: &mut Frame<'_>) {
        match frame {
            Frame::Data(data) => {
                self.relayed_bytes += data.len() as u64;
                if let Some(content) = &mut self.content {
                    content.read(data);
                }
            }
            Frame::End(trailers) => {
                self.is_complete = true;
                if let Some(trailers) = trailers {
                    verdict.read_grpc_status(trailers);
                    self.keep_cost_fields(verdict, trailers);
                    verdict.policy.cost_headers.iter().for_each(|name| trailers.remove(name));
                }
            }
        }
    }

    fn keep_cost_fields(&mut self, verdict: &Verdict<'_>, fields: &Fields) {
        for name in &verdict.policy.cost_headers {
            fields.get(name).inspect(|value| self.cost_fields.set(name, value));
        }
    }

    /// Ends the metering, whether or not the body has ended.
    pub fn finish(&mut self) {
        if let Some(content) = &mut self.content {
            self.is_complete |= content.is_done();
            content.finish();
        }
    }

    /// What came of the request, once `finish` has been called.
    pub fn outcome(&self, verdict: &Verdict<'_>) -> Outcome<'_> {
        Outcome::Response(Response {
            status: verdict.charged_status(self.status),
            fields: &self.cost_fields,
            relayed_bytes: self.relayed_bytes,
            content: self.content.as_ref(),
            is_complete: self.is_complete,
        })
    }
}
