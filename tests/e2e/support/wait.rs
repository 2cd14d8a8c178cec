//! Waiting for a condition. The store's tests use this file too.

use std::time::{Duration, Instant};

/// Long enough for a busy machine. A test that passes never waits this out.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `found` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
