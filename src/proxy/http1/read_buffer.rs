//! Bytes that were read and are not yet used.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::ReadBuf;

use crate::proxy::transport::{BufferPool, Io, plain_tcp_socket, receive_now};

/// The size of a pooled buffer.
pub const BUFFER_SIZE: usize = 16 << 10;
/// A body that fills a pooled buffer is read in pieces of this size.
const STREAMING_SIZE: usize = 128 << 10;

thread_local!(static POOL: BufferPool<Vec<u8>> = const { BufferPool::new() });
thread_local!(static STREAMING_POOL: BufferPool<Vec<u8>, 16> = const { BufferPool::new() });

/// Holds a buffer only while there is something in it. It grows for as long as nothing is
/// consumed, so its user must enforce a size limit.
#[derive(Default)]
pub struct ReadBuffer {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
    /// The last read was large, so the next probably is.
    is_streaming: bool,
}

impl ReadBuffer {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
    }

    /// Lets `read` look at the bytes and say how many it has consumed.
    pub fn consume_with<'a, T, E>(
        &'a mut self,
        read: impl FnOnce(&'a [u8]) -> Result<(usize, T), E>,
    ) -> Result<T, E> {
        let (count, value) = read(&self.buffer[self.start..self.end])?;
        self.start += count;
        Ok(value)
    }

    /// Reads once, and gives the number of new bytes.
    #[inline]
    pub fn poll_fill(&mut self, cx: &mut Context<'_>, io: &mut dyn Io) -> Poll<io::Result<usize>> {
        let polled = self.poll_read(cx, io);
        if let Poll::Ready(Ok(count @ 1..)) = polled {
            self.end += count;
            self.is_streaming = count >= BUFFER_SIZE;
        } else if !self.buffer.is_empty() {
            self.release_if_empty();
        }
        polled
    }

    #[inline]
    fn poll_read(&mut self, cx: &mut Context<'_>, io: &mut dyn Io) -> Poll<io::Result<usize>> {
        let Some(socket) = plain_tcp_socket(io) else {
            self.make_room();
            let mut room = ReadBuf::new(&mut self.buffer[self.end..]);
            return Pin::new(io).poll_read(cx, &mut room).map_ok(|()| room.filled().len());
        };
        loop {
            // Most polls find nothing to read, and then need no buffer.
            ready!(socket.poll_read_ready(cx))?;
            self.make_room();
            if let Some(read) = receive_now(socket, &mut self.buffer[self.end..]) {
                return Poll::Ready(read);
            }
        }
    }

    fn make_room(&mut self) {
        if self.is_streaming {
            // A large buffer from the pool is cheaper than growing this one.
            self.release_if_empty();
        }
        if self.buffer.is_empty() {
            self.buffer = match self.is_streaming {
                true => {
                    STREAMING_POOL.with(BufferPool::take).unwrap_or_else(|| vec![0; STREAMING_SIZE])
                }
                false => POOL.with(BufferPool::take).unwrap_or_else(|| vec![0; BUFFER_SIZE]),
            };
            return;
        }
        let was_full = self.end == self.buffer.len();
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if was_full && 2 * self.end > self.buffer.len() {
            self.buffer.resize(2 * self.end, 0);
        }
    }

    pub fn release_if_empty(&mut self) {
        if self.start == self.end {
            (self.start, self.end) = (0, 0);
            let buffer = std::mem::take(&mut self.buffer);
            match buffer.len() {
                BUFFER_SIZE => POOL.with(|pool| pool.put(buffer)),
                STREAMING_SIZE => STREAMING_POOL.with(|pool| pool.put(buffer)),
                _ => {}
            }
        }
    }
}
