//! A request's body, buffered whole because the policy reads it.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use bytes::Bytes;

use crate::gate::{BodySource, Refused};
use crate::http::{Frame, Length};
use crate::policy::{BodyLimits, Cause};
use crate::proxy::transport::{Downstream, TransportError};

/// Trailers are not kept, since the body goes on with its length stated.
pub struct BufferedBody {
    pub bytes: Bytes,
    /// The size of all buffered bodies.
    total: Arc<AtomicUsize>,
    /// Added to `total` as the body arrives, so that a large Content-Length alone reserves nothing.
    taken: usize,
}

impl Drop for BufferedBody {
    fn drop(&mut self) {
        self.total.fetch_sub(self.taken, Relaxed);
    }
}

/// Reads the body for the gate. While it is not reading, the caller can be watched for a hang-up.
pub struct BodyReader<'r> {
    pub caller: RefCell<&'r mut dyn Downstream>,
    pub length: Length,
    pub total: &'r Arc<AtomicUsize>,
    pub is_reading: Cell<bool>,
    pub buffered: Cell<Option<Box<BufferedBody>>>,
}

impl BodySource for &BodyReader<'_> {
    fn stated_length(&self) -> Option<u64> {
        if self.length.is_empty() { Some(0) } else { self.length.stated() }
    }

    async fn read(&mut self, limits: &BodyLimits) -> Result<Bytes, Refused<'static>> {
        if self.length.is_empty() {
            return Ok(Bytes::new());
        }
        if let Some(buffered) = self.buffered.take() {
            // It was read under earlier rules, which may have allowed more.
            let bytes = buffered.bytes.clone();
            self.buffered.set(Some(buffered));
            let fits = bytes.len() <= limits.max_size.0;
            return fits.then_some(bytes).ok_or_else(|| Refused::too_large(limits));
        }
        let mut buffered =
            Box::new(BufferedBody { bytes: Bytes::new(), total: self.total.clone(), taken: 0 });
        let mut body = Vec::new();
        self.caller.borrow_mut().send_continue();
        self.is_reading.set(true);
        let reading = poll_fn(|cx| self.poll_read(cx, &mut body, &mut buffered, limits));
        let read = tokio::time::timeout(limits.timeout.duration(), reading).await;
        self.is_reading.set(false);
        read.map_err(|_| Refused::because(Cause::BodyTimeout))??;
        buffered.bytes = body.into_boxed_slice().into();
        let bytes = buffered.bytes.clone();
        self.buffered.set(Some(buffered));
        Ok(bytes)
    }
}

impl BodyReader<'_> {
    fn poll_read(
        &self,
        cx: &mut Context<'_>,
        body: &mut Vec<u8>,
        buffered: &mut BufferedBody,
        limits: &BodyLimits,
    ) -> Poll<Result<(), Refused<'static>>> {
        let unreadable =
            |_: TransportError| Refused::bad_request("The body cannot be read to its end.");
        let mut caller = self.caller.borrow_mut();
        let stream = caller.body();
        ready!(stream.poll_flush(cx)).map_err(unreadable)?;
        while !stream.is_finished() {
            match stream.take().map_err(unreadable)? {
                Some(Frame::Data(data)) if body.len() + data.len() > limits.max_size.0 => {
                    return Poll::Ready(Err(Refused::too_large(limits)));
                }
                Some(Frame::Data(data)) => {
                    buffered.taken += data.len();
                    if self.total.fetch_add(data.len(), Relaxed) + data.len() > limits.max_total.0 {
                        return Poll::Ready(Err(Refused::because(Cause::Busy)));
                    }
                    body.extend_from_slice(data);
                }
                Some(Frame::End(_)) => {}
                None => ready!(stream.poll_more(cx)).map_err(unreadable)?,
            }
        }
        Poll::Ready(Ok(()))
    }
}
