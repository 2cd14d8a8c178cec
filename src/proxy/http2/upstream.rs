//! An HTTP/2 connection to the origin, and one request on it.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use http::{Method, Request, Uri};

use super::settings::{SEND_BUFFER, STREAM_WINDOW};
use super::stream::{Http2Stream, header_map};
use crate::http::{Frame, Length, Malformed, RequestHead, ResponseHead};
use crate::proxy::transport::{BodyStream, Io, TransportError, UnprocessedBody, Upstream};

/// Past this many, another connection is opened. Each stream has a window of its own, so that a
/// caller who stops reading stalls no other.
const MAX_STREAMS: u32 = 100;
/// A request of which more than this has been sent cannot be sent again after a GOAWAY.
const MAX_RESENT_BODY: usize = 256 << 10;

/// A connection to the origin, which many requests share.
pub struct Http2Client {
    sender: SendRequest<Bytes>,
    /// Each open stream holds a clone.
    streams: Rc<()>,
    is_closed: Rc<Cell<bool>>,
    is_used: bool,
}

impl Http2Client {
    pub async fn open(io: Box<dyn Io>) -> Result<Self, h2::Error> {
        let (sender, connection) = h2::client::Builder::new()
            .enable_push(false)
            .initial_max_send_streams(MAX_STREAMS as usize)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
            .max_send_buffer_size(SEND_BUFFER)
            .max_header_list_size(ResponseHead::MAX_SIZE as u32)
            .handshake(io)
            .await?;
        let is_closed = Rc::new(Cell::new(false));
        let closed = is_closed.clone();
        tokio::task::spawn_local(async move {
            // Any error is also reported to each stream.
            let _ = connection.await;
            closed.set(true);
        });
        Ok(Self { sender, streams: Rc::default(), is_closed, is_used: false })
    }

    pub fn open_streams(&self) -> usize {
        Rc::strong_count(&self.streams) - 1
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.get()
    }

    pub fn has_room(&self) -> bool {
        let max = self.sender.current_max_send_streams().min(MAX_STREAMS as usize);
        !self.is_closed() && self.open_streams() < max
    }

    /// Fails with nothing sent. Unless the head was at fault, the connection takes no more.
    pub fn send(
        &mut self,
        head: &RequestHead,
        length: Length,
        is_tls: bool,
    ) -> Result<Http2Upstream, TransportError> {
        let mut request = Request::new(());
        *request.method_mut() = head.method.clone();
        *request.uri_mut() = Uri::builder()
            .scheme(if is_tls { "https" } else { "http" })
            .authority(head.fields.get("host").unwrap_or_default())
            .path_and_query(head.target.as_str())
            .build()
            .map_err(|_| Malformed::Target)?;
        *request.headers_mut() = header_map(&head.fields, length);
        request.headers_mut().remove(http::header::HOST);
        let sent = self.sender.clone().send_request(request, length.is_empty());
        let (response, sending) = sent.inspect_err(|_| self.is_closed.set(true))?;
        let mut stream = Http2Stream::default();
        stream.send(sending, length);
        let may_be_stale = std::mem::replace(&mut self.is_used, true);
        let method = head.method.clone();
        Ok(Http2Upstream {
            stream,
            response,
            method,
            may_be_stale,
            sent: Some(UnprocessedBody::default()),
            _counted: self.streams.clone(),
        })
    }
}

/// One request on an [`Http2Client`].
pub struct Http2Upstream {
    stream: Http2Stream,
    response: ResponseFuture,
    method: Method,
    may_be_stale: bool,
    /// A copy of the body, until the response starts or the body passes [`MAX_RESENT_BODY`].
    sent: Option<UnprocessedBody>,
    _counted: Rc<()>,
}

impl Upstream for Http2Upstream {
    fn body(&mut self) -> &mut dyn BodyStream {
        self
    }

    fn poll_head(
        &mut self,
        cx: &mut Context<'_>,
        head: &mut ResponseHead,
    ) -> Poll<Result<Length, TransportError>> {
        let (parts, body) = match ready!(self.response.poll_informational(cx)) {
            Some(interim) => (interim?.into_parts().0, None),
            None => {
                let (parts, body) = ready!(Pin::new(&mut self.response).poll(cx))?.into_parts();
                (parts, Some(body))
            }
        };
        (self.may_be_stale, self.sent) = (false, None);
        head.status = parts.status;
        head.fields.clear();
        head.fields.extend(&parts.headers);
        Poll::Ready(match body {
            // RFC 9113, 8.6: HTTP/2 has no 101.
            None if parts.status == 101 => Err(Malformed::Syntax.into()),
            None => Ok(Length::None),
            Some(body) => Ok(self.stream.receive(body, head.length(&self.method)?)),
        })
    }

    fn may_be_stale(&self) -> bool {
        self.may_be_stale
    }

    fn poll_body_unwanted(&mut self, cx: &mut Context<'_>) -> bool {
        self.stream.sending.as_mut().is_some_and(|sending| sending.poll_reset(cx).is_ready())
    }

    fn take_unprocessed(&mut self, error: &TransportError) -> Option<UnprocessedBody> {
        self.sent.take().filter(|_| error.is_unprocessed_stream())
    }
}

impl BodyStream for Http2Upstream {
    fn take(&mut self) -> Result<Option<Frame<'_>>, TransportError> {
        self.stream.take()
    }

    fn is_finished(&self) -> bool {
        self.stream.is_finished()
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        self.stream.poll_more(cx)
    }

    fn queue(&mut self, frame: Frame<'_>) {
        match (&mut self.sent, &frame) {
            (None, _) => {}
            (Some(sent), Frame::Data(data)) if sent.data.len() + data.len() > MAX_RESENT_BODY => {
                self.sent = None;
            }
            (Some(sent), Frame::Data(data)) => sent.data.extend_from_slice(data),
            (Some(sent), Frame::End(trailers)) => {
                (sent.has_ended, sent.trailers) = (true, trailers.clone());
            }
        }
        self.stream.queue(frame);
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        self.stream.poll_flush(cx)
    }
}
