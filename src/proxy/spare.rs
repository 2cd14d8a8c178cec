//! Buffers that a thread keeps for reuse, so that a request allocates none and an idle connection
//! holds none.

use std::cell::RefCell;

/// Of each kind, on each thread.
const MOST_KEPT: usize = 256;

pub struct Spares<T>(RefCell<Vec<T>>);

impl<T> Spares<T> {
    pub const fn new() -> Self {
        Self(RefCell::new(Vec::new()))
    }

    /// The one last given back, which is the likeliest to be in the processor's cache.
    pub fn take(&self) -> Option<T> {
        self.0.borrow_mut().pop()
    }

    pub fn give(&self, spare: T) {
        let mut spares = self.0.borrow_mut();
        if spares.len() < MOST_KEPT {
            spares.push(spare);
        }
    }
}
