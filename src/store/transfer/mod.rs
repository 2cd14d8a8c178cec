//! Reading and writing a whole store from outside a proxy: `store copy` and `usage --store`.
//!
//! Each lasting backend has an [`Exporter`], which reads it as [`TransferRecord`]s and changes nothing, and
//! an [`Importer`], which fills an empty one. Counters keep their ids, so neither needs the secret:
//! only its fingerprint is carried over, as the store's [`StoreIdentity`].

mod commands;
mod record;

pub use commands::{CopyReport, copy, read_bills};
pub use record::{
    Exporter, Importer, RecordSink, Scope, StoreIdentity, TransferError, TransferRecord,
};
