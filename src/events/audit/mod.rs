//! The audit log: lines of JSON, each of which holds the hash of the one before.
//!
//! An [`AuditEntry`] is what one line says. [`AuditChain`] appends entries to the file, and
//! [`verify`] checks a file from its first line.

mod chain;
mod entry;
mod record;
mod verify;

pub use chain::{AuditChain, members};
pub use entry::{AccountAudit, AdminAction, AuditEntry, AuditTarget, CounterChange};
pub use verify::verify;
