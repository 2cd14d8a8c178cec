//! The state of one request, and the steps that every phase of it shares.

use std::task::{Context, Poll};

use http::Version;

use super::buffered_body::BufferedBody;
use crate::http::{Length, RequestHead, ResponseHead};
use crate::proxy::origin::OriginStream;
use crate::proxy::transport::{
    BufferPool, Deadline, Downstream, Hangup, Peer, RelayState, TransportError, relay,
};
use crate::proxy::worker::Worker;
use crate::time::Span;

/// A caller that has stopped sending is taken to have hung up once it has waited this long.
const HALF_CLOSE_TIMEOUT: Span = Span::millis(100);
/// Heads that grew past this are not kept for reuse.
const MAX_POOLED_BYTES: usize = 8 << 10;

thread_local!(static POOL: BufferPool<Box<Heads>> = const { BufferPool::new() });

/// The two heads of an exchange, whose buffers are reused.
#[derive(Default)]
pub struct Heads {
    pub request: RequestHead,
    pub response: ResponseHead,
}

impl Heads {
    pub fn take() -> Box<Self> {
        POOL.with(BufferPool::take).unwrap_or_default()
    }

    pub fn put(heads: Box<Self>) {
        if heads.request.fields.capacity() + heads.response.fields.capacity() <= MAX_POOLED_BYTES {
            POOL.with(|spares| spares.put(heads));
        }
    }
}

/// The response is incomplete. The connection or stream must be reset, so that the caller knows.
pub struct Aborted;

/// The request's body, which goes on being sent after a response has started.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Upload {
    Sending,
    Done,
    /// It will not be finished: the origin stopped reading, or the caller stopped sending.
    Abandoned,
}

/// One request in progress.
pub struct Call<'c> {
    pub(super) worker: &'c Worker,
    pub(super) peer: Peer,
    pub(super) caller: &'c mut dyn Downstream,
    pub(super) deadline: &'c mut Deadline,
    pub(super) heads: &'c mut Heads,
    /// Of the request's body.
    pub(super) length: Length,
    pub(super) buffered: Option<Box<BufferedBody>>,
}

impl<'c> Call<'c> {
    pub fn new(
        worker: &'c Worker,
        peer: Peer,
        caller: &'c mut dyn Downstream,
        deadline: &'c mut Deadline,
        heads: &'c mut Heads,
        length: Length,
    ) -> Self {
        Self { worker, peer, caller, deadline, heads, length, buffered: None }
    }

    /// Whether the caller hung up. In HTTP/1 that cannot be seen while its body is still unread.
    pub(super) fn has_left(&mut self, cx: &mut Context<'_>, upload: Upload) -> bool {
        (upload != Upload::Sending || self.heads.request.version == Version::HTTP_2)
            && has_hung_up(cx, self.caller, self.deadline)
    }

    /// Sends what it can of the request, and says whether it now waits for the caller.
    pub(super) fn upload(
        &mut self,
        cx: &mut Context<'_>,
        origin: &mut OriginStream,
        upload: &mut Upload,
    ) -> Result<bool, TransportError> {
        if *upload == Upload::Sending {
            match relay(cx, self.caller.body(), origin.upstream().body(), self.deadline) {
                RelayState::Reading => return Ok(true),
                RelayState::Writing => {}
                RelayState::Done => *upload = Upload::Done,
                RelayState::CannotWrite => *upload = Upload::Abandoned,
                RelayState::CannotRead(error) => return Err(error),
            }
        }
        if *upload != Upload::Sending {
            self.buffered = None;
        }
        Ok(false)
    }
}

pub(super) fn has_hung_up(
    cx: &mut Context<'_>,
    caller: &mut dyn Downstream,
    deadline: &mut Deadline,
) -> bool {
    match caller.poll_hangup(cx) {
        Poll::Pending => false,
        Poll::Ready(Hangup::Closed) => true,
        Poll::Ready(Hangup::HalfClosed) => deadline.poll_expired(cx, HALF_CLOSE_TIMEOUT),
    }
}
