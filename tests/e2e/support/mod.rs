//! What the end-to-end tests share: a proxy to start, an origin to put behind it, and a client.

mod client;
mod message;
mod origin;
mod process;

use std::time::{Duration, Instant};

pub use client::{Ask, Connection, get, post};
pub use message::Message;
pub use origin::{Origin, respond};
pub use process::{ADMIN_TOKEN, Folder, Headgate, Ran, Setup};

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

/// What a keys file holds for a key.
pub fn sha256(key: &str) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, key.as_bytes()))
}

/// A keys file in which each account has one key, which is its name followed by `-key`.
pub fn keys_of(accounts: &[&str]) -> String {
    let entry = |name: &&str| {
        format!(
            "  {name}:\n    keys: [{{ id: main, sha256: {} }}]\n",
            sha256(&format!("{name}-key"))
        )
    };
    format!("version: 1\naccounts:\n{}", accounts.iter().map(entry).collect::<String>())
}
