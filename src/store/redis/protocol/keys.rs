//! The names of keys, which are part of the stored format.

use std::fmt;
use std::sync::LazyLock;

use crate::limit::Rule;
use crate::store::redis::connection::Slot;
use crate::store::{AdjustmentToken, CounterId, Namespace, OpenError};

/// The Cluster hash tag of an owner's keys. There are enough to spread over dozens of primaries, and
/// few enough that each can have an index of usage and a node's idempotency tokens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HashTag(u16);

impl HashTag {
    const COUNT: u16 = 1024;

    pub fn of(counter: CounterId) -> Self {
        Self(counter.tag() % Self::COUNT)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    pub fn next(self) -> Self {
        Self((self.0 + 1) % Self::COUNT)
    }

    /// The tag's slot in a Cluster.
    pub fn slot(self) -> Slot {
        static SLOTS: LazyLock<Vec<Slot>> =
            LazyLock::new(|| HashTag::all().map(|tag| Slot::of(&tag.to_string())).collect());
        SLOTS[usize::from(self.0)]
    }
}

impl fmt::Display for HashTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{:03x}}}", self.0)
    }
}

/// Builds the names of the keys under one prefix.
#[derive(Debug)]
pub struct RedisKeys {
    prefix: String,
}

impl RedisKeys {
    pub fn new(prefix: &str) -> Result<Self, OpenError> {
        if prefix.is_empty() || prefix.contains(['{', '}']) {
            let text = "`store.prefix` must not be empty or hold a { or }; write a plain name";
            return Err(OpenError(text.into()));
        }
        Ok(Self { prefix: prefix.into() })
    }

    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn meta(&self) -> String {
        format!("{}:meta", self.prefix)
    }

    pub fn probe(&self, tag: HashTag) -> String {
        format!("{}:{tag}:probe", self.prefix)
    }

    /// The kind is in the name, so that a change of algorithm cannot meet a key of another type.
    pub fn counter(&self, id: CounterId, rule: &Rule) -> String {
        let kind = match rule {
            Rule::Sliding(_) => 's',
            Rule::Fixed(_) | Rule::FromFirst(_) => 'f',
            Rule::Bucket { .. } => 'b',
            Rule::Quota { .. } => return self.quota(id),
            Rule::Concurrent { .. } => 'c',
            Rule::Ban { .. } => 'x',
        };
        self.counter_of_kind(id, kind)
    }

    pub fn counter_of_kind(&self, id: CounterId, kind: char) -> String {
        format!("{}:{}:{kind}:{id}", self.prefix, HashTag::of(id))
    }

    pub fn quota(&self, id: CounterId) -> String {
        format!("{}:{}:q:{id}", self.prefix, HashTag::of(id))
    }

    pub fn holds(counter: &str) -> String {
        format!("{counter}:h")
    }

    pub fn bills(&self, tag: HashTag) -> String {
        format!("{}:{tag}:bills", self.prefix)
    }

    /// The index of lifetime quotas. It is apart because it must never expire.
    pub fn balances(&self, tag: HashTag) -> String {
        format!("{}:{tag}:balances", self.prefix)
    }

    pub fn adjustment(&self, tag: HashTag, token: AdjustmentToken) -> String {
        format!("{}:{tag}:adjusted:{:032x}", self.prefix, token.0)
    }

    pub fn tokens(&self, tag: HashTag, node: &str) -> String {
        format!("{}:{tag}:tickets:{node}", self.prefix)
    }

    /// The accounts, and the log of their changes.
    pub fn accounts(&self) -> [String; 2] {
        ["records", "log"].map(|part| format!("{}:{{accounts}}:{part}", self.prefix))
    }

    /// The documents, and their expiries.
    pub fn namespace(&self, namespace: Namespace) -> [String; 2] {
        ["documents", "expiries"]
            .map(|part| format!("{}:{{{}}}:{part}", self.prefix, namespace.name()))
    }
}
