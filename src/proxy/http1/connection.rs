//! A connection that carries HTTP/1 messages, in either role.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker, ready};

use rustix::net::SendFlags;
use tokio::io::{AsyncWrite, Interest};

use super::read_buffer::{BUFFER_SIZE, ReadBuffer};
use crate::http::{Decoder, Encoder, Frame, Length};
use crate::proxy::transport::{
    BodyStream, BufferPool, Io, MIN_SPLICE, Rewind, SpliceSink, SpliceSource, TransportError,
    is_silent, plain_tcp_socket, send_now, tcp_socket,
};

/// Smaller frames are queued, so that several share a system call.
const MIN_DIRECT_WRITE: usize = 8 << 10;

thread_local!(static POOL: BufferPool<Vec<u8>> = const { BufferPool::new() });

/// A socket with its buffers, and the framing of the body in each direction.
pub struct Http1Connection {
    io: Box<dyn Io>,
    pub input: ReadBuffer,
    /// The peer will send no more.
    is_at_end: bool,
    /// TLS ended without `close_notify`, so the end may be a truncation.
    lacks_close_notify: bool,
    pub decoder: Decoder,
    encoder: Encoder,
    output: Vec<u8>,
    written: usize,
    /// Something was written without being queued, and TLS may still hold part of it.
    needs_flush: bool,
    /// The body going out ends where the connection does.
    ends_by_closing: bool,
    closing: Closing,
}

/// When the sending half is shut down.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Closing {
    NotPlanned,
    AfterBody,
    AfterFlush,
    Done,
}

impl Http1Connection {
    pub fn new(io: Box<dyn Io>) -> Self {
        Self {
            io,
            input: ReadBuffer::default(),
            is_at_end: false,
            lacks_close_notify: false,
            decoder: Decoder::Finished,
            encoder: Encoder::default(),
            output: Vec::new(),
            written: 0,
            needs_flush: false,
            ends_by_closing: false,
            closing: Closing::NotPlanned,
        }
    }

    /// The connection, with what was read and not consumed put back.
    pub fn into_io(self) -> Box<dyn Io> {
        if self.input.bytes().is_empty() {
            return self.io;
        }
        Box::new(Rewind { unread: self.input.bytes().to_vec(), io: self.io })
    }

