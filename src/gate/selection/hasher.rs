//! How counters are named. Stored counts are found by these names, so they must never change.

use std::net::IpAddr;

use siphasher::sip128::SipHasher13;
use smallvec::SmallVec;

use crate::auth::{Account, Key, KeyNames, counted_address};
use crate::limit::{Amount, Rule};
use crate::policy::Limit;
use crate::store::{CounterId, Secret};
use crate::time::Span;

/// An odd number with no pattern, for spreading small numbers over all 128 bits.
const SPREAD: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;

/// A keyed hash of one thing that a caller is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OwnerHash(pub u128);

impl OwnerHash {
    fn tag(self) -> u16 {
        (self.0 >> 112) as u16
    }
}

/// Hashes callers' names and values with a key derived from the store's secret.
#[derive(Clone, Copy, Debug)]
pub struct CounterHasher {
    hasher: SipHasher13,
    fingerprint: u64,
}

impl CounterHasher {
    pub fn new(secret: &Secret) -> Self {
        let hasher = SipHasher13::new_with_key(&secret.derive("counters"));
        Self { hasher, fingerprint: hasher.hash(&[]).h1 }
    }

    /// Each kind of name starts with its own letter. The byte 0xff, which is not in UTF-8, ends each part.
    fn hash(&self, kind: u8, parts: &[&[u8]]) -> OwnerHash {
        // Hashing one buffer costs half as much as hashing each part.
        let mut text = SmallVec::<[u8; 64]>::from_slice(&[kind]);
        for part in parts {
            text.extend_from_slice(part);
            text.push(0xff);
        }
        OwnerHash(self.hasher.hash(&text).as_u128())
    }

    pub fn address(&self, address: IpAddr) -> OwnerHash {
        self.hash(b'i', &[&counted_address(address).octets()])
    }

    pub fn account(&self, name: &str) -> OwnerHash {
        self.hash(b'a', &[name.as_bytes()])
    }

    /// The tag of all the counters that are billed to an account. `*` has no one tag.
    pub fn account_tag(&self, name: &str) -> Option<u16> {
        (name != "*").then(|| self.account(name).tag())
    }

    fn key(&self, account: &str, id: &str) -> OwnerHash {
        self.hash(b'k', &[account.as_bytes(), id.as_bytes()])
    }

    /// Cached in the key. Scenarios use one keys file with many stores, so the cached hashes may
    /// have been made with another secret.
    #[inline]
    pub fn of_key(&self, account: &Account, key: &Key) -> KeyNames {
        let work_out = || KeyNames {
            secret: self.fingerprint,
            account: self.account(&account.name).0,
            key: self.key(&account.name, &key.counts_as).0,
        };
        let kept = key.names.get_or_init(work_out);
        if kept.secret == self.fingerprint { *kept } else { work_out() }
    }

    /// Any other selector's value. Requests that lack one, or send it empty, share a name.
    pub fn value(&self, value: Option<&str>) -> OwnerHash {
        self.hash(b'v', &[value.unwrap_or_default().as_bytes()])
    }

    pub fn body(&self, body: &[u8]) -> OwnerHash {
        self.hash(b'b', &[&self.hasher.hash(body).as_bytes()])
    }

    pub fn joined(&self, first: OwnerHash, second: OwnerHash) -> OwnerHash {
        self.hash(b'j', &[&first.0.to_be_bytes(), &second.0.to_be_bytes()])
    }
}

/// Whose counter it is.
#[derive(Clone, Copy, Debug)]
pub struct Owner {
    /// The hash of all the `per` values.
    pub name: OwnerHash,
    /// The hash of the account or address among them, or else `name`. It picks the shard.
    pub shard_key: OwnerHash,
    pub cardinality: Cardinality,
    /// See [`Owner::in_window`].
    pub other_window: Option<Span>,
}

/// How many owners there can be, and so whether some may have to share a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cardinality {
    /// No more than the policy and the keys file list.
    Bounded,
    /// Any number within one account. They share that account's overflow counter, so its bill
    /// stays complete.
    WithinAccount,
    Unbounded,
}

/// Which of a limit's counters: usually its own, its burst's or its ban's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Main,
    Burst,
    /// With `each`, the counter or burst of any owner but the one with least left.
    Element,
    Ban,
    /// Holds the charges that are not yet settled. See `admission/unsettled.rs`.
    Unsettled,
    /// Remembers a request for `retries`.
    RetryMarker,
}

impl Part {
    /// A limit's checks come in the order of the variants.
    #[inline]
    pub fn of(rule: &Rule, is_first_of_limit: bool) -> Self {
        match rule {
            Rule::Ban { .. } => Self::Ban,
            _ if is_first_of_limit => Self::Main,
            Rule::Concurrent { limit: Amount::MAX } => Self::Unsettled,
            _ => Self::Burst,
        }
    }
}

/// A counter, and the shared one to use when the store has no room for it.
pub struct CounterIds {
    pub own: CounterId,
    pub overflow: Option<CounterId>,
}

impl Owner {
    /// Callers on different plans can share an owner. A window other than the `usual` one gets its
    /// own counter, since a short window would expire entries that a long one still needs.
    pub fn in_window(self, rule: &Rule, usual: Option<Span>) -> Self {
        let is_quota = matches!(rule, Rule::Quota { .. });
        Self { other_window: rule.window().filter(|&own| !is_quota && Some(own) != usual), ..self }
    }

    pub fn counters(&self, limit: &Limit, part: Part, rule: &Rule) -> CounterIds {
        let window = self.other_window.map_or(0, Span::micros);
        let (kind, period): (u128, i64) = match (part, rule) {
            (Part::Burst, _) => (1, window),
            (Part::RetryMarker, _) => (8, 0),
            (_, Rule::Sliding(_)) => (2, window),
            (_, Rule::Fixed(_)) => (3, window),
            (_, Rule::FromFirst(_)) => (9, window),
            (_, Rule::Bucket { .. }) => (4, window),
            (_, Rule::Concurrent { .. }) => (5, 0),
            (_, Rule::Ban { .. }) => (6, 0),
            (_, Rule::Quota { period, .. }) => (7, period.start.micros()),
        };
        let tag = self.shard_key.tag();
        let seed = |shared: u128| {
            limit.seed ^ (u128::from(period as u64) << 32 | shared << 8 | kind).wrapping_mul(SPREAD)
        };
        let shared = || seed(u128::from(tag) + 1);
        let overflow = match self.cardinality {
            Cardinality::Bounded => None,
            Cardinality::WithinAccount => Some(CounterId::new(tag, shared() ^ self.shard_key.0)),
            Cardinality::Unbounded => Some(CounterId::new(tag, shared())),
        };
        CounterIds { own: CounterId::new(tag, seed(0) ^ self.name.0), overflow }
    }
}
