//! The one source of the time of day, so that tests, scenarios and replays can supply their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use super::{Moment, Span};

#[derive(Clone, Debug)]
pub enum Clock {
    System(Arc<SystemClock>),
    Manual(ManualClock),
}

impl Clock {
    pub fn system() -> Self {
        Self::System(Arc::new(SystemClock {
            started: Instant::now(),
            offset: AtomicI64::new(wall_micros()),
            next_comparison: AtomicI64::new(0),
        }))
    }

    pub fn now(&self) -> Moment {
        match self {
            Self::System(clock) => clock.now(),
            Self::Manual(clock) => clock.now(),
        }
    }

    /// Waits for `span`. A manual clock moves on by that much instead.
    pub async fn sleep(&self, span: Span) {
        match self {
            Self::System(_) => tokio::time::sleep(span.duration()).await,
            Self::Manual(clock) => clock.advance(span),
        }
    }
}

/// The machine's time of day, read off its monotonic clock. When the time of day is set forward,
/// this follows within a second. When it is set back, this runs 1% slow until they meet, since a
/// window that stood still would refuse callers who are within their limit.
#[derive(Debug)]
pub struct SystemClock {
    started: Instant,
    offset: AtomicI64,
    next_comparison: AtomicI64,
}

impl SystemClock {
    fn now(&self) -> Moment {
        let elapsed = self.started.elapsed();
        let elapsed = elapsed.as_secs() as i64 * 1_000_000 + i64::from(elapsed.subsec_micros());
        let due = self.next_comparison.load(Relaxed);
        let next = elapsed + Span::SECOND.micros();
        if elapsed >= due
            && self.next_comparison.compare_exchange(due, next, Relaxed, Relaxed).is_ok()
        {
            // The monotonic clock is read last, so a pause between the reads cannot look like a
            // step forward.
            let wall = wall_micros();
            let ahead =
                wall - self.started.elapsed().as_micros() as i64 - self.offset.load(Relaxed);
            self.offset.fetch_add(correction(ahead), Relaxed);
        }
        Moment::from_micros(elapsed + self.offset.load(Relaxed))
    }
}

/// How far to move, once a second, when the time of day is `ahead` microseconds ahead.
fn correction(ahead: i64) -> i64 {
    match ahead {
        ..-250_000 => -10_000,
        1000.. => ahead,
        _ => 0,
    }
}

fn wall_micros() -> i64 {
    jiff::Timestamp::now().as_microsecond()
}

/// A clock that moves only when told to. Its clones share one time.
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<AtomicI64>);

impl ManualClock {
    pub fn starting_at(moment: Moment) -> Self {
        Self(Arc::new(AtomicI64::new(moment.micros())))
    }

    pub fn now(&self) -> Moment {
        Moment::from_micros(self.0.load(Relaxed))
    }

    pub fn set(&self, moment: Moment) {
        self.0.store(moment.micros(), Relaxed);
    }

    pub fn advance(&self, span: Span) {
        self.0.fetch_add(span.micros(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_forward_is_followed_and_a_step_back_is_slewed() {
        assert_eq!(correction(3_600_000_000), 3_600_000_000);
        assert_eq!(correction(-3_600_000_000), -10_000);
        assert_eq!(correction(-20), 0);
    }
}
