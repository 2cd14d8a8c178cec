//! The arithmetic of limits. Nothing here does I/O or reads a clock: `now` is an argument.
//!
//! A [`Rule`] says what a counter is held to, in exact [`Amount`]s. A [`Counter`] is one owner's use
//! of a rate, a concurrency limit or a ban. A quota's use is a plain sum: its [`Balance`].

mod amount;
mod ban;
mod bucket;
mod change;
mod counter;
mod fixed;
mod quota;
mod rule;
mod sliding;

pub use amount::{Amount, AmountError};
pub use ban::BanState;
pub use bucket::Bucket;
pub use counter::Counter;
pub use fixed::FixedWindow;
pub use quota::{Balance, quota_retry, settled_count};
pub use rule::{Rate, Retry, Rule};
pub use sliding::{SlidingEntry, SlidingLog};
