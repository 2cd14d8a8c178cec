//! An admitted request's way to the origin, and its response's way back.

use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};

use http::{StatusCode, Version};

use super::exchange::{Call, Cut, has_hung_up};
use super::flow::{Fault, Relay, relay};
use super::headers::{self, Wishes};
use super::origin::{Link, Pool, Speak, Unreached};
use super::turn::let_others_catch_up;
use super::worker::{Current, Lasting};
use crate::gate::{ConcurrencyPermit, Outcome, Verdict};
use crate::http::{Frame, Length, Malformed};
use crate::policy::{Cause, Policy, Protocol};
use crate::time::Span;

/// 1xx responses to one request.
const MOST_INTERIM: u8 = 16;

/// The origin's response, as far as its head.
pub struct Answer {
    link: Link,
    length: Length,
    upload: Upload,
    pub waited: Span,
}

pub enum Unanswered {
    Because(Outcome<'static>),
    CallerGone,
}

/// The request's body, which goes on being sent after a response has started.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Upload {
    Going,
    Done,
    /// It will not be finished: the origin stopped reading, or the caller stopped sending.
    Spurned,
}

/// A response whose head is queued.
pub struct Streaming {
    answer: Answer,
    /// A stream must not keep the idle connections of a pool that a reload has replaced.
    pool: Weak<Pool>,
    pub lasting: Lasting,
    is_tunnel: bool,
    /// How long the origin may pause. A body of no stated length may pause for any time.
    origin_patience: Option<Span>,
    _slots: Option<Box<ConcurrencyPermit>>,
}

/// Why no head came.
enum Silence {
    Origin(Fault),
    OriginTooSlow,
    Caller(Unanswered),
}

struct Waiting {
    upload: Upload,
    interim: u8,
    may_upgrade: bool,
    /// How long the caller may pause in its body. A gRPC stream may for any time.
    caller_patience: Option<Span>,
    origin_patience: Span,
}

