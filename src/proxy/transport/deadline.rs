//! Timeouts that cost next to nothing until they fire.

use std::pin::Pin;
use std::task::Context;

use tokio::time::{Instant, Sleep};

use crate::time::Span;

/// Measures one wait after another for one task. Its timer is left set for the earliest deadline
/// yet, and moved only when that passes, so most requests never touch the runtime's timers.
#[derive(Default)]
pub struct Deadline {
    /// With the time that it is set for, which spares most requests a cache miss on the timer.
    timer: Option<(Instant, Pin<Box<Sleep>>)>,
    waiting_since: Option<Instant>,
}

impl Deadline {
    /// The next wait starts from zero.
    pub fn restart(&mut self) {
        self.waiting_since = None;
    }

    /// Whether the wait has lasted for `limit`. If not, the task is woken no later than that.
    pub fn poll_expired(&mut self, cx: &mut Context<'_>, limit: Span) -> bool {
        let is_new_wait = self.waiting_since.is_none();
        let since = *self.waiting_since.get_or_insert_with(Instant::now);
        let expiry = since + limit.duration();
        let timer = match &mut self.timer {
            Some((set_for, timer))
                if *set_for <= expiry
                    && (is_new_wait && since < *set_for || !timer.is_elapsed()) =>
            {
                return false;
            }
            Some((set_for, timer)) => {
                *set_for = expiry;
                timer.as_mut().reset(expiry);
                timer
            }
            None => &mut self.timer.insert((expiry, Box::pin(tokio::time::sleep_until(expiry)))).1,
        };
        // A task that has used up its tokio budget would get `Pending` with no timer registered.
        Pin::new(&mut tokio::task::unconstrained(timer)).poll(cx).is_ready()
    }
}
