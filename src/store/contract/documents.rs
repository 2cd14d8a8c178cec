//! Small texts that other modules keep in the store, to make them durable and share them in a fleet.

use super::error::Unavailable;
use crate::time::Moment;

/// A backend's documents. A write is durable when it returns.
pub trait DocumentStore {
    /// Stores a document, replacing any of the same name.
    async fn put(&self, namespace: Namespace, document: Document) -> Result<(), Unavailable>;

    /// Stores a document only if no unexpired one has its name, and returns whether it did. If
    /// several nodes claim one name at once, one succeeds. After an error, it may have been stored.
    async fn claim(&self, namespace: Namespace, document: Document) -> Result<bool, Unavailable>;

    /// The document of that name, unless it has expired.
    async fn get(&self, namespace: Namespace, name: &str) -> Result<Option<Document>, Unavailable>;

    /// The unexpired documents, sorted by name.
    async fn list(&self, namespace: Namespace) -> Result<Vec<Document>, Unavailable>;

    async fn remove(&self, namespace: Namespace, name: &str) -> Result<(), Unavailable>;
}

/// A set of documents. The module that writes to one bounds their number and size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Namespace {
    PolicyHistory,
    WebhookOutbox,
    /// Markers of work that only one node of a fleet may do. See [`DocumentStore::claim`].
    Claims,
    /// Which key each Argon2id hash has matched, as a short keyed hash.
    KeyHints,
    /// When each counter was last reset, so that its alerts are sent again.
    Resets,
}

impl Namespace {
    /// `store copy` carries these, so a new namespace must be added here.
    pub(in crate::store) const ALL: [Self; 5] =
        [Self::PolicyHistory, Self::WebhookOutbox, Self::Claims, Self::KeyHints, Self::Resets];

    /// Part of the stored formats.
    pub(in crate::store) fn name(self) -> &'static str {
        match self {
            Self::PolicyHistory => "policy_history",
            Self::WebhookOutbox => "webhook_outbox",
            Self::Claims => "claims",
            Self::KeyHints => "key_hints",
            Self::Resets => "resets",
        }
    }
}

/// A text under a name that is unique in its [`Namespace`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document {
    pub name: String,
    pub text: String,
    /// The store forgets the document from this moment on.
    pub expires: Moment,
}
