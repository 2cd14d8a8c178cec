//! The store that keeps nothing past its process, and the tables that the other stores build on.
//!
//! [`MemoryStore`] holds [`Tables`], which are [`SHARDS`] locked [`Shard`]s. A shard has a
//! [`QuotaCounter`] for each quota and period, and a [`TimedCounter`] for everything else.

mod accounts;
mod adjust;
mod quota;
mod shard;
mod store;
mod tables;
#[cfg(test)]
mod tests;
mod timed;

pub use quota::{Billing, QuotaCount, QuotaCounter, SETTLING_GRACE};
pub use shard::Shard;
pub use store::MemoryStore;
pub use tables::{CachePadded, SHARDS, Tables};
pub use timed::TimedCounter;
