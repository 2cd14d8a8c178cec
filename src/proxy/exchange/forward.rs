//! Sends an admitted request to the origin, and waits for the head of its response.

use std::future::poll_fn;
use std::task::{Context, Poll};

use http::{StatusCode, Version};

use super::call::{Call, Upload};
use super::headers::{self, ConnectionOptions};
use crate::gate::{ForwardFailure, Permit};
use crate::http::{Frame, Length, Malformed};
use crate::policy::{Cause, Policy, Protocol};
use crate::proxy::origin::{ConnectError, HttpVersion, OriginStream};
use crate::proxy::transport::{TransportError, yield_to_ready_tasks};
use crate::proxy::worker::WorkerConfig;
use crate::time::Span;

/// 1xx responses to one request.
const MAX_INTERIM: u8 = 16;

/// The origin's response, as far as its head.
pub struct OriginResponse {
    pub origin: OriginStream,
    pub length: Length,
    pub upload: Upload,
}

/// Why a request got no response from the origin.
pub enum ForwardError {
    Failed(ForwardFailure),
    CallerGone,
}

/// Why no head came.
enum WaitError {
    Origin(TransportError),
    OriginTooSlow,
    Caller(ForwardError),
}

struct Waiting {
    upload: Upload,
    interim: u8,
    may_upgrade: bool,
    /// How long the caller may pause in its body. A gRPC stream may for any time.
    caller_timeout: Option<Span>,
    origin_timeout: Span,
}

