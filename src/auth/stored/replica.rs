//! One node's copy of every stored account.
//!
//! An account is kept as the text that the store has, which is small, and is compiled against the
//! policy when a request needs it. So a reload compiles nothing, and idle accounts cost little.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use hashbrown::{HashMap, HashSet, HashTable};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::compiled::CompiledAccount;
use crate::auth::account::{KeyHash, SlowHash};
use crate::auth::rules::AuthRules;
use crate::store::StoredAccount;

/// So many accounts stay compiled. Past that, the one that was compiled first is dropped.
const MAX_COMPILED: usize = 200_000;

/// An account's place in [`Replica::slots`].
type SlotId = u32;

#[derive(Default)]
pub struct Replica {
    slots: Vec<Slot>,
    free_slots: Vec<SlotId>,
    by_name: Index,
    by_sha256: Index,
    by_argon2id: HashMap<Arc<str>, (SlotId, Option<SlowHash>)>,
    /// The Argon2id hashes of keys that are not revoked. It is replaced whenever one changes.
    slow_hashes: Arc<[SlowHash]>,
    /// How many accounts and keys name each plan.
    plan_uses: HashMap<String, usize>,
    /// The accounts that have `limits` of their own.
    with_limits: HashSet<SlotId>,
    compile_order: Mutex<VecDeque<SlotId>>,
    /// Keyed, since customers may choose their names.
    name_hasher: RandomState,
}

#[derive(Default)]
struct Slot {
    /// The name, a line feed and the record. Empty in a free slot.
    text: Box<str>,
    compiled: Mutex<Option<Arc<CompiledAccount>>>,
}

impl Slot {
    fn name_and_record(&self) -> Option<(&str, &str)> {
        self.text.split_once('\n')
    }
}

/// From 32 bits of a hash to the slots that may be meant. It grows without reading any record.
#[derive(Default)]
struct Index(HashTable<(u32, SlotId)>);

impl Index {
    fn spread(hash: u32) -> u64 {
        u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn candidates(&self, hash: u64) -> impl Iterator<Item = SlotId> {
        let entries = self.0.iter_hash(Self::spread(hash as u32));
        entries.filter(move |(own, _)| *own == hash as u32).map(|(_, slot)| *slot)
    }

    fn insert(&mut self, hash: u64, slot: SlotId) {
        let entry = (hash as u32, slot);
        self.0.insert_unique(Self::spread(entry.0), entry, |(hash, _)| Self::spread(*hash));
    }

    fn remove(&mut self, hash: u64, slot: SlotId) {
        let entry = (hash as u32, slot);
        if let Ok(found) = self.0.find_entry(Self::spread(entry.0), |other| *other == entry) {
            found.remove();
        }
    }
}

/// The parts of a record that are indexed.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Indexed {
    plan: Option<String>,
    limits: Option<IgnoredAny>,
    keys: Vec<IndexedKey>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct IndexedKey {
    sha256: Option<KeyHash>,
    argon2id: Option<String>,
    hint: Option<String>,
    plan: Option<String>,
    revoked: bool,
}

impl Indexed {
    /// A record that cannot be parsed has no keys. Compiling it reports why.
    fn of(record: &str) -> Self {
        serde_json::from_str(record).unwrap_or_default()
    }

    fn plans(&self) -> impl Iterator<Item = &String> {
        self.plan.iter().chain(self.keys.iter().flat_map(|key| &key.plan))
    }
}

impl Replica {
    pub fn apply(&mut self, accounts: &[StoredAccount]) {
        let mut slow_hashes_changed = false;
        for StoredAccount { name, record } in accounts {
            let old = self.find(name);
            if old.and_then(|slot| self.record_at(slot)) == record.as_deref() {
                continue;
            }
            slow_hashes_changed |= old.is_some_and(|slot| self.remove(slot));
            slow_hashes_changed |= record.as_ref().is_some_and(|record| self.insert(name, record));
        }
        if slow_hashes_changed {
            self.slow_hashes =
                self.by_argon2id.values().flat_map(|(_, hash)| hash.clone()).collect();
        }
    }

