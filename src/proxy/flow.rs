//! The two sides of an exchange, whatever version of HTTP each speaks, and the relaying of a body
//! from one to the other.

use std::task::{Context, Poll};

use super::alarm::Alarm;
use crate::gate::is_reserved;
use crate::http::{Frame, Length, Malformed, ResponseHead};

/// Why a side can go no further.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("the connection was closed")]
    Closed,
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Http2(#[from] h2::Error),
    #[error("what it sent is not valid HTTP ({0:?})")]
    Malformed(#[from] Malformed),
}

impl Fault {
    /// Whether the peer ended this one HTTP/2 stream, which only a running peer can do.
    pub fn is_stream_reset(&self) -> bool {
        matches!(self, Self::Http2(error) if error.is_reset() && error.is_remote())
    }
}

/// One body coming in and another going out.
pub trait Flow {
    /// The next piece, if one has arrived.
    fn take(&mut self) -> Result<Option<Frame<'_>>, Fault>;

    /// Whether there is nothing more to take.
    fn is_finished(&self) -> bool;

    /// Waits until `take` is worth trying again.
    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>>;

    fn queue(&mut self, frame: Frame<'_>);

    /// Sends all that is queued.
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Fault>>;
}

/// The caller's side.
pub trait Downstream {
    fn flow(&mut self) -> &mut dyn Flow;

    /// Queues `100 Continue`, if the caller is waiting for it.
    fn invite_body(&mut self);

    /// Queues a 1xx response, if the caller can take one.
    fn inform(&mut self, head: &ResponseHead);

    /// Queues the response's head, which states no length and nothing about the connection.
    fn respond(&mut self, head: &mut ResponseHead, length: Length);

    /// Looks for a hang-up. Not to be used while waiting in `poll_more`.
    fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<Gone>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gone {
    Surely,
    /// It has stopped sending, which some clients do while they still wait for the answer.
    Perhaps,
}

/// The origin's side, once the request's head is queued.
pub trait Upstream {
    fn flow(&mut self) -> &mut dyn Flow;

    /// Waits for the next head, which may be a 1xx.
    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        head: &mut ResponseHead,
    ) -> Poll<Result<Length, Fault>>;

    /// Whether a failure now may only mean that the origin had closed an idle connection.
    fn may_be_stale(&self) -> bool;
}

/// Where a relay has got to.
#[derive(Debug)]
pub enum Relay {
    Reading,
    Writing,
    Done,
    CannotRead(Fault),
    CannotWrite,
}

/// Moves as much of a body as can be moved now, and restarts `alarm` if any came. Nothing more is
/// read until what was read has been sent, so a slow reader slows the sender.
pub fn relay(
    cx: &mut Context<'_>,
    from: &mut dyn Flow,
    to: &mut dyn Flow,
    alarm: &mut Alarm,
) -> Relay {
    loop {
        while !from.is_finished() {
            match from.take() {
                Ok(Some(mut frame)) => {
                    if let Frame::End(Some(trailers)) = &mut frame {
                        trailers.remove_hop_by_hop();
                        trailers.retain(|name| !is_reserved(name));
                    }
                    to.queue(frame);
                    alarm.restart();
                }
                Ok(None) => break,
                Err(fault) => return Relay::CannotRead(fault),
            }
        }
        match to.poll_flush(cx) {
            Poll::Pending => return Relay::Writing,
            Poll::Ready(Err(_)) => return Relay::CannotWrite,
            Poll::Ready(Ok(())) if from.is_finished() => return Relay::Done,
            Poll::Ready(Ok(())) => {}
        }
        match from.poll_more(cx) {
            Poll::Pending => return Relay::Reading,
            Poll::Ready(Err(fault)) => return Relay::CannotRead(fault),
            Poll::Ready(Ok(())) => {}
        }
    }
}
