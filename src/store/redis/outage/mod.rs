//! What a node does while a primary is unavailable.
//!
//! The [`OutageTracker`] says which slots are down. The [`LocalFallback`] decides their requests meanwhile.
//! The [`Backlog`] holds what Redis must be told when it is back: calls in doubt, undelivered steps,
//! and the `Debts` of local decisions. [`RecentWrites`] repeats what a restart or failover lost.

mod backlog;
mod breaker;
mod debts;
mod fallback;
mod recent;

pub use backlog::{Backlog, InDoubtCall};
pub use breaker::OutageTracker;
pub use fallback::LocalFallback;
pub use recent::RecentWrites;
