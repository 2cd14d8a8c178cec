//! A store's contents in a form that every backend can read and write.

use crate::store::contract::{Document, Namespace, OpenError, StoredAccount};
use crate::store::memory::{QuotaCounter, TimedCounter};
use crate::time::Moment;

/// One thing that a store holds. Leases and requests in flight belong to running nodes, and are not.
#[derive(Debug)]
pub enum TransferRecord {
    Quota(QuotaCounter),
    /// A rate or a ban.
    Timed(TimedCounter),
    Document(Namespace, Document),
    Account(StoredAccount),
}

/// Which secret a store's counters are named under.
#[derive(Clone)]
pub struct StoreIdentity {
    pub fingerprint: String,
    /// The text of a folder's `secret` file, if the folder uses it.
    pub secret_file: Option<String>,
}

/// What an export must include. It may include more.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Quotas,
    Everything,
}

/// Takes each record of an export.
pub type RecordSink<'a> = dyn FnMut(TransferRecord) -> Result<(), TransferError> + 'a;

/// Reads a store that may be in use.
pub trait Exporter {
    fn identity(&self) -> &StoreIdentity;

    /// Gives `sink` each record once, in no order, and stops at its first error.
    fn export(
        &mut self,
        scope: Scope,
        now: Moment,
        sink: &mut RecordSink<'_>,
    ) -> Result<(), TransferError>;
}

/// Fills a store that held no counts. Until [`Importer::finish`], no proxy will start on it.
pub trait Importer {
    fn import(&mut self, record: TransferRecord) -> Result<(), TransferError>;

    fn finish(self: Box<Self>) -> Result<(), TransferError>;
}

/// Why a store could not be read or copied. No text holds a password or a secret.
#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// The operator named a store that cannot be used for this.
    #[error(transparent)]
    Unusable(#[from] OpenError),
    #[error("{0} already holds counts or accounts, so nothing was copied; name an empty store")]
    NotEmpty(String),
    /// The disk or Redis failed, or holds something that headgate did not write.
    #[error("cannot read {store}: {cause}")]
    Read { store: String, cause: String },
    #[error("cannot write to {store}: {cause}")]
    Write { store: String, cause: String },
}
