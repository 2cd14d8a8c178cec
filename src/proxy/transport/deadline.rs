//! Timeouts that cost next to nothing until they fire.

use std::pin::Pin;
use std::task::Context;

use tokio::time::{Instant, Sleep};

use crate::time::Span;

/// Measures one wait after another for one task. Its timer is left set for the earliest deadline
/// yet, and moved only when that passes, so most requests never touch the runtime's timers.
#[derive(Default)]
pub struct Deadline {
    timer: Option<Pin<Box<Sleep>>>,
    waiting_since: Option<Instant>,
}

impl Deadline {
    /// The next wait starts from zero.
    pub fn restart(&mut self) {
        self.waiting_since = None;
    }

    /// Whether the wait has lasted for `limit`. If not, the task is woken no later than that.
    pub fn poll_expired(&mut self, cx: &mut Context<'_>, limit: Span) -> bool {
        let expiry = *self.waiting_since.get_or_insert_with(Instant::now) + limit.duration();
        let timer = match &mut self.timer {
            Some(timer) if timer.deadline() <= expiry && !timer.is_elapsed() => return false,
            Some(timer) => {
                timer.as_mut().reset(expiry);
                timer
            }
            None => self.timer.insert(Box::pin(tokio::time::sleep_until(expiry))),
        };
        // A task that has used up its tokio budget would get `Pending` with no timer registered.
        Pin::new(&mut tokio::task::unconstrained(timer)).poll(cx).is_ready()
    }
}
