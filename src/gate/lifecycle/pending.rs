//! The origin's response, from its head to its last byte.

use super::in_flight::RequestState;
use crate::gate::settlement::ConcurrencyPermit;
use crate::http::Frame;

/// Holds the request's `concurrent` slots, and any charge that depends on the response's body.
/// Drop it if the response breaks off: a cost that was still unknown is then `missing`.
#[must_use]
pub struct Pending<'a> {
    slots: Option<Box<ConcurrencyPermit>>,
    /// Kept while its charges wait for the body.
    metered: Option<Box<RequestState<'a>>>,
}

/// The store's fault: it could not record a final cost, so the response must not be completed.
#[derive(Debug)]
pub struct NotRecorded;

impl<'a> Pending<'a> {
    /// With no meter the charges are final, so this logs the request.
    #[inline]
    pub(super) fn new(mut request: Box<RequestState<'a>>) -> Self {
        let slots = request.slots.take();
        Self { slots, metered: request.meter.is_some().then_some(request) }
    }

    /// Unless the body is metered, gives this back free of the rules, so that a stream that lasts
    /// for days does not keep replaced rules in memory. A metered body's frames must go through
    /// [`Pending::on_frame`].
    #[inline]
    pub fn detach(self) -> Result<Pending<'static>, Self> {
        match self.metered {
            None => Ok(Pending { slots: self.slots, metered: None }),
            Some(_) => Err(self),
        }
    }

    /// Frees the `concurrent` slots before the response has ended.
    pub fn release_slots(&mut self) {
        self.slots = None;
    }

    /// Sees one frame of the body before the caller does. It never changes data.
    pub fn on_frame(&mut self, frame: &mut Frame<'_>) {
        if let Some(RequestState { verdict, meter: Some(meter), .. }) = self.metered.as_deref_mut()
        {
            meter.on_frame(verdict, frame);
        }
    }

    /// Settles what the body reported, and puts it on record. Call this after the last frame has
    /// been seen and before the caller gets its last byte.
    pub async fn finish(self) -> Result<(), NotRecorded> {
        let Some(mut request) = self.metered else { return Ok(()) };
        request.finish_metering().settle(request.store, &mut request.verdict).await;
        request.commit();
        if request.verdict.refused.is_some() { Err(NotRecorded) } else { Ok(()) }
    }
}