    /// Returns whether the account has an Argon2id key.
    fn insert(&mut self, name: &str, record: &str) -> bool {
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(Slot::default());
            (self.slots.len() - 1) as SlotId
        });
        self.slots[slot as usize].text = [name, "\n", record].concat().into();
        self.by_name.insert(self.name_hasher.hash_one(name), slot);
        let indexed = Indexed::of(record);
        for plan in indexed.plans() {
            *self.plan_uses.entry_ref(plan.as_str()).or_default() += 1;
        }
        self.with_limits.extend(indexed.limits.map(|_| slot));
        let has_argon2id = indexed.keys.iter().any(|key| key.argon2id.is_some());
        for IndexedKey { sha256, argon2id, hint, revoked, .. } in indexed.keys {
            if let Some(hash) = sha256 {
                self.by_sha256.insert(hash.table_hash(), slot);
            }
            if let Some(text) = argon2id {
                let hash = SlowHash { text: text.trim().into(), hint: hint.map(Into::into) };
                self.by_argon2id.insert(hash.text.clone(), (slot, (!revoked).then_some(hash)));
            }
        }
        has_argon2id
    }

    /// Returns whether the account had an Argon2id key.
    fn remove(&mut self, slot: SlotId) -> bool {
        let old = std::mem::take(&mut self.slots[slot as usize]);
        let (name, record) = old.name_and_record().unwrap_or_default();
        self.free_slots.push(slot);
        self.by_name.remove(self.name_hasher.hash_one(name), slot);
        self.with_limits.remove(&slot);
        let indexed = Indexed::of(record);
        for plan in indexed.plans() {
            match self.plan_uses.get_mut(plan) {
                Some(uses @ 2..) => *uses -= 1,
                _ => drop(self.plan_uses.remove(plan)),
            }
        }
        for key in &indexed.keys {
            if let Some(hash) = key.sha256 {
                self.by_sha256.remove(hash.table_hash(), slot);
            }
            // The hash may have moved to an account whose change was applied first.
            if let Some(text) = key.argon2id.as_deref().map(str::trim)
                && self.by_argon2id.get(text).is_some_and(|(owner, _)| *owner == slot)
            {
                self.by_argon2id.remove(text);
            }
        }
        indexed.keys.iter().any(|key| key.argon2id.is_some())
    }

    fn find(&self, name: &str) -> Option<SlotId> {
        let mut candidates = self.by_name.candidates(self.name_hasher.hash_one(name));
        candidates.find(|&slot| self.name_at(slot) == Some(name))
    }

    fn name_at(&self, slot: SlotId) -> Option<&str> {
        Some(self.slots[slot as usize].name_and_record()?.0)
    }

    fn record_at(&self, slot: SlotId) -> Option<&str> {
        Some(self.slots[slot as usize].name_and_record()?.1)
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free_slots.len()
    }

    pub fn record(&self, name: &str) -> Option<&str> {
        self.record_at(self.find(name)?)
    }

    /// The names and records in a range of slots, or `None` past the last slot.
    pub fn chunk(&self, index: usize) -> Option<impl Iterator<Item = (&str, &str)>> {
        Some(self.slots.chunks(4096).nth(index)?.iter().filter_map(Slot::name_and_record))
    }

    pub fn slow_hashes(&self) -> &Arc<[SlowHash]> {
        &self.slow_hashes
    }

    pub fn named(&self, name: &str, rules: AuthRules<'_>) -> Option<Arc<CompiledAccount>> {
        Some(self.compiled(self.find(name)?, rules))
    }

    /// The accounts that may have a key with this hash.
    #[inline]
    pub fn with_sha256(
        &self,
        hash: &KeyHash,
        rules: AuthRules<'_>,
    ) -> impl Iterator<Item = Arc<CompiledAccount>> {
        self.by_sha256.candidates(hash.table_hash()).map(move |slot| self.compiled(slot, rules))
    }

    pub fn with_argon2id(&self, text: &str, rules: AuthRules<'_>) -> Option<Arc<CompiledAccount>> {
        Some(self.compiled(self.by_argon2id.get(text)?.0, rules))
    }

    /// The name of the account that has a key with this hash, whatever the policy.
    pub fn owner_of_sha256(&self, hash: &KeyHash) -> Option<&str> {
        let has_it = |slot: &SlotId| {
            let keys = Indexed::of(self.record_at(*slot).unwrap_or_default()).keys;
            keys.iter().any(|key| key.sha256 == Some(*hash))
        };
        self.name_at(self.by_sha256.candidates(hash.table_hash()).find(has_it)?)
    }

    pub fn owner_of_argon2id(&self, text: &str) -> Option<&str> {
        self.name_at(self.by_argon2id.get(text)?.0)
    }

    /// Whether an account could fail to compile under a policy with only these plans.
    pub fn uses_other_plans(&self, is_known: impl Fn(&str) -> bool) -> bool {
        !self.plan_uses.keys().all(|plan| is_known(plan))
    }

    pub fn names_with_limits(&self) -> Vec<String> {
        self.with_limits.iter().filter_map(|&slot| self.name_at(slot)).map(Into::into).collect()
    }

    #[inline]
    fn compiled(&self, slot: SlotId, rules: AuthRules<'_>) -> Arc<CompiledAccount> {
        let cached = self.slots[slot as usize].compiled.lock().clone();
        cached.filter(|cached| cached.is_for(rules)).unwrap_or_else(|| self.compile(slot, rules))
    }

    #[cold]
    fn compile(&self, id: SlotId, rules: AuthRules<'_>) -> Arc<CompiledAccount> {
        let slot = &self.slots[id as usize];
        let (name, record) = slot.name_and_record().unwrap_or_default();
        let compiled = Arc::new(CompiledAccount::new(name, record, rules));
        let replaced = slot.compiled.lock().replace(compiled.clone());
        if replaced.is_none() {
            let mut order = self.compile_order.lock();
            order.push_back(id);
            if order.len() > MAX_COMPILED
                && let Some(oldest) = order.pop_front()
            {
                *self.slots[oldest as usize].compiled.lock() = None;
            }
        }
        compiled
    }
}
