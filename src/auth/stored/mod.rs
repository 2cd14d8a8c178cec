//! Accounts that are kept in the store.
//!
//! [`StoredAccounts`] keeps a `Replica` of them all in memory, follows the store's log of changes,
//! and compiles an account when a request needs it. An [`AccountWriter`] makes changes.

mod accounts;
mod compiled;
mod replica;
mod writer;

pub use accounts::StoredAccounts;
pub use compiled::Incompatible;
pub use writer::{AccountWriter, Imported, WriteFailure};
