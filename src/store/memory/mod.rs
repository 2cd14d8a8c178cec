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

use super::{Document, Health, Shelf, USAGE_RETENTION};
use crate::limit::Moment;

#[derive(Debug)]
pub struct MemoryStore {
    pub tables: Tables,
    documents: Mutex<BTreeMap<(Shelf, String), Document>>,
}

impl MemoryStore {
    pub fn new(max_counters: usize) -> Self {
        Self { tables: Tables::new(max_counters, USAGE_RETENTION), documents: Mutex::default() }
    }

    pub fn put(&self, shelf: Shelf, document: Document) {
        self.documents.lock().insert((shelf, document.name.clone()), document);
    }

    pub fn list(&self, shelf: Shelf, now: Moment) -> Vec<Document> {
        let mut documents = self.documents.lock();
        documents.retain(|_, document| document.expires > now);
        let on_shelf = documents.iter().filter(|((on, _), _)| *on == shelf);
        on_shelf.map(|(_, document)| document.clone()).collect()
    }

    pub fn remove(&self, shelf: Shelf, name: &str) {
        self.documents.lock().remove(&(shelf, name.to_owned()));
    }

    pub fn health(&self) -> Health {
        let (counters, overflowed) = (self.tables.counters(), self.tables.overflowed());
        Health { available: true, counters, overflowed, calls: 0 }
    }
}
