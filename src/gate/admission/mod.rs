//! Decides a request: authenticates its caller, then has the store charge its limits.
//!
//! An [`Admission`] is that work in progress. It ends with the verdict filled in, or with an
//! [`Interrupted`]: a refusal, or a [`Recheck`] if the rules were replaced during a wait.

mod authenticate;
mod delay;
mod limits;
mod retries;
mod unsettled;

pub use authenticate::authenticate;
pub use delay::{admit_or_queue, may_queue};
pub use limits::{Admission, Interrupted, Recheck};
