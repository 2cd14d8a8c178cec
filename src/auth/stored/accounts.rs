//! Keeps a node's copy of the stored accounts up to date, and looks callers up in it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::sync::OwnedMutexGuard;
use tracing::{error, info, warn};

use super::compiled::Incompatible;
use super::replica::Replica;
use crate::auth::account::{AccountKeys, Key, KeyHash, SlowHash};
use crate::auth::entry::AccountEntry;
use crate::auth::issue::has_checksum;
use crate::auth::refresher::Refresher;
use crate::auth::rules::AuthRules;
use crate::store::{AccountChanges, Revision, ScanCursor, Store, Unavailable};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Unknown keys that arrive within this time share one call to the store.
const MIN_SYNC_GAP: Duration = Duration::from_millis(10);
/// The longest that an unknown key waits for the store.
const MAX_WAIT: Duration = Duration::from_secs(1);
/// So many unknown keys without a checksum make the node ask the store, each second.
const FOREIGN_KEYS_PER_SECOND: u32 = 10;

/// The accounts of `auth.accounts: store`. No lookup calls the store.
pub struct StoredAccounts {
    pub(super) shared: Arc<AccountsState>,
    /// Only where other nodes can write to the store.
    poller: Option<Refresher>,
    /// The start of the current second, and how many foreign keys have been looked for in it.
    foreign_keys: Mutex<(Instant, u32)>,
}

pub(super) struct AccountsState {
    pub store: Arc<Store>,
    pub replica: RwLock<Replica>,
    /// What the replica holds. Whoever changes the replica or the store holds this lock throughout.
    revision: Arc<tokio::sync::Mutex<Option<Revision>>>,
    is_loaded: AtomicBool,
    last_sync_succeeded: AtomicBool,
    has_news: AtomicBool,
}

pub(super) type RevisionGuard = OwnedMutexGuard<Option<Revision>>;

impl StoredAccounts {
    pub fn new(store: Arc<Store>) -> Self {
        let shared = Arc::new(AccountsState {
            store,
            replica: RwLock::default(),
            revision: Arc::default(),
            is_loaded: false.into(),
            last_sync_succeeded: false.into(),
            has_news: false.into(),
        });
        let start_polling = || {
            let shared = shared.clone();
            let poll = async move || {
                // The store logs its own outages.
                _ = shared.sync(&mut shared.lock().await).await;
                POLL_INTERVAL
            };
            Refresher::start("accounts", MIN_SYNC_GAP, poll)
                .inspect_err(|cause| error!("cannot follow other nodes' accounts: {cause}"))
        };
        let poller = shared.store.is_shared().then(start_polling).and_then(Result::ok);
        Self { shared, poller, foreign_keys: Mutex::new((Instant::now(), 0)) }
    }

    /// False until all the accounts have been read once.
    #[inline]
    pub fn is_loaded(&self) -> bool {
        self.shared.is_loaded.load(SeqCst)
    }

    /// Reads every change that was made before this call.
    pub async fn sync(&self) -> Result<(), Unavailable> {
        self.shared.sync(&mut self.shared.lock().await).await
    }

    /// Whether another node's change has arrived since the last call.
    pub fn take_news(&self) -> bool {
        self.shared.has_news.swap(false, SeqCst)
    }

    /// Whether a key that is not in the copy could be in the store.
    pub fn may_be_behind(&self) -> bool {
        self.poller.is_some() || !self.is_loaded()
    }

    /// Syncs for a key that another node may have just added. Returns false if the key could be a
    /// right one, and the store cannot say.
    pub async fn sync_for(&self, key: &str) -> bool {
        let Some(poller) = &self.poller else {
            return self.is_loaded() || self.sync().await.is_ok();
        };
        let is_ours = has_checksum(key);
        if !is_ours && !self.may_look_for_foreign_key() {
            return self.is_loaded();
        }
        let in_time = tokio::time::timeout(MAX_WAIT, poller.refresh()).await.is_ok();
        self.is_loaded() && (!is_ours || in_time && self.shared.last_sync_succeeded.load(SeqCst))
    }

    fn may_look_for_foreign_key(&self) -> bool {
        let (started, count) = &mut *self.foreign_keys.lock();
        if started.elapsed() >= Duration::from_secs(1) {
            (*started, *count) = (Instant::now(), 0);
        }
        *count = count.saturating_add(1);
        *count <= FOREIGN_KEYS_PER_SECOND
    }

