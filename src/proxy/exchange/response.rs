//! Relays the origin's response to the caller.

use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::Poll;

use http::StatusCode;

use super::call::{Aborted, Call, Upload};
use super::forward::OriginResponse;
use super::headers;
use super::metered::MeteredBody;
use crate::gate::{LocalResponse, Pending, Permit};
use crate::http::Length;
use crate::proxy::origin::Pool;
use crate::proxy::transport::{RelayState, TransportError, relay};
use crate::proxy::worker::{StreamKind, WorkerConfig};
use crate::time::Span;

/// A response whose head is queued.
pub struct ResponseBody {
    answer: OriginResponse,
    /// A stream must not keep the idle connections of a pool that a reload has replaced.
    pool: Weak<Pool>,
    pub kind: StreamKind,
    is_tunnel: bool,
    /// How long the origin may pause. A body of no stated length may pause for any time.
    origin_timeout: Option<Span>,
}

impl Call<'_> {
    /// Queues the head of the origin's response for the caller, unless the gate replaces it.
    pub(super) async fn send_response_head<'s>(
        &mut self,
        current: &WorkerConfig,
        permit: Permit<'s>,
        mut answer: OriginResponse,
    ) -> Result<(ResponseBody, Pending<'s>), LocalResponse<'s>> {
        let head = &mut self.heads.response;
        let is_tunnel = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let protocol = is_tunnel.then(|| head.fields.get("upgrade").unwrap_or_default().to_vec());
        head.fields.remove_hop_by_hop();
        if let Some(protocol) = protocol {
            headers::add_upgrade(&mut head.fields, &protocol);
            answer.upload = Upload::Sending;
        }
        if !head.fields.has("date") {
            headers::ensure_date(&mut head.fields, self.worker.shared.node.store().now());
        }
        let is_grpc = permit.verdict().is_grpc();
        let pending = permit.on_response(head, answer.length).await?;
        let is_open_ended = matches!(answer.length, Length::Chunked | Length::UntilClose);
        let is_event_stream = || {
            head.fields
                .get("content-type")
                .is_some_and(|kind| kind.starts_with(b"text/event-stream"))
        };
        let is_endless = is_open_ended && (is_tunnel || is_grpc || is_event_stream());
        self.caller.respond(head, answer.length);
        let body = ResponseBody {
            answer,
            pool: Rc::downgrade(&current.pool),
            kind: if is_endless { StreamKind::OpenEnded } else { StreamKind::Finite },
            is_tunnel,
            origin_timeout: (!is_open_ended).then_some(current.policy().origin.response_timeout),
        };
        Ok((body, pending))
    }

    /// Relays a body that a cost depends on. Its end is sent once that cost is on record.
    pub(super) async fn stream_metered(
        &mut self,
        body: ResponseBody,
        pending: Pending<'_>,
        caller_timeout: Span,
    ) -> Result<(), Aborted> {
        let mut metered = MeteredBody::new(pending, body.answer.length);
        self.stream(body, Some(&mut metered), caller_timeout).await?;
        metered.finish(self.caller.body()).await?;
        self.flush(caller_timeout).await
    }

    /// Sends all that is queued for the caller.
    pub(super) async fn flush(&mut self, timeout: Span) -> Result<(), Aborted> {
        self.deadline.restart();
        poll_fn(|cx| match self.caller.body().poll_flush(cx) {
            Poll::Pending if self.deadline.poll_expired(cx, timeout) => Poll::Ready(Err(Aborted)),
            polled => polled.map_err(|_| Aborted),
        })
        .await
    }

    /// Relays the response's body, and any of the request's that is left.
    pub(super) async fn stream(
        &mut self,
        mut streaming: ResponseBody,
        mut metered: Option<&mut MeteredBody<'_>>,
        caller_timeout: Span,
    ) -> Result<(), Aborted> {
        let OriginResponse { origin, upload, .. } = &mut streaming.answer;
        self.deadline.restart();
        poll_fn(|cx| {
            match self.upload(cx, origin, upload) {
                Ok(_) => {}
                // A caller may give up on its body once it sees that it has been answered.
                Err(TransportError::Closed) => *upload = Upload::Abandoned,
                Err(_) => return Poll::Ready(Err(Aborted)),
            }
            let (from, to) = (origin.upstream().body(), self.caller.body());
            let state = match &mut metered {
                None => relay(cx, from, to, self.deadline),
                Some(metered) => relay(cx, from, &mut metered.sink(to), self.deadline),
            };
            let timeout = match state {
                RelayState::Done => return Poll::Ready(Ok(())),
                RelayState::CannotRead(_) | RelayState::CannotWrite => {
                    // The caller was charged, so it is shown what there is.
                    let _ = self.caller.body().poll_flush(cx);
                    return Poll::Ready(Err(Aborted));
                }
                RelayState::Writing => Some(caller_timeout),
                // The caller has closed its half of the tunnel, and the origin should follow.
                RelayState::Reading if streaming.is_tunnel => {
                    (*upload != Upload::Sending).then_some(caller_timeout)
                }
                RelayState::Reading if self.has_left(cx, *upload) => {
                    return Poll::Ready(Err(Aborted));
                }
                RelayState::Reading => streaming.origin_timeout,
            };
            match timeout {
                Some(timeout) if self.deadline.poll_expired(cx, timeout) => {
                    Poll::Ready(Err(Aborted))
                }
                _ => Poll::Pending,
            }
        })
        .await?;
        if let (Upload::Done, Some(pool)) = (streaming.answer.upload, streaming.pool.upgrade()) {
            pool.put_back(streaming.answer.origin);
        }
        Ok(())
    }
}
