//! The arithmetic of limits. Nothing here does I/O or reads a clock: `now` is an argument.

mod amount;
mod ban;
mod bucket;
mod counter;
mod fixed;
mod rule;
mod sliding;

pub use amount::{Amount, AmountError};
pub use ban::Ban;
pub use bucket::Bucket;
pub use counter::Counter;
pub use fixed::Window;
pub use rule::{Rate, Retry, Rule};
pub use sliding::{Entry, Log};
