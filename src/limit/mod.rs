//! The arithmetic of limits. Nothing here does I/O or reads a clock: `now` is an argument.

mod amount;
mod ban;
mod bucket;
mod calendar;
mod counter;
mod fixed;
mod money;
mod rule;
mod sliding;
mod time;

pub use amount::{Amount, AmountError};
pub use ban::Ban;
pub use bucket::Bucket;
pub use calendar::{Calendar, CalendarUnit, Period};
pub use counter::Counter;
pub use fixed::Window;
pub use money::{Currency, Money, Price};
pub use rule::{Rate, Retry, Rule};
pub use sliding::{Entry, Log};
pub use time::{Moment, Span};
