//! What every backend implements: one trait for each kind of data, and the types that they take.
//!
//! - [`CounterStore`] decides, settles and adjusts counters, and reports usage.
//! - [`DocumentStore`] keeps small named texts that expire.
//! - [`AccountStore`] keeps accounts, and tells each node which have changed.

mod accounts;
mod check;
mod counters;
mod documents;
mod error;

pub use accounts::{
    AccountChanges, AccountPage, AccountStore, AccountWrite, AccountWriteError, Revision,
    ScanCursor, StoredAccount,
};
pub use check::{
    Adjusted, Adjustment, AdjustmentToken, Batch, BatchDecision, Check, CounterState,
    CounterStates, JournalOffset, Mode, Receipt, Settled, Settlement,
};
pub use counters::{CounterStore, Health, TermsChange, USAGE_RETENTION, UsageKey};
pub use documents::{Document, DocumentStore, Namespace};
pub use error::{OpenError, Unavailable};
