//! A caller's HTTP/1 connection: one request after another.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use http::{StatusCode, Version};

use super::Wire;
use super::input::USUAL_SIZE;
use crate::http::{Decoder, Length, Malformed, Parsed, RequestHead, ResponseHead};
use crate::proxy::alarm::Alarm;
use crate::proxy::connection::Peer;
use crate::proxy::exchange::{Call, Heads};
use crate::proxy::flow::{Downstream, Fault, Flow, Gone};
use crate::proxy::problem::Problem;
use crate::proxy::worker::Worker;
use crate::time::Span;

/// An unread body up to this size is skipped, to keep the connection.
const MOST_SKIPPED: u64 = 64 << 10;
/// Closing on a caller that is still sending would reset the connection, and lose it the response.
/// So what it sends is read and dropped for this long.
const LINGER: Span = Span::seconds(5);
/// A hang-up behind a body that is not being read wakes no task, so it is looked for.
const BETWEEN_LOOKS: Span = Span::millis(100);

struct Caller<'w> {
    wire: Wire,
    worker: &'w Worker,
    is_http_10: bool,
    keeps_alive: bool,
    /// It will not send its body until it is told to.
    awaits_continue: bool,
    next_look: Alarm,
}

/// `alarm` has been running since the connection was accepted.
pub async fn serve(worker: &Worker, peer: Peer, wire: Wire, mut alarm: Alarm) {
    let mut caller = Caller {
        wire,
        worker,
        is_http_10: false,
        keeps_alive: true,
        awaits_continue: false,
        next_look: Alarm::default(),
    };
    loop {
        let mut heads = Heads::take();
        let parsed = match caller.read_head(&mut heads.request, &mut alarm).await {
            Ok(parsed) => parsed,
            Err(None) => return,
            Err(Some(problem)) => {
                worker.count_malformed(problem.status);
                return turn_away(caller.wire, problem).await;
            }
        };
        caller.begin(&mut heads.request, parsed);
        let call = Call::new(worker, peer, &mut caller, &mut alarm, &mut heads, parsed.length);
        let is_whole = call.exchange().await.is_ok();
        Heads::give(heads);
        if !is_whole {
            return caller.wire.abort();
        }
        if !caller.keeps_alive || !caller.until_next(&mut alarm).await {
            let may_send_more = !caller.wire.is_finished() || !caller.wire.input.bytes().is_empty();
            return Box::pin(close(caller.wire, may_send_more)).await;
        }
    }
}

/// Answers a connection that will not be served, and closes it.
pub async fn turn_away(mut wire: Wire, problem: Problem) {
    let mut head = ResponseHead::default();
    let body = problem.describe(&mut head);
    head.fields.add("Connection", "close");
    head.write_to(Length::Known(body.len() as u64), wire.output());
    wire.output().extend_from_slice(body.as_bytes());
    Box::pin(close(wire, true)).await;
}

async fn close(mut wire: Wire, lingers: bool) {
    wire.close_after_flush();
    let closed = poll_fn(|cx| -> Poll<Result<(), Fault>> {
        ready!(wire.poll_flush(cx))?;
        while lingers && ready!(wire.poll_fill(cx)).is_ok() {
            wire.input.consume(wire.input.bytes().len());
        }
        Poll::Ready(Ok(()))
    });
    // However it goes, the connection is over.
    let _ = tokio::time::timeout(LINGER.duration(), closed).await;
}

