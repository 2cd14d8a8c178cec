//! Keys whose hash is Argon2id, which is too slow to check on a worker or for every request.
//!
//! The [`Verifier`] queues keys for its thread and caches the results. `LearnedHints` keep it from
//! trying every hash again after a restart.

mod hints;
mod verifier;

pub use verifier::{Busy, SlowHashes, Verifier};
