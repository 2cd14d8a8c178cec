//! Bytes that were read and are not yet used.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, ReadBuf};

use crate::proxy::transport::BufferPool;

/// The size of a pooled buffer.
pub const BUFFER_SIZE: usize = 16 << 10;
/// A body that fills a pooled buffer is read in pieces of this size.
const STREAMING_SIZE: usize = 64 << 10;

thread_local!(static POOL: BufferPool<Vec<u8>> = const { BufferPool::new() });

/// Holds a buffer only while there is something in it. It grows for as long as nothing is
/// consumed, so its user must enforce a size limit.
#[derive(Default)]
pub struct ReadBuffer {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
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
    pub fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        io: &mut (impl AsyncRead + Unpin + ?Sized),
    ) -> Poll<io::Result<usize>> {
        self.make_room();
        let mut room = ReadBuf::new(&mut self.buffer[self.end..]);
        let polled = Pin::new(io).poll_read(cx, &mut room);
        let count = room.filled().len();
        self.end += count;
        self.release_if_empty();
        polled.map_ok(|()| count)
    }

    fn make_room(&mut self) {
        if self.buffer.is_empty() {
            self.buffer = POOL.with(BufferPool::take).unwrap_or_else(|| vec![0; BUFFER_SIZE]);
            return;
        }
        let was_full = self.end == self.buffer.len();
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if was_full {
            self.buffer.resize(STREAMING_SIZE.max(2 * self.end), 0);
        }
    }

    pub fn release_if_empty(&mut self) {
        if self.start == self.end {
            let Self { buffer, .. } = std::mem::take(self);
            if buffer.len() == BUFFER_SIZE {
                POOL.with(|spares| spares.put(buffer));
            }
        }
    }
}