    /// Reads more into `input`.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        if !self.is_at_end {
            match ready!(self.input.poll_fill(cx, &mut *self.io)) {
                Ok(0) => {}
                Ok(_) => return Poll::Ready(Ok(())),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.lacks_close_notify = true
                }
                Err(error) => return Poll::Ready(Err(error.into())),
            }
        }
        self.is_at_end = true;
        Poll::Ready(Err(TransportError::Closed))
    }

    /// Whether the peer has neither sent more nor closed.
    pub fn is_silent(&mut self) -> bool {
        !self.is_at_end && plain_tcp_socket(&*self.io).is_some_and(is_silent)
            || self.poll_fill(&mut Context::from_waker(Waker::noop())).is_pending()
    }

    /// Where to queue a head.
    pub fn output(&mut self) -> &mut Vec<u8> {
        if self.output.capacity() == 0 {
            self.output = POOL.with(BufferPool::take).unwrap_or_default();
        }
        &mut self.output
    }

    pub fn begin_body(&mut self, length: Length) {
        self.encoder = Encoder::new(length);
        self.ends_by_closing = length == Length::UntilClose;
        if self.ends_by_closing {
            self.close_after_body();
        }
    }

    /// Sends nothing more after the end of the body that has begun.
    pub fn close_after_body(&mut self) {
        self.closing = self.closing.max(Closing::AfterBody);
    }

    /// Sends nothing more after what is queued.
    pub fn close_after_flush(&mut self) {
        self.closing = self.closing.max(Closing::AfterFlush);
    }

    /// Drops the connection in mid-body. Where a plain close would pass for the body's end, it is
    /// reset.
    pub fn abort(self) {
        if let Some(socket) = tcp_socket(&*self.io).filter(|_| self.ends_by_closing) {
            let _ = socket.set_zero_linger();
        }
    }

    /// Whether the peer has stopped sending, even if what it sent before is still unread.
    pub fn has_peer_closed(&self) -> bool {
        tcp_socket(&*self.io).is_some_and(|socket| {
            let ready = pin!(socket.ready(Interest::READABLE));
            let ready = ready.poll(&mut Context::from_waker(Waker::noop()));
            matches!(ready, Poll::Ready(Ok(ready)) if ready.is_read_closed())
        })
    }

    /// Sends what is queued and as much of `data` as the socket takes now, which spares copying it.
    /// What is not sent stays in `data`. The next flush waits for the socket, or meets any error.
    fn write_directly(&mut self, data: &mut &[u8]) {
        let Some(room) = self.encoder.unframed_room() else { return };
        let unframed = &data[..data.len().min(usize::try_from(*room).unwrap_or(usize::MAX))];
        let queued = &self.output[self.written..];
        let slices = [IoSlice::new(queued), IoSlice::new(unframed)];
        let mut cx = Context::from_waker(Waker::noop());
        if let Poll::Ready(Ok(count)) = Pin::new(&mut self.io).poll_write_vectored(&mut cx, &slices)
        {
            let of_data = count.saturating_sub(queued.len());
            self.written += count - of_data;
            *room -= of_data as u64;
            (*data, self.needs_flush) = (&data[of_data..], true);
        }
    }

    fn poll_write_all(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.written == 0
            && !self.output.is_empty()
            && let Some(socket) = plain_tcp_socket(&*self.io)
        {
            // `MSG_MORE` holds the last output back for the shutdown that follows, so the FIN
            // needs no packet of its own.
            let is_last = self.closing == Closing::AfterFlush;
            let flags = if is_last { SendFlags::MORE } else { SendFlags::empty() };
            self.written = send_now(socket, &self.output, flags)?;
        }
        while self.written < self.output.len() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.output[self.written..]))? {
                0 => return Poll::Ready(Err(ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        ready!(Pin::new(&mut self.io).poll_flush(cx))?;
        self.output.clear();
        (self.written, self.needs_flush) = (0, false);
        let output = std::mem::take(&mut self.output);
        if (1..=BUFFER_SIZE).contains(&output.capacity()) {
            POOL.with(|spares| spares.put(output));
        }
        Poll::Ready(Ok(()))
    }
}

impl BodyStream for Http1Connection {
    fn take(&mut self) -> Result<Option<Frame<'_>>, TransportError> {
        Ok(self.input.consume_with(|bytes| self.decoder.decode(bytes))?)
    }

    fn is_finished(&self) -> bool {
        self.decoder.is_finished()
    }

    fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        let filled = ready!(self.poll_fill(cx));
        // RFC 9112, 9.8: over TLS, a body that ends with the connection is complete only after
        // `close_notify`. A tunnel's own protocol shows a truncation.
        let is_tunnel = self.ends_by_closing;
        let is_clean_close = is_tunnel || !self.lacks_close_notify;
        Poll::Ready(match filled {
            Err(TransportError::Closed) if is_clean_close && self.decoder.close() => Ok(()),
            other => other,
        })
    }

    fn queue(&mut self, mut frame: Frame<'_>) {
        if let Frame::Data(data) = &mut frame
            && data.len() >= MIN_DIRECT_WRITE
        {
            self.write_directly(data);
        }
        self.output();
        self.encoder.encode(&frame, &mut self.output);
        if self.closing == Closing::AfterBody && matches!(frame, Frame::End(_)) {
            self.closing = Closing::AfterFlush;
        }
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), TransportError>> {
        if !self.output.is_empty() || self.needs_flush {
            ready!(self.poll_write_all(cx))?;
        }
        if self.closing == Closing::AfterFlush {
            // The peer may have closed first, and then there is nothing left to do.
            let _ = ready!(Pin::new(&mut self.io).poll_shutdown(cx));
            self.closing = Closing::Done;
        }
        Poll::Ready(Ok(()))
    }

    fn splice_source(&mut self) -> Option<SpliceSource<'_>> {
        match &mut self.decoder {
            Decoder::Counting(bytes_left @ MIN_SPLICE..) if self.input.bytes().is_empty() => {
                self.input.release_if_empty();
                Some(SpliceSource { socket: plain_tcp_socket(&*self.io)?, bytes_left })
            }
            _ => None,
        }
    }

    fn splice_sink(&mut self) -> Option<SpliceSink<'_>> {
        Some(SpliceSink {
            socket: plain_tcp_socket(&*self.io)?,
            bytes_left: self.encoder.unframed_room()?,
            queue: &mut self.output,
        })
    }
}
