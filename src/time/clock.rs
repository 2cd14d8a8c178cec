//! The one source of the time of day, so that tests, scenarios and replays can supply their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use super::{Moment, Span};

/// A clock that is set back by more than this is followed at once. A smaller step is slewed.
pub const LARGEST_SLEW: Span = Span::MINUTE;
/// For this long, a step forward is taken to be one that may be undone.
const LEAD_KEPT_FOR: Span = Span::DAY.times(7);

/// The source of the present moment.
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
            lead: AtomicI64::new(0),
            lead_until: AtomicI64::new(0),
        }))
    }

    pub fn now(&self) -> Moment {
        match self {
            Self::System(clock) => clock.now(),
            Self::Manual(clock) => clock.now(),
        }
    }

    /// How far the clock has stepped forward in the last week, less what it has stepped back. What
    /// has ended only by that much must not be deleted yet.
    pub fn recent_lead(&self) -> Span {
        match self {
            Self::System(clock) if clock.elapsed() < clock.lead_until.load(Relaxed) => {
                Span::from_micros(clock.lead.load(Relaxed))
            }
            _ => Span::ZERO,
        }
    }

    /// How far the time of day has been set back, if that is too far to slew. This clock follows
    /// only on [`Clock::step_back`], so that the store can get ready first.
    pub fn pending_step_back(&self) -> Option<Span> {
        let Self::System(clock) = self else { return None };
        Some(Span::from_micros(-clock.wall_ahead())).filter(|step| *step > LARGEST_SLEW)
    }

    pub fn step_back(&self, step: Span) {
        let Self::System(clock) = self else { return };
        clock.offset.fetch_sub(step.micros(), Relaxed);
        clock.lead.store((self.recent_lead().micros() - step.micros()).max(0), Relaxed);
        let (seconds, now) = (step.seconds_up(), self.now().timestamp());
        tracing::warn!(
            "the system clock was set back by {seconds} s, to {now:.0}; headgate follows it"
        );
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
/// this follows within a second. When it is set back a little, this runs 1% slow until they meet, since a
/// window that stood still would refuse callers who are within their limit.
#[derive(Debug)]
pub struct SystemClock {
    started: Instant,
    offset: AtomicI64,
    next_comparison: AtomicI64,
    /// The sum of the recent steps forward, and the monotonic time until which they are recent.
    lead: AtomicI64,
    lead_until: AtomicI64,
}

impl SystemClock {
    /// In microseconds.
    #[inline]
    fn elapsed(&self) -> i64 {
        let elapsed = self.started.elapsed();
        elapsed.as_secs() as i64 * 1_000_000 + i64::from(elapsed.subsec_micros())
    }

    /// How far the time of day is ahead of this clock. The monotonic clock is read last, so a pause
    /// between the reads cannot look like a step forward.
    fn wall_ahead(&self) -> i64 {
        wall_micros() - self.elapsed() - self.offset.load(Relaxed)
    }

    fn now(&self) -> Moment {
        let (elapsed, due) = (self.elapsed(), self.next_comparison.load(Relaxed));
        let next = elapsed + Span::SECOND.micros();
        if elapsed >= due
            && self.next_comparison.compare_exchange(due, next, Relaxed, Relaxed).is_ok()
        {
            self.compare(elapsed);
        }
        Moment::from_micros(elapsed + self.offset.load(Relaxed))
    }

    #[cold]
    fn compare(&self, elapsed: i64) {
        let step = correction(self.wall_ahead());
        if step > LARGEST_SLEW.micros() {
            let is_recent =
                self.lead_until.swap(elapsed + LEAD_KEPT_FOR.micros(), Relaxed) > elapsed;
            self.lead.store(step + if is_recent { self.lead.load(Relaxed) } else { 0 }, Relaxed);
            let (seconds, now) = (Span::from_micros(step).seconds_up(), jiff::Timestamp::now());
            tracing::warn!(
                "the system clock was set forward by {seconds} s, to {now:.0}; headgate follows it"
            );
        }
        self.offset.fetch_add(step, Relaxed);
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
