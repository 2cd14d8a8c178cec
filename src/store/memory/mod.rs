//! The store that keeps nothing past its process, and the tables that the other stores build on.

mod quota;
mod shard;
mod tables;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use parking_lot::Mutex;

pub use quota::{Billing, QuotaCounter, SETTLING_GRACE};
pub use shard::{Shard, TimedCounter};
pub use tables::{Padded, SHARDS, Tables};

use super::{Document, Health, Namespace, USAGE_RETENTION};
use crate::time::Moment;

#[derive(Debug)]
pub struct MemoryStore {
    pub tables: Tables,
    documents: Mutex<BTreeMap<(Namespace, String), Document>>,
}

impl MemoryStore {
    pub fn new(max_counters: usize) -> Self {
        Self { tables: Tables::new(max_counters, USAGE_RETENTION), documents: Mutex::default() }
    }

    pub fn put(&self, namespace: Namespace, document: Document) {
        self.documents.lock().insert((namespace, document.name.clone()), document);
    }

    pub fn claim(&self, namespace: Namespace, document: Document, now: Moment) -> bool {
        let (mut documents, key) = (self.documents.lock(), (namespace, document.name.clone()));
        let free = documents.get(&key).is_none_or(|held| held.expires <= now);
        if free {
            documents.insert(key, document);
        }
        free
    }

    pub fn list(&self, namespace: Namespace, now: Moment) -> Vec<Document> {
        let documents = self.documents.lock();
        let live =
            documents.iter().filter(|((on, _), held)| *on == namespace && held.expires > now);
        live.map(|(_, document)| document.clone()).collect()
    }

    pub fn sweep(&self, now: Moment) {
        self.tables.sweep(now);
        self.documents.lock().retain(|_, document| document.expires > now);
    }

    pub fn remove(&self, namespace: Namespace, name: &str) {
        self.documents.lock().remove(&(namespace, name.to_owned()));
    }

    pub fn health(&self) -> Health {
        let (counters, overflowed) = (self.tables.counters(), self.tables.overflowed());
        Health { available: true, counters, overflowed, calls: 0 }
    }
}