impl Call<'_> {
    /// Sends the request, and waits for the head of a final response.
    pub(super) async fn forward(
        &mut self,
        current: &Current,
        verdict: &mut Verdict<'_>,
        wishes: &Wishes,
    ) -> Result<Answer, Unanswered> {
        let (policy, shared) = (current.policy(), &self.worker.shared);
        if !shared.breaker.lets_through(policy.origin.breaker, verdict.now) {
            return Err(Unanswered::Because(Outcome::NotSent(Cause::OriginUnavailable)));
        }
        let excused = |outcome, cause: &dyn std::fmt::Display| {
            tracing::debug!("a request failed, though the origin may be well: {cause}");
            Unanswered::Because(outcome)
        };
        let failed = |outcome, cause: &dyn std::fmt::Display| {
            shared.breaker.failed(policy.origin.breaker, shared.node.store().now(), cause);
            Unanswered::Because(outcome)
        };
        let speak = speak(policy, wishes, verdict.is_grpc());
        // Any caller can claim to send gRPC, and must not open the breaker for all by doing so.
        let is_guess = speak == Speak::Http2 && policy.origin.protocol == Protocol::Auto;
        let head = &mut self.heads.request;
        let may_pause =
            speak == Speak::Http2 && head.version == Version::HTTP_2 && verdict.is_grpc();
        headers::address(&mut head.fields, self.peer, wishes, &current.config.loaded);
        verdict.inform_origin(&mut head.fields);
        let length =
            self.held.as_ref().map_or(self.length, |held| Length::Known(held.bytes.len() as u64));
        // RFC 9110, 9.2.2: only what is idempotent may be sent again.
        let may_resend = head.method.is_idempotent() && length.is_empty();
        let mut reused = current.pool.reuse(head, length, speak);
        let mut unreached: fn(Cause) -> Outcome<'static> = Outcome::NotSent;
        loop {
            let mut link = match reused.take() {
                Some(link) => link,
                None => match Box::pin(current.pool.open(&self.heads.request, length, speak)).await
                {
                    Ok(link) => link,
                    Err(Unreached::Fault(Fault::Malformed(_))) => {
                        return Err(Unanswered::Because(unreached(Cause::BadRequest)));
                    }
                    Err(cause @ Unreached::TimedOut) => {
                        return Err(failed(unreached(Cause::OriginTimeout), &cause));
                    }
                    Err(cause) if cause.is_lack_of_files() => {
                        return Err(excused(unreached(Cause::Busy), &cause));
                    }
                    Err(cause) if is_guess && cause.is_failed_handshake() => {
                        return Err(excused(unreached(Cause::OriginFailed), &cause));
                    }
                    Err(cause) => return Err(failed(unreached(Cause::OriginFailed), &cause)),
                },
            };
            if let Some(held) = &self.held {
                link.side().flow().queue(Frame::Data(&held.bytes));
                link.side().flow().queue(Frame::End(None));
            }
            let_others_catch_up().await;
            verdict.forwarded();
            self.caller.invite_body();
            self.alarm.restart();
            let mut waiting = Waiting {
                upload: Upload::Going,
                interim: 0,
                may_upgrade: wishes.upgrade.is_some(),
                caller_patience: (!may_pause).then_some(policy.listen.body_timeout),
                origin_patience: policy.origin.response_timeout,
            };
            match poll_fn(|cx| self.poll_answer(cx, &mut link, &mut waiting)).await {
                Ok(length) => {
                    shared.breaker.succeeded();
                    let_others_catch_up().await;
                    let waited = shared.node.store().now() - verdict.now;
                    return Ok(Answer { link, length, upload: waiting.upload, waited });
                }
                Err(Silence::Origin(_)) if may_resend && link.side().may_be_stale() => {
                    unreached = Outcome::Failed;
                }
                Err(Silence::Origin(fault)) if is_guess || fault.is_stream_reset() => {
                    return Err(excused(Outcome::Failed(Cause::OriginFailed), &fault));
                }
                Err(Silence::Origin(fault)) => {
                    return Err(failed(Outcome::Failed(Cause::OriginFailed), &fault));
                }
                Err(Silence::OriginTooSlow) => {
                    let cause = "it did not answer within response_timeout";
                    return Err(failed(Outcome::Failed(Cause::OriginTimeout), &cause));
                }
                Err(Silence::Caller(unanswered)) => return Err(unanswered),
            }
        }
    }

    fn poll_answer(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link,
        waiting: &mut Waiting,
    ) -> Poll<Result<Length, Silence>> {
        let blame_caller =
            |cause| Err(Silence::Caller(Unanswered::Because(Outcome::Failed(cause))));
        let gone = || Poll::Ready(Err(Silence::Caller(Unanswered::CallerGone)));
        let awaits_caller = match self.upload(cx, link, &mut waiting.upload) {
            Ok(awaits_caller) => awaits_caller,
            Err(Fault::Malformed(_)) => return Poll::Ready(blame_caller(Cause::BadRequest)),
            Err(_) => return gone(),
        };
        let head = &mut self.heads.response;
        while let Poll::Ready(length) = link.side().poll_head(cx, head).map_err(Silence::Origin)? {
            let is_switch = head.status == StatusCode::SWITCHING_PROTOCOLS;
            if !head.status.is_informational() || (is_switch && waiting.may_upgrade) {
                return Poll::Ready(Ok(length));
            }
            waiting.interim += 1;
            if is_switch || waiting.interim > MOST_INTERIM {
                return Poll::Ready(Err(Silence::Origin(Malformed::Syntax.into())));
            } else if head.status != StatusCode::CONTINUE {
                head.fields.remove_hop_by_hop();
                self.caller.inform(head);
            }
        }
        if let Poll::Ready(Err(_)) = self.caller.flow().poll_flush(cx) {
            return gone();
        }
        if awaits_caller {
            if waiting.caller_patience.is_some_and(|patience| self.alarm.has_rung(cx, patience)) {
                return Poll::Ready(blame_caller(Cause::BodyTimeout));
            }
        } else if self.has_left(cx, waiting.upload) {
            return gone();
        } else if self.alarm.has_rung(cx, waiting.origin_patience) {
            return Poll::Ready(Err(Silence::OriginTooSlow));
        }
        Poll::Pending
    }

    /// HTTP/1 shows a hang-up only to one who reads, so not while the origin holds up a body.
    fn has_left(&mut self, cx: &mut Context<'_>, upload: Upload) -> bool {
        (upload != Upload::Going || self.heads.request.version == Version::HTTP_2)
            && has_hung_up(cx, self.caller, self.alarm)
    }

    /// Sends what it can of the request, and says whether it now waits for the caller.
    fn upload(
        &mut self,
        cx: &mut Context<'_>,
        link: &mut Link,
        upload: &mut Upload,
    ) -> Result<bool, Fault> {
        if *upload == Upload::Going {
            match relay(cx, self.caller.flow(), link.side().flow(), self.alarm) {
                Relay::Reading => return Ok(true),
                Relay::Writing => {}
                Relay::Done => *upload = Upload::Done,
                Relay::CannotWrite => *upload = Upload::Spurned,
                Relay::CannotRead(fault) => return Err(fault),
            }
        }
        if *upload != Upload::Going {
            self.held = None;
        }
        Ok(false)
    }

    /// Queues the head of the origin's response for the caller.
    pub(super) fn pass_on(
        &mut self,
        current: &Current,
        verdict: &mut Verdict<'_>,
        mut answer: Answer,
    ) -> Streaming {
        let head = &mut self.heads.response;
        let is_tunnel = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let protocol = is_tunnel.then(|| head.fields.get("upgrade").unwrap_or_default().to_vec());
        head.fields.remove_hop_by_hop();
        if let Some(protocol) = protocol {
            headers::add_upgrade(&mut head.fields, &protocol);
            answer.upload = Upload::Going;
        }
        headers::ensure_date(&mut head.fields, verdict.now + answer.waited);
        verdict.finish(&mut head.fields);
        let is_open_ended = matches!(answer.length, Length::Chunked | Length::UntilClose);
        let is_event_stream = || {
            head.fields
                .get("content-type")
                .is_some_and(|kind| kind.starts_with(b"text/event-stream"))
        };
        let is_endless = is_open_ended && (is_tunnel || verdict.is_grpc() || is_event_stream());
        self.caller.respond(head, answer.length);
        Streaming {
            answer,
            pool: Rc::downgrade(&current.pool),
            lasting: if is_endless { Lasting::Indefinitely } else { Lasting::Briefly },
            is_tunnel,
            origin_patience: (!is_open_ended).then_some(current.policy().origin.response_timeout),
            _slots: verdict.take_slots(),
        }
    }

    /// Relays the response's body, and any of the request's that is left.
    pub(super) async fn stream(
        &mut self,
        mut streaming: Streaming,
        caller_patience: Span,
    ) -> Result<(), Cut> {
        let Answer { link, upload, .. } = &mut streaming.answer;
        poll_fn(|cx| {
            match self.upload(cx, link, upload) {
                Ok(_) => {}
                // A caller may give up on its body once it sees that it has been answered.
                Err(Fault::Closed) => *upload = Upload::Spurned,
                Err(_) => return Poll::Ready(Err(Cut)),
            }
            let patience = match relay(cx, link.side().flow(), self.caller.flow(), self.alarm) {
                Relay::Done => return Poll::Ready(Ok(())),
                Relay::CannotRead(_) | Relay::CannotWrite => {
                    // The caller was charged, so it is shown what there is.
                    let _ = self.caller.flow().poll_flush(cx);
                    return Poll::Ready(Err(Cut));
                }
                Relay::Writing => Some(caller_patience),
                // The caller has closed its half of the tunnel, and the origin should follow.
                Relay::Reading if streaming.is_tunnel => {
                    (*upload != Upload::Going).then_some(caller_patience)
                }
                Relay::Reading if self.has_left(cx, *upload) => return Poll::Ready(Err(Cut)),
                Relay::Reading => streaming.origin_patience,
            };
            match patience {
                Some(patience) if self.alarm.has_rung(cx, patience) => Poll::Ready(Err(Cut)),
                _ => Poll::Pending,
            }
        })
        .await?;
        if let (Upload::Done, Some(pool)) = (streaming.answer.upload, streaming.pool.upgrade()) {
            pool.give_back(streaming.answer.link);
        }
        Ok(())
    }
}

fn speak(policy: &Policy, wishes: &Wishes, is_grpc: bool) -> Speak {
    match policy.origin.protocol {
        _ if wishes.upgrade.is_some() => Speak::Http1,
        Protocol::Http1 => Speak::Http1,
        Protocol::Http2 => Speak::Http2,
        Protocol::Auto if is_grpc => Speak::Http2,
        Protocol::Auto => Speak::Either,
    }
}
