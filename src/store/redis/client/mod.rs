//! How operations reach Redis, and what happens to them when they cannot.
//!
//! Any thread submits an `Operation` to the [`Client`]. If its slot is up, it joins a queue, which
//! the store's thread sends in as few script calls as it can (`dispatch`). If its slot is down, or
//! its call fails, `on_failure` applies to it (`local`). Either way it ends as a [`Completed`].

mod dispatch;
mod failure;
mod handoff;
mod local;
mod operation;
mod recovery;
mod shared;

pub use handoff::{Receiver, channel};
pub use operation::{Completed, OperationKind, OperationResult};
pub use shared::{Client, ClientState, Task};
