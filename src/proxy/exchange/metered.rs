//! Shows a response's body to the gate on its way to the caller.

use std::task::{Context, Poll};

use super::call::Aborted;
use crate::gate::Pending;
use crate::http::{Fields, Frame, Length};
use crate::proxy::transport::{BodyStream, TransportError};

/// Passes each frame on at once, except what would tell the caller that the body is complete.
pub struct MeteredBody<'a> {
    pending: Pending<'a>,
    /// Of a body whose length is stated.
    bytes_left: Option<u64>,
    last_byte: Option<u8>,
    trailers: Option<Box<Fields>>,
}

/// The caller's side, as the relay writes to it.
pub struct MeteredSink<'s, 'a> {
    body: &'s mut MeteredBody<'a>,
    caller: &'s mut dyn BodyStream,
}

impl<'a> MeteredBody<'a> {
    pub fn new(pending: Pending<'a>, length: Length) -> Self {
        let bytes_left = if let Length::Known(bytes) = length { Some(bytes) } else { None };
        Self { pending, bytes_left, last_byte: None, trailers: None }
    }

    pub fn release_slots(&mut self) {
        self.pending.release_slots();
    }

    pub fn sink<'s>(&'s mut self, caller: &'s mut dyn BodyStream) -> MeteredSink<'s, 'a> {
        MeteredSink { body: self, caller }
    }

    /// Puts the final cost on record, and then queues the end of the body.
    pub async fn finish(self, caller: &mut dyn BodyStream) -> Result<(), Aborted> {
        self.pending.finish().await.map_err(|_| Aborted)?;
        self.last_byte.inspect(|byte| caller.queue(Frame::Data(&[*byte])));
        caller.queue(Frame::End(self.trailers));
        Ok(())
    }
}

impl BodyStream for MeteredSink<'_, '_> {
    fn queue(&mut self, mut frame: Frame<'_>) {
        let body = &mut *self.body;
        body.pending.on_frame(&mut frame);
        match frame {
            Frame::End(trailers) => body.trailers = trailers,
            Frame::Data(mut data) => {
                body.bytes_left =
                    body.bytes_left.map(|left| left.saturating_sub(data.len() as u64));
                if body.bytes_left == Some(0) {
                    body.last_byte = data.split_off_last().copied();
                }
                if !data.is_empty() {
                    self.caller.queue(Frame::Data(data));
                }
            }
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        self.caller.poll_flush(cx)
    }

    fn take(&mut self) -> Result<Option<Frame<'_>>, TransportError> {
        self.caller.take()
    }

    fn is_finished(&self) -> bool {
        self.caller.is_finished()
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        self.caller.poll_more(cx)
    }
}
