//! One running proxy's shared state, and the replacing of its rules while it runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::files::{FileStamps, Files, Loaded};
use super::history::History;
use crate::events::{AuditEntry, Events};
use crate::gate::Gate;
use crate::policy::{Address, AdminAddress, Cause, Log, Policy};
use crate::source::{FileError, Source};
use crate::store::{Location, Store, StoreSettings};
use crate::time::Moment;

/// One running proxy: its gate, its reporting, and the configuration in force.
pub struct Node {
    pub gate: Gate,
    pub events: Events,
    pub files: Files,
    pub history: History,
    config: ArcSwap<ActiveConfig>,
    started_with: RestartOnlySettings,
    /// Held throughout a reload, so that there is one at a time.
    reloading: Mutex<ReloadState>,
    status: Mutex<ReloadStatus>,
    is_stopping: AtomicBool,
}

/// What is in force. A request keeps the one that it started under.
pub struct ActiveConfig {
    pub loaded: Loaded,
    /// 1 at the start of the process, and one more for each reload that changed a file.
    pub generation: u64,
    pub since: Moment,
}

struct ReloadState {
    /// The files that the last attempt read, as they were then.
    stamps: FileStamps,
    /// Kept until no request holds them, so that no worker has to free a large keys file.
    retired: Vec<Arc<ActiveConfig>>,
}

/// How the files on disk differ from what is in force.
#[derive(Clone, Debug, Default)]
pub struct ReloadStatus {
    /// Why the files on disk are not in force, and since when.
    pub failure: Option<(Moment, FileError)>,
    /// The settings whose edits wait for a restart.
    pub needs_restart: Vec<&'static str>,
}

/// Whether a successful reload found any file changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reloaded {
    Changed,
    Unchanged,
}

impl Node {
    pub fn new(files: Files, loaded: Loaded, store: Arc<Store>) -> Result<Self, FileError> {
        let events = Events::new(store.clone()).map_err(|error| FileError(error.to_string()))?;
        events.configure(
            &loaded.rules.policy,
            &loaded.receivers,
            &AuditEntry::started(&loaded.digest),
        )?;
        events.metrics.reloaded(1, &loaded.rules.policy);
        loaded.log_warnings();
        let history = History::new(store.clone());
        history.record(&loaded.source.text);
        Ok(Self {
            events,
            files,
            history,
            started_with: RestartOnlySettings::of(&loaded.rules.policy),
            reloading: Mutex::new(ReloadState {
                stamps: loaded.stamps.clone(),
                retired: Vec::new(),
            }),
            config: ArcSwap::from_pointee(ActiveConfig {
                loaded,
                generation: 1,
                since: store.now(),
            }),
            gate: Gate::new(store),
            status: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        })
    }

    pub fn store(&self) -> &Arc<Store> {
        self.gate.store()
    }

    /// The store in use, which a reload cannot change.
    pub fn store_location(&self) -> &Location {
        &self.started_with.store.location
    }

    pub fn config(&self) -> Arc<ActiveConfig> {
        self.config.load_full()
    }

    /// Cheaper than [`Node::config`], since it writes to nothing that threads share.
    pub fn is_active(&self, known: &Arc<ActiveConfig>) -> bool {
        Arc::ptr_eq(&self.config.load(), known)
    }

