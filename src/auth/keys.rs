//! The accounts and keys of a keys file, checked against one policy.

use std::sync::{Arc, OnceLock};

use hashbrown::{HashMap, HashTable};
use jiff::civil::Date;
use ring::digest;
use schemars::JsonSchema;
use serde::Deserialize;

use super::KeysSpec;
use crate::policy::{LimitOverrides, Network, Policy};
use crate::source::{FileError, Source};
use crate::time::Moment;

/// The SHA-256 of a whole key. Looking a key up by it takes no time that depends on the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyHash(pub [u8; 32]);

impl KeyHash {
    pub fn of(key: &str) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest::digest(&digest::SHA256, key.as_bytes()).as_ref());
        Self(hash)
    }

    /// Unkeyed, since only the keys file decides what is in the table.
    fn table_hash(&self) -> u64 {
        let mix = |mixed: u64, word: &[u8; 8]| {
            (mixed ^ u64::from_le_bytes(*word)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(32)
        };
        self.0.as_chunks().0.iter().fold(0, mix)
    }
}

/// An Argon2id hash.
#[derive(Clone, Debug)]
pub struct SlowHash {
    /// In PHC string form.
    pub text: Arc<str>,
    /// How the key ends, which spares trying this hash for most other keys.
    pub hint: Option<Box<str>>,
}

#[derive(Debug)]
pub struct Account {
    pub name: Arc<str>,
    /// An index into the policy's plans.
    pub plan: Option<usize>,
    pub billing_anchor: Option<Date>,
    pub status: Status,
    pub allow_ips: Option<Box<[Network]>>,
    pub overrides: LimitOverrides,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Active,
    Inactive,
    /// Only its test keys work.
    PendingApproval,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Inactive => "inactive",
            Self::PendingApproval => "pending_approval",
        }
    }
}

#[derive(Debug)]
pub struct Key {
    /// Unique within its account.
    pub id: Arc<str>,
    /// The id that its counters go by: its own, unless it took another key's place.
    pub counts_as: Arc<str>,
    pub account: Arc<Account>,
    pub(super) sha256: Option<KeyHash>,
    /// `None` for all scopes.
    pub scopes: Option<Box<[String]>>,
    /// An index into the policy's plans, which beats the account's.
    pub plan: Option<usize>,
    pub expires: Option<Moment>,
    pub revoked: bool,
    pub names: OnceLock<KeyNames>,
}

/// The keyed hashes that a key's and its account's counters go by, kept from the key's first use.
#[derive(Clone, Copy, Debug)]
pub struct KeyNames {
    /// Tells which secret they were made with.
    pub secret: u64,
    pub account: u128,
    pub key: u128,
}

impl Key {
    pub fn works_at(&self, now: Moment) -> bool {
        KeyState::of(self.revoked, self.expires, now) == KeyState::Active
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyState {
    Active,
    Expired,
    Revoked,
}

impl KeyState {
    pub fn name(self) -> &'static str {
        ["active", "expired", "revoked"][self as usize]
    }

    pub fn of(revoked: bool, expires: Option<Moment>, now: Moment) -> Self {
        match expires {
            _ if revoked => Self::Revoked,
            Some(expires) if expires <= now => Self::Expired,
            _ => Self::Active,
        }
    }
}

#[derive(Debug, Default)]
pub struct Keys {
    pub(super) accounts: Vec<Arc<Account>>,
    /// For each account, where its keys are in `keys`.
    pub(super) key_ranges: Vec<std::ops::Range<usize>>,
    pub(super) keys: Vec<Arc<Key>>,
    pub(super) accounts_by_name: HashMap<Arc<str>, usize>,
    /// Holds only indexes, so that it stays in the processor's cache.
    by_hash: HashTable<u32>,
    pub(super) by_slow_hash: HashMap<Arc<str>, usize>,
    pub(super) slow_hashes: Arc<[SlowHash]>,
}

impl Keys {
    pub fn parse(source: &Source, policy: &Policy) -> Result<Self, FileError> {
        source.parse(|spec: KeysSpec| spec.compile(policy))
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

    pub fn with_hash(&self, hash: &KeyHash) -> Option<&Arc<Key>> {
        let key = |index: &u32| &self.keys[*index as usize];
        self.by_hash.find(hash.table_hash(), |index| key(index).sha256 == Some(*hash)).map(key)
    }

    pub(super) fn add(&mut self, key: Key) {
        let table_hash = |key: &Key| key.sha256.as_ref().map(KeyHash::table_hash);
        if let Some(hash) = table_hash(&key) {
            let rehash = |index: &u32| table_hash(&self.keys[*index as usize]).unwrap_or_default();
            self.by_hash.insert_unique(hash, self.keys.len() as u32, rehash);
        }
        self.keys.push(key.into());
    }

    pub fn with_slow_hash(&self, text: &str) -> Option<&Arc<Key>> {
        self.by_slow_hash.get(text).map(|&index| &self.keys[index])
    }

    pub fn slow_hashes(&self) -> &Arc<[SlowHash]> {
        &self.slow_hashes
    }
}
