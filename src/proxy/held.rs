//! A request's body, held whole because the policy looks into it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::flow::{Downstream, Fault};
use crate::gate::{BodySource, Refused};
use crate::http::{Frame, Length};
use crate::policy::{BodyLimits, Cause};

/// The bytes of all the bodies that are held.
#[derive(Default)]
pub struct Budget(AtomicUsize);

/// Trailers are not kept, since the body goes on with its length stated.
pub struct Held {
    pub bytes: Bytes,
    budget: Arc<Budget>,
    /// Taken from the budget as the body arrives, so that merely stating a length takes nothing.
    taken: usize,
}

impl Drop for Held {
    fn drop(&mut self) {
        self.budget.0.fetch_sub(self.taken, Relaxed);
    }
}

/// Lends the caller's side to the gate, and leaves it free to be watched for a hang-up otherwise.
pub struct Reader<'r> {
    pub caller: RefCell<&'r mut dyn Downstream>,
    pub length: Length,
    pub budget: &'r Arc<Budget>,
    pub is_reading: Cell<bool>,
    pub held: Cell<Option<Box<Held>>>,
}

impl BodySource for &Reader<'_> {
    fn is_too_large(&self, limits: &BodyLimits) -> bool {
        self.length.stated().is_some_and(|bytes| bytes > limits.max_size.0 as u64)
    }

    async fn read(&mut self, limits: &BodyLimits) -> Result<Bytes, Refused<'static>> {
        if self.length.is_empty() {
            return Ok(Bytes::new());
        }
        let mut held =
            Box::new(Held { bytes: Bytes::new(), budget: self.budget.clone(), taken: 0 });
        let mut body = Vec::new();
        self.caller.borrow_mut().invite_body();
        self.is_reading.set(true);
        let reading = poll_fn(|cx| self.poll_read(cx, &mut body, &mut held, limits));
        let read = tokio::time::timeout(limits.timeout.duration(), reading).await;
        self.is_reading.set(false);
        read.map_err(|_| Refused::because(Cause::BodyTimeout))??;
        held.bytes = body.into_boxed_slice().into();
        let bytes = held.bytes.clone();
        self.held.set(Some(held));
        Ok(bytes)
    }
}

impl Reader<'_> {
    fn poll_read(
        &self,
        cx: &mut Context<'_>,
        body: &mut Vec<u8>,
        held: &mut Held,
        limits: &BodyLimits,
    ) -> Poll<Result<(), Refused<'static>>> {
        let unreadable = |_: Fault| Refused::bad_request("The body cannot be read to its end.");
        let mut caller = self.caller.borrow_mut();
        let flow = caller.flow();
        ready!(flow.poll_flush(cx)).map_err(unreadable)?;
        while !flow.is_finished() {
            match flow.take().map_err(unreadable)? {
                Some(Frame::Data(data)) if body.len() + data.len() > limits.max_size.0 => {
                    return Poll::Ready(Err(Refused::too_large(limits)));
                }
                Some(Frame::Data(data)) => {
                    held.taken += data.len();
                    if self.budget.0.fetch_add(data.len(), Relaxed) + data.len()
                        > limits.max_total.0
                    {
                        return Poll::Ready(Err(Refused::because(Cause::Busy)));
                    }
                    body.extend_from_slice(data);
                }
                Some(Frame::End(_)) => {}
                None => ready!(flow.poll_more(cx)).map_err(unreadable)?,
            }
        }
        Poll::Ready(Ok(()))
    }
}
