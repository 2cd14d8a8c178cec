//! The two bodies of an HTTP/2 stream, in either role.

use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use http::HeaderMap;

use crate::http::{Fields, Frame, Length};
use crate::proxy::transport::{BodyStream, TransportError};

/// The incoming and outgoing body of one stream.
#[derive(Default)]
pub struct Http2Stream {
    /// Present until the end of the incoming body has arrived.
    receiving: Option<RecvStream>,
    arrived: Arrived,
    /// Present from the outgoing head on, so that a reset can be seen.
    pub sending: Option<SendStream<Bytes>>,
    queued: BytesMut,
    ending: Ending,
}

#[derive(Default)]
enum Arrived {
    #[default]
    Nothing,
    Data(Bytes),
    Taken(Bytes),
    End(Option<Box<Fields>>),
}

#[derive(Default)]
enum Ending {
    #[default]
    NotYet,
    Queued(Option<Box<Fields>>),
    Sent,
    Failed,
}

impl Http2Stream {
    /// Starts on a body, and gives its length. Trailers may follow even where 0 is stated.
    pub fn receive(&mut self, body: RecvStream, stated: Length) -> Length {
        let length = match stated {
            Length::Chunked | Length::UntilClose if body.is_end_stream() => Length::Known(0),
            Length::Known(0) if !body.is_end_stream() => Length::Chunked,
            other => other,
        };
        self.receiving = (!length.is_empty()).then_some(body);
        length
    }

    /// `sending` was opened by a head that ended the stream if `length` is empty.
    pub fn send(&mut self, sending: SendStream<Bytes>, length: Length) {
        self.sending = Some(sending);
        self.ending = if length.is_empty() { Ending::Sent } else { Ending::NotYet };
    }

    /// Reads a frame of the incoming body and drops it. Says whether more may follow.
    pub fn poll_discard(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.poll_more(cx).map(|read| read.is_ok() && self.receiving.is_some())
    }

    /// The outgoing head could not be sent.
    pub fn fail(&mut self) {
        self.ending = Ending::Failed;
    }
}

/// The fields in the form that `h2` takes, with Content-Length if it is known.
pub fn header_map(fields: &Fields, length: Length) -> HeaderMap {
    let mut map = fields.to_map();
    if let Some(bytes) = length.stated() {
        let _ = map.try_insert(http::header::CONTENT_LENGTH, bytes.into());
    }
    map
}

impl BodyStream for Http2Stream {
    fn take(&mut self) -> Result<Option<Frame<'_>>, TransportError> {
        match std::mem::take(&mut self.arrived) {
            Arrived::Data(data) => self.arrived = Arrived::Taken(data),
            Arrived::End(trailers) => return Ok(Some(Frame::End(trailers))),
            Arrived::Nothing | Arrived::Taken(_) => {}
        }
        Ok(match &self.arrived {
            Arrived::Taken(data) if !data.is_empty() => Some(Frame::Data(data)),
            _ => None,
        })
    }

    fn is_finished(&self) -> bool {
        self.receiving.is_none() && !matches!(self.arrived, Arrived::End(_))
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        let Some(body) = &mut self.receiving else { return Poll::Ready(Ok(())) };
        if let Some(data) = ready!(body.poll_data(cx)).transpose()? {
            body.flow_control().release_capacity(data.len())?;
            self.arrived = Arrived::Data(data);
        } else {
            let trailers = ready!(body.poll_trailers(cx))?;
            self.arrived = Arrived::End(trailers.map(|map| Box::new(map.iter().collect())));
            self.receiving = None;
        }
        Poll::Ready(Ok(()))
    }

    fn queue(&mut self, frame: Frame<'_>) {
        match (frame, &self.ending) {
            (Frame::Data(data), Ending::NotYet) => self.queued.extend_from_slice(data),
            (Frame::End(trailers), Ending::NotYet) => self.ending = Ending::Queued(trailers),
            _ => {}
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        let sending = match (&mut self.sending, &self.ending) {
            (Some(sending), _) => sending,
            (None, Ending::Failed) => return Poll::Ready(Err(TransportError::Closed)),
            (None, _) => return Poll::Ready(Ok(())),
        };
        while !self.queued.is_empty() {
            sending.reserve_capacity(self.queued.len());
            let room = match sending.capacity() {
                0 => ready!(sending.poll_capacity(cx)).ok_or(TransportError::Closed)??,
                room => room,
            };
            let data = self.queued.split_to(room.min(self.queued.len())).freeze();
            let is_last = self.queued.is_empty() && matches!(self.ending, Ending::Queued(None));
            sending.send_data(data, is_last)?;
            if is_last {
                self.ending = Ending::Sent;
            }
        }
        if let Ending::Queued(trailers) = &self.ending {
            match trailers {
                Some(trailers) => sending.send_trailers(trailers.to_map())?,
                None => sending.send_data(Bytes::new(), true)?,
            }
            self.ending = Ending::Sent;
        }
        Poll::Ready(Ok(()))
    }
}
