//! The accounts and keys of a keys file, checked against one policy.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::{HashMap, HashTable};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::account::{Account, Key, KeyHash, SlowHash};
use crate::auth::spec::AccountSpec;
use crate::policy::Policy;
use crate::policy::units::Version;
use crate::source::{At, FileError, Json, Position, Problem, Source};

/// Accounts, and the hashes of their keys.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "headgate keys")]
pub struct KeysSpec {
    version: Option<Version>,
    /// Each account, by name. Write {} for none.
    #[schemars(with = "BTreeMap<String, AccountSpec>")]
    accounts: Option<IndexMap<At<String>, AccountSpec>>,
    /// Not read. A place to define YAML anchors for use further down.
    #[serde(rename = "anchors")]
    _anchors: Option<Json>,
}

/// A keys file, indexed by name and by hash.
#[derive(Debug, Default)]
pub struct Keys {
    accounts: Vec<Arc<Account>>,
    /// For each account, where its keys are in `keys`.
    key_ranges: Vec<Range<usize>>,
    keys: Vec<Arc<Key>>,
    accounts_by_name: HashMap<Arc<str>, usize>,
    /// Holds only indexes, so that it stays in the processor's cache.
    by_sha256: HashTable<u32>,
    by_argon2id: HashMap<Arc<str>, usize>,
    /// Of the keys that are not revoked.
    slow_hashes: Arc<[SlowHash]>,
    load_id: LoadId,
}

/// A number that no other `Keys` in the process has.
#[derive(Debug)]
struct LoadId(u64);

impl Default for LoadId {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

impl KeysSpec {
    pub fn compile(self, policy: &Policy) -> Result<Keys, Problem> {
        let missing = |message| Problem::new(Position::START, message);
        self.version.ok_or_else(|| missing("the keys file has no version; add `version: 1`"))?;
        let accounts = self.accounts.ok_or_else(|| {
            missing("the keys file has no `accounts`; add some, or write `accounts: {}` for none")
        })?;
        let mut file = Keys::default();
        for (name, spec) in accounts {
            let (account, keys) = spec.compile(&name, policy, None)?;
            file.accounts_by_name.insert(account.name.clone(), file.accounts.len());
            file.key_ranges.push(file.keys.len()..file.keys.len() + keys.len());
            file.accounts.push(account);
            keys.into_iter().try_for_each(|key| file.add(key))?;
        }
        let usable = file.keys.iter().filter(|key| !key.revoked);
        file.slow_hashes = usable.filter_map(|key| key.argon2id.as_deref().cloned()).collect();
        Ok(file)
    }
}

impl Keys {
    pub fn parse(source: &Source, policy: &Policy) -> Result<Self, FileError> {
        source.parse(|spec: KeysSpec| spec.compile(policy))
    }

    fn add(&mut self, key: At<Key>) -> Result<(), Problem> {
        if let Some(earlier) = self.with_hash_of(&key) {
            return Err(key.problem(format!(
                "this hash is repeated from the key `{}` of `{}`; give each its own key",
                earlier.id, earlier.account.name
            )));
        }
        let table_hash = |key: &Key| key.sha256.as_ref().map(KeyHash::table_hash);
        if let Some(hash) = table_hash(&key) {
            let rehash = |index: &u32| table_hash(&self.keys[*index as usize]).unwrap_or_default();
            self.by_sha256.insert_unique(hash, self.keys.len() as u32, rehash);
        }
        if let Some(hash) = &key.argon2id {
            self.by_argon2id.insert(hash.text.clone(), self.keys.len());
        }
        self.keys.push(key.value.into());
        Ok(())
    }

    pub fn accounts(&self) -> &[Arc<Account>] {
        &self.accounts
    }

    pub fn keys(&self) -> &[Arc<Key>] {
        &self.keys
    }

    pub fn account_named(&self, name: &str) -> Option<&Account> {
        self.shared_account(name).map(|account| &**account)
    }

    pub fn shared_account(&self, name: &str) -> Option<&Arc<Account>> {
        self.accounts_by_name.get(name).map(|&index| &self.accounts[index])
    }

    pub fn keys_of(&self, account: &Account) -> &[Arc<Key>] {
        let index = self.accounts_by_name.get(&account.name);
        index.map_or(&[], |&index| &self.keys[self.key_ranges[index].clone()])
    }

    #[inline]
    pub fn with_hash(&self, hash: &KeyHash) -> Option<&Arc<Key>> {
        let key = |index: &u32| &self.keys[*index as usize];
        self.by_sha256.find(hash.table_hash(), |index| key(index).sha256 == Some(*hash)).map(key)
    }

    pub(in crate::auth) fn with_argon2id(&self, text: &str) -> Option<&Arc<Key>> {
        self.by_argon2id.get(text).map(|&index| &self.keys[index])
    }

    /// The key that has the same hash as `other`.
    pub(in crate::auth) fn with_hash_of(&self, other: &Key) -> Option<&Arc<Key>> {
        match &other.sha256 {
            Some(hash) => self.with_hash(hash),
            None => self.with_argon2id(&other.argon2id.as_ref()?.text),
        }
    }

    pub(in crate::auth) fn slow_hashes(&self) -> &Arc<[SlowHash]> {
        &self.slow_hashes
    }

    pub(in crate::auth) fn load_id(&self) -> u64 {
        self.load_id.0
    }
}
