//! Timeouts that cost next to nothing until they fire.

use std::pin::Pin;
use std::task::Context;

use tokio::time::{Instant, Sleep};

use crate::time::Span;

/// Measures one wait after another for one task. Its timer is left set for the earliest deadline
/// yet, and moved only when that passes, so most requests never touch the runtime's timers.
#[derive(Default)]
pub struct Alarm {
    timer: Option<Pin<Box<Sleep>>>,
    waiting_since: Option<Instant>,
}

impl Alarm {
    /// The next wait starts from zero.
    pub fn restart(&mut self) {
        self.waiting_since = None;
    }

    /// Whether the wait has lasted for `limit`. If not, the task is woken by the time that it has.
    pub fn has_rung(&mut self, cx: &mut Context<'_>, limit: Span) -> bool {
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + limit.duration();
        let timer = match &mut self.timer {
            Some(timer) if timer.deadline() <= deadline && !timer.is_elapsed() => return false,
            Some(timer) => {
                timer.as_mut().reset(deadline);
                timer
            }
            None => self.timer.insert(Box::pin(tokio::time::sleep_until(deadline))),
        };
        // Out of budget, a timer would say that it is pending without having been set.
        Pin::new(&mut tokio::task::unconstrained(timer)).poll(cx).is_ready()
    }
}
