//! Remembers, across restarts, which key an Argon2id hash with no `hint` has matched.
//!
//! The store gets 16 bits of a keyed hash of the key. That picks the hash out from thousands, and
//! tells as little about the key as a `hint` of four hex digits does.

use std::collections::{HashMap, HashSet};

use siphasher::sip128::SipHasher13;

use crate::store::{Document, Namespace, Secret, Store};
use crate::time::Span;

/// Each match after a restart renews it.
const RETENTION: Span = Span::DAY.times(400);

#[derive(Clone, Default)]
pub struct LearnedHints {
    hasher: SipHasher13,
    /// By the name of each hash's document.
    tags: HashMap<String, u16>,
    all_tags: HashSet<u16>,
}

impl LearnedHints {
    pub fn new(secret: &Secret) -> Self {
        Self { hasher: SipHasher13::new_with_key(&secret.derive("key hints")), ..Self::default() }
    }

    /// Whether `key` can match the hash `text`. `None` if that hash has matched no key yet.
    pub fn allows(&self, text: &str, key: &str) -> Option<bool> {
        self.tags.get(&self.name(text)).map(|&tag| tag == self.tag(key))
    }

    pub fn recognizes(&self, key: &str) -> bool {
        self.all_tags.contains(&self.tag(key))
    }

    /// `None` if the store is down.
    pub async fn load(store: &Store) -> Option<Self> {
        let mut hints = Self::new(store.secret());
        for Document { name, text, .. } in store.list(Namespace::KeyHints).await.ok()? {
            hints.tags.extend(text.parse().ok().map(|tag| (name, tag)));
        }
        hints.all_tags = hints.tags.values().copied().collect();
        Some(hints)
    }

    /// If the store is down, the key is merely slow once more after the next restart.
    pub async fn save(store: &Store, text: &str, key: &str) {
        let hints = Self::new(store.secret());
        let (name, text) = (hints.name(text), hints.tag(key).to_string());
        let document = Document { name, text, expires: store.now() + RETENTION };
        _ = store.put(Namespace::KeyHints, document).await;
    }

    fn name(&self, text: &str) -> String {
        format!("{:032x}", self.hasher.hash(text.as_bytes()).as_u128())
    }

    fn tag(&self, key: &str) -> u16 {
        self.hasher.hash(key.as_bytes()).h1 as u16
    }
}
