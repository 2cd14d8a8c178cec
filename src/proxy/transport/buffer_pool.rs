//! Buffers that a thread keeps for reuse, so that a request allocates none and an idle connection
//! holds none.

use std::cell::RefCell;

/// Of each kind, on each thread.
const MAX_POOLED: usize = 256;

/// A bounded stack of unused buffers of one type.
pub struct BufferPool<T>(RefCell<Vec<T>>);

impl<T> BufferPool<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// The most recently returned, which is the likeliest to be in the processor's cache.
    pub fn take(&self) -> Option<T> {
        self.0.borrow_mut().pop()
    }

    pub fn put(&self, buffer: T) {
        let mut buffers = self.0.borrow_mut();
        if buffers.len() < MAX_POOLED {
            buffers.push(buffer);
        }
    }
}
