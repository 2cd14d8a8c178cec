//! Accounts that last until the process ends.

use std::ops::Bound::{Excluded, Unbounded};

use super::store::MemoryStore;
use crate::store::contract::{
    AccountChanges, AccountPage, AccountStore, AccountWrite, AccountWriteError, Revision,
    ScanCursor, StoredAccount, Unavailable,
};

impl AccountStore for MemoryStore {
    async fn scan_accounts(&self, cursor: ScanCursor) -> Result<AccountPage, Unavailable> {
        let records = self.accounts.lock();
        let page = records.range((Excluded(cursor.0), Unbounded)).take(AccountPage::SIZE);
        let accounts = page
            .map(|(name, text)| StoredAccount { name: name.clone(), record: Some(text.clone()) });
        Ok(AccountPage::in_order(accounts.collect()))
    }

    async fn account_changes(
        &self,
        since: Option<Revision>,
    ) -> Result<AccountChanges, Unavailable> {
        Ok(self.account_revision.lock().changes_since(since))
    }

    async fn write_accounts(&self, write: AccountWrite) -> Result<Revision, AccountWriteError> {
        let (mut revision, mut records) = (self.account_revision.lock(), self.accounts.lock());
        *revision = revision.after(&write)?;
        for StoredAccount { name, record } in write.accounts {
            match record {
                Some(text) => records.insert(name, text),
                None => records.remove(&name),
            };
        }
        Ok(*revision)
    }
}
