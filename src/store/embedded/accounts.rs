//! Accounts in the folder's database. A write is one transaction, synced before it is answered.

use super::database::Database;
use super::store::EmbeddedStore;
use crate::store::contract::{
    AccountChanges, AccountPage, AccountStore, AccountWrite, AccountWriteError, Revision,
    ScanCursor, StoredAccount, Unavailable,
};

impl AccountStore for EmbeddedStore {
    async fn scan_accounts(&self, cursor: ScanCursor) -> Result<AccountPage, Unavailable> {
        self.in_database(move |database| database.scan_accounts(&cursor)).await
    }

    async fn account_changes(
        &self,
        since: Option<Revision>,
    ) -> Result<AccountChanges, Unavailable> {
        Ok(self.account_revision.lock().changes_since(since))
    }

    async fn write_accounts(&self, write: AccountWrite) -> Result<Revision, AccountWriteError> {
        let latest = self.account_revision.clone();
        let written = self.in_database(move |database| {
            // The database's lock keeps other writes out until the revision is updated.
            let next = latest.lock().after(&write);
            if let Ok(next) = next {
                database.write_accounts(&write.accounts)?;
                *latest.lock() = next;
            }
            Ok(next)
        });
        written.await?
    }
}

impl Database {
    pub(super) fn scan_accounts(&self, after: &ScanCursor) -> rusqlite::Result<AccountPage> {
        let query = "SELECT name, record FROM accounts WHERE name > ? ORDER BY name LIMIT ?";
        let mut query = self.connection.prepare(query)?;
        let rows = query.query_map((&after.0, AccountPage::SIZE as i64), |row| {
            Ok(StoredAccount { name: row.get(0)?, record: row.get(1)? })
        })?;
        rows.collect::<Result<_, _>>().map(AccountPage::in_order)
    }

    fn write_accounts(&mut self, accounts: &[StoredAccount]) -> rusqlite::Result<()> {
        let transaction = self.connection.transaction()?;
        {
            let mut put = transaction.prepare("INSERT OR REPLACE INTO accounts VALUES (?, ?)")?;
            let mut delete = transaction.prepare("DELETE FROM accounts WHERE name = ?")?;
            for StoredAccount { name, record } in accounts {
                match record {
                    Some(text) => put.execute([name, text])?,
                    None => delete.execute([name])?,
                };
            }
        }
        transaction.commit()
    }
}
