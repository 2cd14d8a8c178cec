//! What is stored in Redis, and how a node talks to the scripts in `lua/`.
//!
//! A [`StepsCall`] sends [`Step`]s under an [`IdempotencyToken`], and gets a [`Reply`] with a [`StepResult`]
//! for each. [`RedisKeys`] names the keys. [`Handshake`] checks a server before it is used, and
//! [`ServerClock`] tracks its time.

pub mod bill;
mod call;
mod clock;
mod handshake;
mod keys;
mod reply;
mod script;
mod step;
mod tokens;

pub use call::{StepGroup, StepsCall};
pub use clock::{Monotonic, ServerClock};
pub use handshake::{CLAIM_TIME, COPY_IN_PROGRESS, FORMAT, Handshake, check_format};
pub use keys::{HashTag, RedisKeys};
pub use reply::{Reply, StepResult};
pub use script::{ACCOUNTS, DOCUMENTS, ScriptCall};
pub use step::{CounterSpec, DECIDING_GRACE, FOREVER, HoldId, LEASE_TIME, Step, StepAction};
pub use tokens::{IdempotencyToken, TokenPool};