impl Call<'_> {
    /// Sends the request, and waits for the head of a final response.
    pub(super) async fn forward(
        &mut self,
        current: &WorkerConfig,
        permit: &mut Permit<'_>,
        options: &ConnectionOptions,
    ) -> Result<OriginResponse, ForwardError> {
        let (policy, shared) = (current.policy(), &self.worker.shared);
        let verdict = permit.verdict();
        if !shared.breaker.allows(policy.origin.breaker, verdict.now) {
            return Err(ForwardError::Failed(ForwardFailure::NotSent(Cause::OriginUnavailable)));
        }
        let request_failed = |outcome, cause: &dyn std::fmt::Display| {
            tracing::debug!("a request failed, though the origin may be well: {cause}");
            ForwardError::Failed(outcome)
        };
        let failed = |outcome, cause: &dyn std::fmt::Display| {
            shared.breaker.failed(policy.origin.breaker, shared.node.store().now(), cause);
            ForwardError::Failed(outcome)
        };
        let version = http_version(policy, options, verdict.is_grpc());
        // Any caller can claim to send gRPC, and must not open the breaker for all by doing so.
        let is_guess = version == HttpVersion::Http2 && policy.origin.protocol == Protocol::Auto;
        let head = &mut self.heads.request;
        let may_pause =
            version == HttpVersion::Http2 && head.version == Version::HTTP_2 && verdict.is_grpc();
        headers::add_forwarding(&mut head.fields, self.peer, options, &current.config.loaded);
        permit.add_origin_headers(&mut head.fields);
        let length = self
            .buffered
            .as_ref()
            .map_or(self.length, |buffered| Length::Known(buffered.bytes.len() as u64));
        // RFC 9110, 9.2.2: only what is idempotent may be sent again.
        let may_resend = head.method.is_idempotent() && length.is_empty();
        let mut reused = current.pool.reuse(head, length, version);
        let mut unreached: fn(Cause) -> ForwardFailure = ForwardFailure::NotSent;
        loop {
            let mut origin = match reused.take() {
                Some(origin) => origin,
                None => {
                    match Box::pin(current.pool.open(&self.heads.request, length, version)).await {
                        Ok(origin) => origin,
                        Err(ConnectError::Transport(TransportError::Malformed(_))) => {
                            return Err(ForwardError::Failed(unreached(Cause::BadRequest)));
                        }
                        Err(cause @ ConnectError::TimedOut) => {
                            return Err(failed(unreached(Cause::OriginTimeout), &cause));
                        }
                        Err(cause) if cause.is_out_of_descriptors() => {
                            return Err(request_failed(unreached(Cause::Busy), &cause));
                        }
                        Err(cause) if is_guess && cause.is_failed_handshake() => {
                            return Err(request_failed(unreached(Cause::OriginFailed), &cause));
                        }
                        Err(cause) => return Err(failed(unreached(Cause::OriginFailed), &cause)),
                    }
                }
            };
            if let Some(buffered) = &self.buffered {
                origin.upstream().body().queue(Frame::Data(&buffered.bytes));
                origin.upstream().body().queue(Frame::End(None));
            }
            yield_to_ready_tasks().await;
            permit.on_sent();
            self.caller.send_continue();
            self.deadline.restart();
            let mut waiting = Waiting {
                upload: Upload::Sending,
                interim: 0,
                may_upgrade: options.upgrade.is_some(),
                caller_timeout: (!may_pause).then_some(policy.listen.body_timeout),
                origin_timeout: policy.origin.response_timeout,
            };
            match poll_fn(|cx| self.poll_response(cx, &mut origin, &mut waiting)).await {
                Ok(length) => {
                    shared.breaker.succeeded();
                    yield_to_ready_tasks().await;

                    return Ok(OriginResponse { origin, length, upload: waiting.upload });
                }
                Err(WaitError::Origin(_)) if may_resend && origin.upstream().may_be_stale() => {
                    unreached = ForwardFailure::NoResponse;
                }
                Err(WaitError::Origin(error)) if is_guess || error.is_stream_reset() => {
                    return Err(request_failed(
                        ForwardFailure::NoResponse(Cause::OriginFailed),
                        &error,
                    ));
                }
                Err(WaitError::Origin(error)) => {
                    return Err(failed(ForwardFailure::NoResponse(Cause::OriginFailed), &error));
                }
                Err(WaitError::OriginTooSlow) => {
                    let cause = "it did not answer within response_timeout";
                    return Err(failed(ForwardFailure::NoResponse(Cause::OriginTimeout), &cause));
                }
                Err(WaitError::Caller(error)) => return Err(error),
            }
        }
    }

    fn poll_response(
        &mut self,
        cx: &mut Context<'_>,
        origin: &mut OriginStream,
        waiting: &mut Waiting,
    ) -> Poll<Result<Length, WaitError>> {
        let blame_caller =
            |cause| Err(WaitError::Caller(ForwardError::Failed(ForwardFailure::NoResponse(cause))));
        let gone = || Poll::Ready(Err(WaitError::Caller(ForwardError::CallerGone)));
        let awaits_caller = match self.upload(cx, origin, &mut waiting.upload) {
            Ok(awaits_caller) => awaits_caller,
            Err(TransportError::Malformed(_)) => {
                return Poll::Ready(blame_caller(Cause::BadRequest));
            }
            Err(_) => return gone(),
        };
        let head = &mut self.heads.response;
        while let Poll::Ready(length) =
            origin.upstream().poll_head(cx, head).map_err(WaitError::Origin)?
        {
            let is_switch = head.status == StatusCode::SWITCHING_PROTOCOLS;
            if !head.status.is_informational() || (is_switch && waiting.may_upgrade) {
                return Poll::Ready(Ok(length));
            }
            waiting.interim += 1;
            if is_switch || waiting.interim > MAX_INTERIM {
                return Poll::Ready(Err(WaitError::Origin(Malformed::Syntax.into())));
            } else if head.status != StatusCode::CONTINUE {
                head.fields.remove_hop_by_hop();
                self.caller.send_interim(head);
            }
        }
        if let Poll::Ready(Err(_)) = self.caller.body().poll_flush(cx) {
            return gone();
        }
        if awaits_caller {
            if waiting.caller_timeout.is_some_and(|timeout| self.deadline.poll_expired(cx, timeout))
            {
                return Poll::Ready(blame_caller(Cause::BodyTimeout));
            }
        } else if self.has_left(cx, waiting.upload) {
            return gone();
        } else if self.deadline.poll_expired(cx, waiting.origin_timeout) {
            return Poll::Ready(Err(WaitError::OriginTooSlow));
        }
        Poll::Pending
    }
}

fn http_version(policy: &Policy, options: &ConnectionOptions, is_grpc: bool) -> HttpVersion {
    match policy.origin.protocol {
        _ if options.upgrade.is_some() => HttpVersion::Http1,
        Protocol::Http1 => HttpVersion::Http1,
        Protocol::Http2 => HttpVersion::Http2,
        Protocol::Auto if is_grpc => HttpVersion::Http2,
        Protocol::Auto => HttpVersion::Either,
    }
}
