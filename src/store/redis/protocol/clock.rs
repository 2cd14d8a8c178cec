//! A node's estimate of Redis's clock. The node's own time of day is used only until Redis replies.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use crate::time::{Clock, ManualClock, Moment, Span};

/// A time on this node's monotonic clock, which is good only for measuring durations.
pub type Monotonic = Moment;

/// The time that a whole fleet shares.
#[derive(Debug)]
pub enum ServerClock {
    Redis {
        started: Instant,
        /// Redis's time when this node started, in microseconds.
        offset: AtomicI64,
    },
    /// Stands in for Redis's clock: every script is told the time.
    Injected(ManualClock),
}

impl ServerClock {
    pub fn new(clock: &Clock) -> Self {
        match clock {
            Clock::Manual(manual) => Self::Injected(manual.clone()),
            Clock::System(_) => Self::starting_at(clock.now()),
        }
    }

    fn starting_at(now: Moment) -> Self {
        Self::Redis { started: Instant::now(), offset: AtomicI64::new(now.micros()) }
    }

    pub fn monotonic(&self) -> Monotonic {
        match self {
            Self::Redis { started, .. } => {
                Moment::from_micros(started.elapsed().as_micros() as i64)
            }
            Self::Injected(clock) => clock.now(),
        }
    }

    pub fn now(&self) -> Moment {
        match self {
            Self::Redis { offset, .. } => {
                Moment::from_micros(self.monotonic().micros() + offset.load(Relaxed))
            }
            Self::Injected(clock) => clock.now(),
        }
    }

    /// Redis read `time` between `sent` and now. The estimate is corrected just enough to agree.
    pub fn learn(&self, time: Moment, sent: Monotonic) {
        if let Self::Redis { offset, .. } = self {
            let least = time - Span::from_micros(self.monotonic().micros());
            let most = time - Span::from_micros(sent.micros());
            offset.store(offset.load(Relaxed).max(least.micros()).min(most.micros()), Relaxed);
        }
    }

    /// A script's first argument.
    pub fn argument(&self) -> String {
        match self {
            Self::Redis { .. } => String::new(),
            Self::Injected(clock) => clock.now().micros().to_string(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_whose_clock_is_wrong_takes_redis_time() {
        let redis = Moment::from_seconds(1_800_000_000);
        for wrong in [redis - Span::HOUR, redis + Span::HOUR] {
            let clock = ServerClock::starting_at(wrong);
            let sent = clock.monotonic();
            clock.learn(redis, sent);
            let now = clock.now();
            assert!(redis <= now && now <= redis + (clock.monotonic() - sent));
        }
    }
}
