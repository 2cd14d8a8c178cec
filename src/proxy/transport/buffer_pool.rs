//! Buffers that a thread keeps for reuse, so that a request allocates none and an idle connection
//! holds none.

use std::cell::RefCell;

/// A bounded stack of unused buffers of one type, up to `MAX` on each thread.
pub struct BufferPool<T, const MAX: usize = 256>(RefCell<Vec<T>>);

impl<T, const MAX: usize> BufferPool<T, MAX> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// The most recently returned, which is the likeliest to be in the processor's cache.
    pub fn take(&self) -> Option<T> {
        self.0.borrow_mut().pop()
    }

    pub fn put(&self, buffer: T) {
        let mut buffers = self.0.borrow_mut();
        if buffers.len() < MAX {
            buffers.push(buffer);
        }
    }
}
