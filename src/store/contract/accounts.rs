//! The accounts of `auth.accounts: store`. To a store, each is a name and a text that never expires.

use super::error::Unavailable;

/// A backend's accounts. Each node keeps a copy of them all: it scans them once, and from then on
/// asks for what has changed.
pub trait AccountStore {
    /// One page of all the accounts, in no order. An account that changes during a scan may be
    /// missed or given twice, so ask for the changes since a [`Revision`] from before the scan.
    async fn scan_accounts(&self, cursor: ScanCursor) -> Result<AccountPage, Unavailable>;

    async fn account_changes(&self, since: Option<Revision>)
    -> Result<AccountChanges, Unavailable>;

    /// Writes all the accounts or none, durably. Returns the new revision if no other write has come
    /// since `based_on`, and else `based_on`.
    async fn write_accounts(&self, write: AccountWrite) -> Result<Revision, AccountWriteError>;
}

/// A point in the history of a store's accounts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    pub(in crate::store) number: u64,
    /// Unique to one write. A Redis that loses writes uses their numbers again, but not their ids.
    pub(in crate::store) write_id: u64,
}

/// An account's latest text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredAccount {
    pub name: String,
    /// `None` if it is deleted.
    pub record: Option<String>,
}

/// Where a scan goes on. The default is its start.
#[derive(Clone, Debug, Default)]
pub struct ScanCursor(pub(in crate::store) String);

#[derive(Debug)]
pub struct AccountPage {
    pub accounts: Vec<StoredAccount>,
    /// `None` on the last page.
    pub next: Option<ScanCursor>,
}

impl AccountPage {
    /// About how many accounts a page holds.
    pub(in crate::store) const SIZE: usize = 1000;

    /// For a backend that scans in order of name.
    pub(in crate::store) fn in_order(accounts: Vec<StoredAccount>) -> Self {
        let last = accounts.last().filter(|_| accounts.len() == Self::SIZE);
        Self { next: last.map(|account| ScanCursor(account.name.clone())), accounts }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum AccountChanges {
    /// The accounts that changed, up to `revision`. If `has_more`, ask again from there.
    Known { accounts: Vec<StoredAccount>, revision: Revision, has_more: bool },
    /// The store cannot tell what has changed, so scan. Its history does not reach back that far, or
    /// it has lost the revision that was given.
    Unknown { latest: Revision },
}

/// A compare-and-set of some accounts.
#[derive(Clone, Debug)]
pub struct AccountWrite {
    pub accounts: Vec<StoredAccount>,
    /// What the writer had read. The write conflicts if one of `accounts` has changed since.
    pub based_on: Revision,
    /// The write relies on all accounts, as a check for a repeated hash does, so it conflicts if any
    /// has changed.
    pub is_exclusive: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum AccountWriteError {
    /// Nothing was written. Read the changes, and try again.
    #[error("another node changed the accounts first")]
    Conflict,
    /// Nothing was written.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// The write was sent and not answered. If it has not been made by now, it never will be.
    #[error(transparent)]
    InDoubt(Unavailable),
}

/// The history of a backend that one process owns. That process makes every write, so it has no
/// changes to learn, and only the latest revision is kept.
impl Revision {
    pub(in crate::store) fn changes_since(self, since: Option<Self>) -> AccountChanges {
        if since == Some(self) {
            AccountChanges::Known { accounts: Vec::new(), revision: self, has_more: false }
        } else {
            AccountChanges::Unknown { latest: self }
        }
    }

    pub(in crate::store) fn after(self, write: &AccountWrite) -> Result<Self, AccountWriteError> {
        let next = Self { number: self.number + 1, ..self };
        if write.based_on == self { Ok(next) } else { Err(AccountWriteError::Conflict) }
    }
}
