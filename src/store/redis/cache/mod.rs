//! What a node remembers while Redis is up. [`LeaseCache`] admits requests and [`RefusalCache`]
//! refuses them without a call. [`ConcurrencyHolds`] lists the slots that the node must renew.

mod concurrency;
mod leases;
mod refusals;

pub use concurrency::ConcurrencyHolds;
pub use leases::{LeaseCache, LeasePlan};
pub use refusals::RefusalCache;
