//! Whether Redis is in use. The first failure opens the breaker, and from then on no request waits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::fault::Fault;
use super::link::Link;
use crate::store::Unavailable;

pub struct Breaker {
    state: Mutex<Result<Arc<Link>, Fault>>,
    /// Mirrors `state`, for requests that need no more than this.
    up: AtomicBool,
    has_joined: AtomicBool,
    pub opened: Notify,
}

impl Breaker {
    pub fn new() -> Self {
        Self {
            state: Mutex::new(Err(Fault::Unreachable("Redis has not been reached yet".into()))),
            up: AtomicBool::new(false),
            has_joined: AtomicBool::new(false),
            opened: Notify::new(),
        }
    }

    pub fn is_up(&self) -> bool {
        self.up.load(Relaxed)
    }

    pub fn link(&self) -> Result<Arc<Link>, Unavailable> {
        Ok(self.state.lock().clone()?)
    }

    /// Whether this node would have been refused at its start, had Redis been up. One that has been
    /// part of the fleet is not: a stray node that claims an emptied Redis must not stop the others.
    pub fn is_refused(&self) -> bool {
        !self.has_joined.load(Relaxed) && matches!(*self.state.lock(), Err(Fault::Mismatch(_)))
    }

    pub fn close(&self, link: Arc<Link>) {
        let mut state = self.state.lock();
        *state = Ok(link);
        self.up.store(true, Relaxed);
        self.has_joined.store(true, Relaxed);
    }

    /// Says whether this began an outage. A link that was replaced since cannot begin one.
    pub fn open(&self, link: &Arc<Link>, fault: &Fault) -> bool {
        let mut state = self.state.lock();
        let begins = state.as_ref().is_ok_and(|current| Arc::ptr_eq(current, link));
        if begins {
            *state = Err(fault.clone());
            self.up.store(false, Relaxed);
            self.opened.notify_one();
        }
        begins
    }

    /// Records why an outage goes on, and says whether that is a new kind of cause.
    pub fn stay_open(&self, fault: &Fault) -> bool {
        let mut state = self.state.lock();
        self.up.store(false, Relaxed);
        let before = std::mem::replace(&mut *state, Err(fault.clone()));
        before.err().is_none_or(|was| std::mem::discriminant(&was) != std::mem::discriminant(fault))
    }
}
