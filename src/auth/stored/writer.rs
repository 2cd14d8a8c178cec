//! Changes stored accounts: read, change, check against the policy, then compare-and-set.

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::accounts::{AccountsState, RevisionGuard, StoredAccounts};
use super::compiled::compile;
use crate::auth::account::Key;
use crate::auth::change::{Change, Changed};
use crate::auth::entry::{AccountEntry, fields_of};
use crate::auth::error::ChangeError;
use crate::auth::issue::KeyContext;
use crate::auth::rules::AuthRules;
use crate::auth::spec::AccountSpec;
use crate::source::{FileError, parse_json};
use crate::store::{AccountWrite, AccountWriteError, StoredAccount, Unavailable};
use crate::time::Moment;

const MAX_KEYS: usize = 1000;
const MAX_RECORD_SIZE: usize = 256 << 10;
/// Each conflict means that another node's change succeeded.
const MAX_ATTEMPTS: usize = 200;

/// The right to change the stored accounts on this node. A reload holds it too, so that no change is
/// checked against a policy that is being replaced.
pub struct AccountWriter<'a> {
    accounts: &'a StoredAccounts,
    revision: RevisionGuard,
}

/// What an import did with each account, by name.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Imported {
    pub written: Vec<String>,
    pub unchanged: Vec<String>,
    /// The store has another account of that name, which is left as it is.
    pub skipped: Vec<String>,
}

/// A failed write, with what it would have done.
pub struct WriteFailure<T> {
    pub error: ChangeError,
    /// Present if the write may have been made.
    pub in_doubt: Option<T>,
}

impl<T, E: Into<ChangeError>> From<E> for WriteFailure<T> {
    fn from(error: E) -> Self {
        Self { error: error.into(), in_doubt: None }
    }
}

impl StoredAccounts {
    pub async fn writer(&self) -> AccountWriter<'_> {
        AccountWriter { accounts: self, revision: self.shared.lock().await }
    }
}

impl AccountWriter<'_> {
    /// When this returns, the change is durable and in force on this node. Do not cancel it.
    pub async fn change(
        &mut self,
        name: &str,
        change: &Change,
        rules: AuthRules<'_>,
    ) -> Result<Changed, WriteFailure<Changed>> {
        if rules.file.account_named(name).is_some() {
            return Err(ChangeError::InKeysFile(name.into()).into());
        }
        let registers_hash = matches!(change, Change::AddKey { key, .. }
            if key.sha256.is_some() || key.argon2id.is_some());
        self.write(registers_hash, |shared| {
            let now = shared.store.now();
            let context = KeyContext { auth: Some(&rules.policy.auth), now, adds_checksum: true };
            let mut changed = change.apply(name, shared.entry(name), context)?;
            let record = match &mut changed.after {
                Some(account) if changed.new_key.is_some() => {
                    make_room(account, now);
                    let (record, keys) = check(name, account, rules)?;
                    keys.last().map(|key| check_hash(key, shared, rules)).transpose()?;
                    Some(record)
                }
                // A revocation must not fail for something else that is wrong with the account.
                Some(account) if matches!(change, Change::RevokeKey { .. }) => {
                    Some(record_of(account))
                }
                Some(account) => Some(check(name, account, rules)?.0),
                None => None,
            };
            Ok((vec![StoredAccount { name: name.into(), record }], changed))
        })
        .await
    }

    /// Adds accounts with their keys, as a keys file has them. One that the store has already is
    /// replaced only while the keys file hides it, so an import never revives a revoked key.
    pub async fn import(
        &mut self,
        accounts: &Map<String, Value>,
        rules: AuthRules<'_>,
    ) -> Result<Imported, WriteFailure<Imported>> {
        let checked = accounts.iter().map(|(name, fields)| {
            check_imported(name, fields, rules).map_err(|error| {
                ChangeError::invalid(format!("the account `{}`: {error}", name.escape_debug()))
            })
        });
        let checked = checked.collect::<Result<Vec<_>, _>>()?;
        self.write(true, |shared| {
            let (mut records, mut imported) = (Vec::new(), Imported::default());
            let mut hashes = HashSet::new();
            for (name, (record, keys)) in accounts.keys().zip(&checked) {
                let is_same = shared.replica.read().record(name).map(|stored| stored == record);
                match is_same {
                    Some(true) => imported.unchanged.push(name.clone()),
                    Some(false) if rules.file.account_named(name).is_none() => {
                        imported.skipped.push(name.clone());
                    }
                    _ => {
                        for key in keys {
                            check_hash(key, shared, rules)?;
                            let argon2id = key.argon2id.as_ref().map(|hash| &hash.text);
                            if !hashes.insert((key.sha256, argon2id)) {
                                return Err(ChangeError::HashInUse(name.clone()));
                            }
                        }
                        let record = Some(record.clone());
                        records.push(StoredAccount { name: name.clone(), record });
                        imported.written.push(name.clone());
                    }
                }
            }
            Ok((records, imported))
        })
        .await
    }

    /// Fails if a stored account needs a plan or a limit that the policy lacks. While the store is
    /// down, it goes by the accounts that this node last knew.
    pub async fn check_policy(&mut self, rules: AuthRules<'_>) -> Result<(), FileError> {
        let shared = &self.accounts.shared;
        if let Err(cause) = shared.sync(&mut self.revision).await
            && !shared.store.is_shared()
        {
            return Err(FileError(format!("cannot read the accounts: {cause}")));
        }
        let mut failure = None;
        let mut check = |name: &str, record: &str| {
            if failure.is_none() && rules.file.account_named(name).is_none() {
                failure = compile(name, record, rules.policy, None).err().map(|problem| {
                    FileError(format!(
                        "the account `{name}` in the store does not fit this policy: {problem}; \
                         change the account first, under a policy that it fits"
                    ))
                });
            }
        };
        let is_known = |plan: &str| rules.policy.plan_index(plan).is_ok();
        if shared.replica.read().uses_other_plans(is_known) {
            self.accounts.for_each(&mut check);
        } else {
            let names = shared.replica.read().names_with_limits();
            for name in names {
                check(&name, shared.replica.read().record(&name).unwrap_or_default());
            }
        }
        failure.map_or(Ok(()), Err)
    }

    /// `prepare` reads the replica, and gives the accounts to write. It is called again after a
    /// conflict.
    async fn write<T>(
        &mut self,
        is_exclusive: bool,
        prepare: impl Fn(&AccountsState) -> Result<(Vec<StoredAccount>, T), ChangeError>,
    ) -> Result<T, WriteFailure<T>> {
        let shared = &self.accounts.shared;
        for _ in 0..MAX_ATTEMPTS {
            // This also finds out that the store is down, before anything is sent.
            shared.sync(&mut self.revision).await?;
            let (accounts, outcome) = prepare(shared)?;
            let based_on = self.revision.unwrap_or_default();
            let write = AccountWrite { accounts: accounts.clone(), based_on, is_exclusive };
            match shared.store.write_accounts(write).await {
                Ok(revision) => {
                    shared.replica.write().apply(&accounts);
                    *self.revision = Some(revision);
                    return Ok(outcome);
                }
                Err(AccountWriteError::Conflict) => {}
                Err(AccountWriteError::Unavailable(cause)) => return Err(cause.into()),
                Err(AccountWriteError::InDoubt(cause)) => {
                    let error = ChangeError::InDoubt(cause);
                    return Err(WriteFailure { error, in_doubt: Some(outcome) });
                }
            }
        }
        Err(Unavailable("other nodes keep changing the same accounts".into()).into())
    }
}