    #[inline]
    pub fn with_sha256(
        &self,
        hash: &KeyHash,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Key>>, Incompatible> {
        let replica = self.shared.replica.read();
        let mut accounts = replica.with_sha256(hash, rules);
        let is_it = |key: &Key| key.sha256 == Some(*hash);
        accounts.find_map(|account| account.key(is_it).transpose()).transpose()
    }

    pub fn with_argon2id(
        &self,
        text: &str,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Key>>, Incompatible> {
        let account = self.shared.replica.read().with_argon2id(text, rules);
        let is_it = |key: &Key| key.argon2id.as_ref().is_some_and(|hash| *hash.text == *text);
        account.map_or(Ok(None), |account| account.key(is_it))
    }

    /// Passes the account to `read`, so that a caller copies only what it needs.
    #[inline]
    pub fn named<T>(
        &self,
        name: &str,
        rules: AuthRules<'_>,
        read: impl FnOnce(&AccountKeys) -> T,
    ) -> Result<Option<T>, Incompatible> {
        let Some(compiled) = self.shared.replica.read().named(name, rules) else { return Ok(None) };
        compiled.account.as_ref().map(|account| account.as_ref().map(read)).map_err(|error| *error)
    }

    pub fn has_sha256(&self, hash: &KeyHash) -> bool {
        self.shared.replica.read().owner_of_sha256(hash).is_some()
    }

    pub fn slow_hashes(&self) -> Arc<[SlowHash]> {
        self.shared.replica.read().slow_hashes().clone()
    }

    /// The account as it was written, even if the keys file hides it.
    pub fn entry(&self, name: &str) -> Option<AccountEntry> {
        self.shared.entry(name)
    }

    /// Visits every name and record. It takes the lock for a few at a time, so requests go on.
    pub fn for_each(&self, mut visit: impl FnMut(&str, &str)) {
        for index in 0.. {
            let replica = self.shared.replica.read();
            let Some(accounts) = replica.chunk(index) else { return };
            accounts.for_each(|(name, record)| visit(name, record));
        }
    }
}

impl AccountsState {
    pub async fn lock(&self) -> RevisionGuard {
        self.revision.clone().lock_owned().await
    }

    /// A record that cannot be parsed is given as an empty account, so that it can be replaced.
    pub fn entry(&self, name: &str) -> Option<AccountEntry> {
        Some(serde_json::from_str(self.replica.read().record(name)?).unwrap_or_default())
    }

    pub async fn sync(&self, revision: &mut RevisionGuard) -> Result<(), Unavailable> {
        let result = self.follow(revision).await;
        self.last_sync_succeeded.store(result.is_ok(), SeqCst);
        result
    }

    async fn follow(&self, held: &mut RevisionGuard) -> Result<(), Unavailable> {
        loop {
            match self.store.account_changes(**held).await? {
                AccountChanges::Known { accounts, revision, has_more } => {
                    if !accounts.is_empty() {
                        self.replica.write().apply(&accounts);
                        self.has_news.store(true, SeqCst);
                    }
                    **held = Some(revision);
                    if !has_more {
                        return Ok(());
                    }
                }
                AccountChanges::Unknown { latest } => {
                    if held.take().is_some() {
                        warn!(
                            "the store has lost changes to accounts, or this node has missed too \
                             many, so it reads them all again"
                        );
                    }
                    **held = Some(self.load(latest).await?);
                }
            }
        }
    }

    /// Builds a new replica while the old one serves. It is used only once it has caught up, since
    /// a scan can miss an account that changes meanwhile.
    async fn load(&self, mut since: Revision) -> Result<Revision, Unavailable> {
        let (mut replica, mut cursor) = (Replica::default(), Some(ScanCursor::default()));
        let mut page = Vec::new();
        while let Some(at) = cursor {
            // The store reads the next page while this thread indexes the last.
            let index = async { replica.apply(&page) };
            let (next, ()) = tokio::join!(biased; self.store.scan_accounts(at), index);
            (page, cursor) = next.map(|next| (next.accounts, next.next))?;
        }
        replica.apply(&page);
        loop {
            let changes = self.store.account_changes(Some(since)).await?;
            let AccountChanges::Known { accounts, revision, has_more } = changes else {
                return Err(Unavailable(
                    "its accounts changed too much while they were read".into(),
                ));
            };
            replica.apply(&accounts);
            since = revision;
            if !has_more {
                break;
            }
        }
        info!(accounts = replica.len(), "read the accounts in the store");
        let old = std::mem::replace(&mut *self.replica.write(), replica);
        self.is_loaded.store(true, SeqCst);
        drop(old);
        Ok(since)
    }
}
