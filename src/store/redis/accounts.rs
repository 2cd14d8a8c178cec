//! Accounts that a fleet shares: one hash, and a log of changes that every node follows.

use std::sync::Arc;

use redis::{Cmd, FromRedisValue, cmd};

use super::client::Client;
use super::protocol::ACCOUNTS;
use super::store::RedisStore;
use crate::store::contract::{
    AccountChanges, AccountPage, AccountStore, AccountWrite, AccountWriteError, Revision,
    ScanCursor, StoredAccount, Unavailable,
};
use crate::time::Span;

impl AccountStore for RedisStore {
    async fn scan_accounts(&self, cursor: ScanCursor) -> Result<AccountPage, Unavailable> {
        const START_AND_END: &str = "0";
        let [records, _] = self.client.keys.accounts();
        let mut scan = cmd("HSCAN");
        scan.arg(&records).arg(if cursor.0.is_empty() { START_AND_END } else { &cursor.0 });
        scan.arg("COUNT").arg(AccountPage::SIZE);
        let (next, found): (String, Vec<(String, String)>) =
            self.client.run(|client| async move { client.query(&records, &scan).await }).await?;
        let accounts =
            found.into_iter().map(|(name, text)| StoredAccount { name, record: Some(text) });
        let next = (next != START_AND_END).then_some(ScanCursor(next));
        Ok(AccountPage { accounts: accounts.collect(), next })
    }

    async fn account_changes(
        &self,
        since: Option<Revision>,
    ) -> Result<AccountChanges, Unavailable> {
        let call = call_accounts(&self.client, move |command| {
            match since {
                Some(since) => command.arg("changes").arg(since.number).arg(since.write_id),
                None => command.arg("changes").arg("").arg(""),
            };
        });
        let (outcome, number, write_id, changed): (String, _, _, Vec<(String, Option<String>)>) =
            call.await?;
        let revision = Revision { number, write_id };
        if outcome == "unknown" {
            return Ok(AccountChanges::Unknown { latest: revision });
        }
        let accounts = changed.into_iter().map(|(name, record)| StoredAccount { name, record });
        Ok(AccountChanges::Known {
            accounts: accounts.collect(),
            revision,
            has_more: outcome == "more",
        })
    }

    async fn write_accounts(&self, write: AccountWrite) -> Result<Revision, AccountWriteError> {
        let AccountWrite { accounts, based_on, is_exclusive } = write;
        if accounts.is_empty() {
            return Ok(based_on);
        }
        let id = ring::rand::generate(&ring::rand::SystemRandom::new())
            .map(|bytes| u64::from_le_bytes(bytes.expose()))
            .map_err(|_| Unavailable("the system gave no random bytes".into()))?;
        // Well before the call times out, so a write cannot be made after its error was reported.
        let allowed = Span::from_micros(self.client.background_timeout().as_micros() as i64 / 2);
        let deadline = self.client.time.now() + allowed;
        let call = call_accounts(&self.client, move |command| {
            command.arg("write").arg(based_on.number).arg(based_on.write_id);
            command.arg(id).arg(deadline.micros()).arg(u8::from(is_exclusive));
            for StoredAccount { name, record } in &accounts {
                command.arg(name).arg(record.as_deref().unwrap_or_default());
            }
        });
        let (outcome, number, write_id): (String, _, _) = call.await?;
        match outcome.as_str() {
            "written" => Ok(Revision { number, write_id }),
            "conflict" => Err(AccountWriteError::Conflict),
            _ => Err(Unavailable("Redis received the change too late to make it".into()).into()),
        }
    }
}

enum CallFailure {
    NotSent(Unavailable),
    Unanswered(Unavailable),
}

impl From<CallFailure> for Unavailable {
    fn from((CallFailure::NotSent(cause) | CallFailure::Unanswered(cause)): CallFailure) -> Self {
        cause
    }
}

impl From<CallFailure> for AccountWriteError {
    fn from(failure: CallFailure) -> Self {
        match failure {
            CallFailure::NotSent(cause) => Self::Unavailable(cause),
            CallFailure::Unanswered(cause) => Self::InDoubt(cause),
        }
    }
}

async fn call_accounts<T: FromRedisValue + Send + 'static>(
    client: &Arc<Client>,
    add_arguments: impl Fn(&mut Cmd) + Send + Sync + 'static,
) -> Result<T, CallFailure> {
    let work = move |client: Arc<Client>| async move {
        let keys = client.keys.accounts();
        client.ensure_up(&keys[0])?;
        let call = ACCOUNTS.prepare(|command| {
            add_arguments(command.arg(2).arg(&keys).arg(client.time.argument()));
        });
        Ok(client.eval(&keys[0], &call).await)
    };
    client.run(work).await.map_err(CallFailure::NotSent)?.map_err(CallFailure::Unanswered)
}
