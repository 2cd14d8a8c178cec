//! Works out which counters a request meets.
//!
//! A [`Selection`] turns each limit that applies into [`Checks`] for the store. The
//! [`CounterHasher`] names their counters, and a [`Part`] tells a limit's counters apart.

mod checks;
mod hasher;

pub use checks::{Checks, Selection, Skipped, ban_selectors};
pub use hasher::{CounterHasher, OwnerHash, Part};