impl Caller<'_> {
    /// Fails with what to answer, if there is anyone to answer.
    async fn read_head(
        &mut self,
        head: &mut RequestHead,
        alarm: &mut Alarm,
    ) -> Result<Parsed, Option<Problem>> {
        let limits = self.worker.listen();
        let mut seen = 0;
        poll_fn(|cx| {
            loop {
                let bytes = self.wire.input.bytes();
                // Parsing again only for a new line keeps a trickle from costing its length squared.
                if seen == 0 || bytes[seen..].contains(&b'\n') || bytes.len() >= limits.head.size {
                    match head.parse(bytes, limits.head) {
                        Ok(Some(parsed)) => return Poll::Ready(Ok(parsed)),
                        Ok(None) if bytes.starts_with(b"\r\n\r\n\r\n") => {
                            return Poll::Ready(Err(Some(Malformed::Syntax.into())));
                        }
                        Ok(None) => {}
                        Err(malformed) => return Poll::Ready(Err(Some(malformed.into()))),
                    }
                }
                seen = bytes.len();
                match self.wire.poll_fill(cx) {
                    Poll::Ready(Ok(())) => {}
                    Poll::Ready(Err(_)) => return Poll::Ready(Err(None)),
                    Poll::Pending if alarm.has_rung(cx, limits.header_timeout) => {
                        return Poll::Ready(Err(Some(Problem::SLOW_HEAD)));
                    }
                    Poll::Pending => return Poll::Pending,
                }
            }
        })
        .await
    }

    fn begin(&mut self, head: &mut RequestHead, parsed: Parsed) {
        self.wire.input.consume(parsed.size);
        self.wire.input.release_if_empty();
        self.wire.decoder = Decoder::new(parsed.length);
        self.is_http_10 = head.version == Version::HTTP_10;
        self.keeps_alive = parsed.keeps_alive;
        self.awaits_continue = !parsed.length.is_empty()
            && !self.is_http_10
            && head.fields.has_token("expect", "100-continue");
    }

    /// Skips what is left of the last request's body, and waits for the next request to start.
    async fn until_next(&mut self, alarm: &mut Alarm) -> bool {
        let limits = self.worker.listen();
        alarm.restart();
        let has_begun = poll_fn(|cx| {
            loop {
                while let Ok(Some(_)) = self.wire.take() {}
                // RFC 9112, 2.2: some clients end a body with a stray line break.
                if self.wire.is_finished() && self.wire.input.bytes() == b"\r\n" {
                    self.wire.input.consume(2);
                }
                if self.wire.is_finished() && !self.wire.input.bytes().is_empty() {
                    return Poll::Ready(true);
                }
                match self.wire.poll_fill(cx) {
                    Poll::Ready(Ok(())) => {}
                    Poll::Pending if !alarm.has_rung(cx, limits.idle_timeout) => {
                        return Poll::Pending;
                    }
                    _ => return Poll::Ready(false),
                }
            }
        });
        let has_begun = has_begun.await;
        alarm.restart();
        has_begun
    }
}

impl Downstream for Caller<'_> {
    fn flow(&mut self) -> &mut dyn Flow {
        &mut self.wire
    }

    fn invite_body(&mut self) {
        if std::mem::take(&mut self.awaits_continue) {
            self.wire.output().extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
    }

    fn inform(&mut self, head: &ResponseHead) {
        if !self.is_http_10 {
            head.write_to(Length::None, self.wire.output());
        }
    }

    fn respond(&mut self, head: &mut ResponseHead, length: Length) {
        let is_tunnel = head.status == StatusCode::SWITCHING_PROTOCOLS;
        let length = match length {
            Length::Chunked | Length::UntilClose if self.is_http_10 || is_tunnel => {
                Length::UntilClose
            }
            Length::UntilClose => Length::Chunked,
            other => other,
        };
        let can_skip_body = match self.wire.decoder {
            Decoder::Finished => true,
            _ if self.awaits_continue || head.status == StatusCode::REQUEST_TIMEOUT => false,
            Decoder::Counting(left) => left <= MOST_SKIPPED,
            Decoder::Chunked(_) | Decoder::UntilClose => false,
        };
        self.keeps_alive &=
            can_skip_body && length != Length::UntilClose && !self.worker.is_draining();
        if is_tunnel {
            self.wire.decoder = Decoder::UntilClose;
        } else if !self.keeps_alive {
            head.fields.add("Connection", "close");
        } else if self.is_http_10 {
            head.fields.add("Connection", "keep-alive");
        }
        head.write_to(length, self.wire.output());
        self.wire.begin_body(length);
    }

    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Gone> {
        while self.wire.input.bytes().len() < USUAL_SIZE {
            match ready!(self.wire.poll_fill(cx)) {
                Ok(()) => {}
                Err(Fault::Closed) => return Poll::Ready(Gone::Perhaps),
                Err(_) => return Poll::Ready(Gone::Surely),
            }
        }
        if self.wire.has_peer_closed() {
            return Poll::Ready(Gone::Perhaps);
        }
        while self.next_look.has_rung(cx, BETWEEN_LOOKS) {
            self.next_look.restart();
        }
        Poll::Pending
    }
}
