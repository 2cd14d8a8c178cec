//! Whether Redis is in use. The first failure opens the breaker, and from then on no request waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::store::Unavailable;
use crate::store::redis::connection::{CallError, Connection};

pub struct Breaker {
    state: Mutex<Result<Arc<Connection>, CallError>>,
    /// Mirrors `state`, for requests that need no more than this.
    up: AtomicBool,
    has_connected: AtomicBool,
    pub opened: Notify,
}

impl Breaker {
    pub fn new() -> Self {
        Self {
            state: Mutex::new(Err(CallError::Unreachable("Redis has not been reached yet".into()))),
            up: AtomicBool::new(false),
            has_connected: AtomicBool::new(false),
            opened: Notify::new(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    pub fn connection(&self) -> Result<Arc<Connection>, Unavailable> {
        Ok(self.state.lock().clone()?)
    }

    /// Whether this node would have been refused at its start, had Redis been up. One that has been
    /// part of the fleet is not: a stray node that claims an emptied Redis must not stop the others.
    pub fn is_refused(&self) -> bool {
        !self.has_connected.load(Relaxed)
            && matches!(*self.state.lock(), Err(CallError::Mismatch(_)))
    }

    pub fn close(&self, connection: Arc<Connection>) {
        let mut state = self.state.lock();
        *state = Ok(connection);
        self.up.store(true, Relaxed);
        self.has_connected.store(true, Relaxed);
    }

    /// Says whether this began an outage. A link that was replaced since cannot begin one.
    pub fn open(&self, connection: &Arc<Connection>, error: &CallError) -> bool {
        let mut state = self.state.lock();
        let begins = state.as_ref().is_ok_and(|current| Arc::ptr_eq(current, connection));
        if begins {
            *state = Err(error.clone());
            self.up.store(false, Relaxed);
            self.opened.notify_one();
        }
        begins
    }

    /// Records why an outage goes on, and says whether that is a new kind of cause.
    pub fn stay_open(&self, error: &CallError) -> bool {
        let mut state = self.state.lock();
        self.up.store(false, Relaxed);
        let before = std::mem::replace(&mut *state, Err(error.clone()));
        before.err().is_none_or(|was| std::mem::discriminant(&was) != std::mem::discriminant(error))
    }
}