/// An account at the limit forgets its oldest key that has ended.
fn make_room(account: &mut AccountEntry, now: Moment) {
    if account.keys.len() > MAX_KEYS
        && let Some(ended) = account.keys[..MAX_KEYS].iter().position(|key| !key.works_at(now))
    {
        account.keys.remove(ended);
    }
}

fn record_of(account: &AccountEntry) -> String {
    Value::Object(fields_of(account)).to_string()
}

/// An account's record, and its keys as compiled.
type Checked = (String, Box<[Arc<Key>]>);

fn check(name: &str, account: &AccountEntry, rules: AuthRules<'_>) -> Result<Checked, ChangeError> {
    let record = record_of(account);
    if account.keys.len() > MAX_KEYS || record.len() > MAX_RECORD_SIZE {
        return Err(ChangeError::invalid(format!(
            "a stored account has at most {MAX_KEYS} keys, and {} KiB of JSON",
            MAX_RECORD_SIZE >> 10
        )));
    }
    // The same hash twice in one account is a conflict, as it is between accounts.
    if let Some((new, old)) = account.keys.split_last()
        && old.iter().any(|key| key.has_same_hash(new))
    {
        return Err(ChangeError::HashInUse(name.into()));
    }
    let keys = compile(name, &record, rules.policy, None)?.keys;
    Ok((record, keys))
}

fn check_imported(
    name: &str,
    fields: &Value,
    rules: AuthRules<'_>,
) -> Result<Checked, ChangeError> {
    let fields = fields.as_object().ok_or_else(|| ChangeError::invalid("it is not an object"))?;
    parse_json(fields, |_: AccountSpec| Ok(()))?;
    let mut account: AccountEntry = parse_json(fields, Ok)?;
    account.settings.retain(|_, value| !value.is_null());
    check(name, &account, rules)
}

/// No other account, in the file or the store, may have the key's hash.
fn check_hash(key: &Key, shared: &AccountsState, rules: AuthRules<'_>) -> Result<(), ChangeError> {
    let replica = shared.replica.read();
    let stored = match (&key.sha256, &key.argon2id) {
        (Some(hash), _) => replica.owner_of_sha256(hash),
        (_, Some(hash)) => replica.owner_of_argon2id(&hash.text),
        (None, None) => None,
    };
    let in_file = rules.file.with_hash_of(key).map(|key| &*key.account.name);
    match [stored, in_file].into_iter().flatten().find(|owner| **owner != *key.account.name) {
        Some(owner) => Err(ChangeError::HashInUse(owner.into())),
        None => Ok(()),
    }
}
