//! Works out which counters a request meets.
//!
//! A [`Selection`] turns each limit that applies into [`Checks`] for the store. The
//! [`CounterHasher`] names their counters, and a [`Part`] tells a limit's counters apart.

mod checks;
mod costs;
mod hasher;
mod list;

pub use checks::{Selection, Skipped, ban_selectors};
pub use hasher::{CounterHasher, OwnerHash, Part};
pub use list::{Checks, LateCost, MissingCost};