    pub fn reload_status(&self) -> ReloadStatus {
        self.status.lock().clone()
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    pub fn begin_stopping(&self) {
        self.is_stopping.store(true, Relaxed);
    }

    /// Flushes the logs and the store. Blocks, so call it outside any runtime, once no request is left.
    pub fn close(&self) {
        self.events.close();
        // The store has logged any loss.
        _ = self.store().close();
    }

    /// Reads the files again. When this returns, they apply to the next request, or else the
    /// error is logged and the policy has not changed. It blocks, for seconds on a large keys file.
    pub fn reload(&self) -> Result<Reloaded, FileError> {
        self.reload_unless(|| false)
    }

    /// `was_modified` is asked after reading, and says whether a file was being written meanwhile.
    pub(super) fn reload_unless(
        &self,
        was_modified: impl Fn() -> bool,
    ) -> Result<Reloaded, FileError> {
        let mut reloading = self.reloading.lock();
        let (mut stamps, loaded) = self.files.load_with_stamps();
        if was_modified() {
            return Ok(Reloaded::Unchanged);
        }
        let reloaded = loaded.and_then(|loaded| self.apply(loaded, &mut reloading));
        // A typo in the policy must not keep a revoked key working, or an old certificate.
        if let Err(failure) = &reloaded {
            self.report_failure(failure);
            if let Some((more_stamps, others)) = self.load_under_running_policy() {
                if was_modified() {
                    return reloaded;
                }
                stamps.extend(more_stamps);
                // What fails here has been reported, or will be once the policy is fixed.
                let installed = others.and_then(|others| self.install(others, &mut reloading));
                if let Ok(Reloaded::Changed) = installed {
                    info!("the running policy has taken up its changed keys or certificates");
                }
            }
        }
        reloading.stamps = stamps;
        reloaded
    }

    /// `None` if the policy on disk is the running one, since that load has just been tried.
    fn load_under_running_policy(&self) -> Option<(FileStamps, Result<Loaded, FileError>)> {
        let running = self.config().loaded.source.clone();
        let is_on_disk = Source::read(&self.files.policy).is_ok_and(|source| source == running);
        (!is_on_disk).then(|| self.files.load_with_policy(running))
    }

    /// Puts the files in force when all of them are valid, and clears any earlier failure.
    fn apply(&self, loaded: Loaded, reloading: &mut ReloadState) -> Result<Reloaded, FileError> {
        let needs_restart =
            self.started_with.differences(&RestartOnlySettings::of(&loaded.rules.policy));
        let reloaded = self.install(loaded, reloading)?;
        if reloaded == Reloaded::Changed {
            let generation = self.config.load().generation;
            info!(generation, "reloaded {}", self.files.policy.display());
            for setting in &needs_restart {
                warn!("`{setting}` has changed, and needs a restart to take effect");
            }
        } else {
            info!("the files are the same as those in force");
        }
        self.events.metrics.reload_ok.set(1);
        *self.status.lock() = ReloadStatus { failure: None, needs_restart };
        Ok(reloaded)
    }

    fn install(&self, loaded: Loaded, reloading: &mut ReloadState) -> Result<Reloaded, FileError> {
        let before = self.config();
        if loaded.digest == before.loaded.digest {
            return Ok(Reloaded::Unchanged);
        }
        let generation = before.generation + 1;
        let entry = AuditEntry::reloaded(generation, &loaded.digest);
        self.events.configure(&loaded.rules.policy, &loaded.receivers, &entry)?;
        loaded.log_warnings();
        warn_of_new_zone(&before.loaded.rules.policy, &loaded.rules.policy);
        if loaded.source != before.loaded.source {
            self.history.record(&loaded.source.text);
        }
        let config = Arc::new(ActiveConfig { loaded, generation, since: self.store().now() });
        let replaced = self.config.swap(config.clone());
        self.gate.retire(&replaced.loaded.rules);
        reloading.retired.push(replaced);
        self.events.metrics.reloaded(generation, &config.loaded.rules.policy);
        Ok(Reloaded::Changed)
    }

    fn report_failure(&self, failure: &FileError) {
        error!("the reload failed, and the running policy stays in force: {failure}");
        self.status.lock().failure = Some((self.store().now(), failure.clone()));
        self.events.metrics.reload_ok.set(0);
        self.events.metrics.reload_failures.inc();
        self.events.write_audit_entry(&AuditEntry::reload_failed(failure));
    }

    /// The files that the last reload read, as they were then. Waits for a reload in progress.
    pub(super) fn last_read_stamps(&self) -> FileStamps {
        self.reloading.lock().stamps.clone()
    }

    pub(super) fn free_retired(&self) {
        self.reloading.lock().retired.retain(|config| Arc::strong_count(config) > 1);
    }
}

fn warn_of_new_zone(before: &Policy, after: &Policy) {
    let [old, new] =
        [before, after].map(|policy| policy.calendar.zone().iana_name().unwrap_or("UTC"));
    if old != new && after.limits.iter().any(|limit| limit.cause == Cause::Quota) {
        warn!(
            "`timezone` has changed from {old} to {new}. A quota whose period starts at another \
             moment there starts again from zero, and what was used so far stays in a usage row \
             of its own. To go on with the earlier counts, change it back"
        );
    }
}

/// The settings that are read only at the start.
struct RestartOnlySettings {
    listen: Address,
    admin: AdminAddress,
    store: StoreSettings,
    threads: Option<std::num::NonZeroU16>,
    log: Log,
}

impl RestartOnlySettings {
    fn of(policy: &Policy) -> Self {
        let Policy { listen, admin, store, threads, log, .. } = policy;
        Self {
            listen: listen.address,
            admin: *admin,
            store: store.clone(),
            threads: *threads,
            log: *log,
        }
    }

    fn differences(&self, other: &Self) -> Vec<&'static str> {
        let settings = [
            ("listen", self.listen != other.listen),
            ("admin", self.admin != other.admin),
            ("store", self.store != other.store),
            ("threads", self.threads != other.threads),
            ("log", self.log != other.log),
        ];
        settings.into_iter().filter_map(|(name, differs)| differs.then_some(name)).collect()
    }
}
