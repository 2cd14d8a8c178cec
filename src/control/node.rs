//! One running proxy's shared state, and the replacing of its rules while it runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::accounts::check_stored;
use super::files::{FileStamps, Files, LoadAttempt, Loaded};
use super::history::History;
use super::host_warnings::expiry_message;
use super::origin_readiness::OriginReadiness;
use super::period_warnings::warn_of_new_periods;
use crate::events::{AuditEntry, Events};
use crate::gate::Gate;
use crate::policy::{Address, AdminAddress, Log, Policy};
use crate::source::{FileError, Source};
use crate::store::{Location, Store, StoreSettings, Unavailable};
use crate::time::Moment;

/// The least time between attempts at a reload that may succeed later.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// The pause is at least this many times as long as the attempt, which a large keys file slows.
const RETRY_DUTY_CYCLE: u32 = 4;

/// One running proxy: its gate, its reporting, and the configuration in force.
pub struct Node {
    pub gate: Gate,
    pub events: Events,
    pub files: Files,
    pub history: History,
    pub origin_readiness: OriginReadiness,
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
    retry_at: Option<Instant>,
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
    /// Blocks while it reads any accounts in the store, so call it outside any runtime.
    pub fn new(files: Files, mut loaded: Loaded, store: Arc<Store>) -> Result<Self, FileError> {
        loaded.rules.take_over_tokens(None);
        let gate = Gate::new(store.clone());
        check_stored(&gate, &loaded.rules)?;
        // A saved counter may still be on a shorter window than these rules give it.
        gate.on_terms_changed(&loaded.rules);
        let events = Events::new(store.clone()).map_err(|error| FileError(error.to_string()))?;
        events.configure(
            &loaded.rules.policy,
            &loaded.receivers,
            &AuditEntry::started(&loaded.digest),
        )?;
        events.metrics.reloaded(1, &loaded.rules.policy);
        events.metrics.set_certificate_expiry(loaded.certificate_expiry());
        loaded.log_warnings();
        let history = History::new(store.clone());
        history.record(&loaded.source.text);
        Ok(Self {
            events,
            files,
            history,
            origin_readiness: OriginReadiness::default(),
            started_with: RestartOnlySettings::of(&loaded.rules.policy),
            reloading: Mutex::new(ReloadState {
                stamps: loaded.stamps.clone(),
                retired: Vec::new(),
                retry_at: None,
            }),
            config: ArcSwap::from_pointee(ActiveConfig {
                loaded,
                generation: 1,
                since: store.now(),
            }),
            gate,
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
    /// Fails if counts were lost, which the store has logged.
    pub fn close(&self) -> Result<(), Unavailable> {
        self.events.close();
        self.store().close()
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
        self.reload_reporting(was_modified, |_| true)
    }

    /// Reloads if the last attempt failed for a reason that may have passed, such as a lack of file
    /// descriptors. The same failure is not reported again.
    pub(super) fn retry_if_due(&self, was_modified: impl Fn() -> bool) {
        if self.reloading.lock().retry_at.is_some_and(|at| Instant::now() >= at) {
            let last = self.reload_status().failure.map(|(_, failure)| failure);
            let _ = self.reload_reporting(was_modified, |failure| Some(failure) != last.as_ref());
        }
    }

    fn reload_reporting(
        &self,
        was_modified: impl Fn() -> bool,
        is_news: impl Fn(&FileError) -> bool,
    ) -> Result<Reloaded, FileError> {
        let (mut reloading, started) = (self.reloading.lock(), Instant::now());
        let LoadAttempt { loaded, mut stamps, is_unreadable } = self.files.attempt(Vec::new());
        if was_modified() {
            return Ok(Reloaded::Unchanged);
        }
        let loaded = loaded.and_then(|loaded| self.refuse_expired_certificate(loaded));
        // Valid files fail to apply only if a log cannot be opened or a thread cannot be started.
        let mut may_pass = is_unreadable || loaded.is_ok();
        let reloaded = loaded.and_then(|loaded| self.apply(loaded, &mut reloading));
        if let Err(failure) = &reloaded {
            if is_news(failure) {
                self.report_failure(failure);
            }
            for replacements in self.fallbacks() {
                let attempt = self.files.attempt(replacements);
                if was_modified() {
                    return reloaded;
                }
                stamps.extend(attempt.stamps);
                may_pass |= attempt.is_unreadable;
                // What fails here has been reported, or will be once the first failure is fixed.
                let loaded = attempt.loaded.and_then(|one| self.refuse_expired_certificate(one));
                match loaded.and_then(|loaded| self.install(loaded, &mut reloading)) {
                    Ok(Reloaded::Changed) => {
                        info!("the running policy has taken up its changed keys or certificates");
                    }
                    Ok(Reloaded::Unchanged) => {}
                    Err(_) => continue,
                }
                break;
            }
        }
        let pause = RETRY_INTERVAL.max(started.elapsed() * RETRY_DUTY_CYCLE);
        reloading.retry_at = (reloaded.is_err() && may_pass).then(|| Instant::now() + pause);
        reloading.stamps = stamps;
        reloaded
    }

    /// What to use from the running configuration in place of the files on disk, in the order to
    /// try. A typo in the policy must not keep a revoked key working or an old certificate in use,
    /// and a bad certificate must not keep a revoked key working.
    fn fallbacks(&self) -> impl Iterator<Item = Vec<Source>> {
        let config = self.config();
        let Loaded { source, pem_files, .. } = &config.loaded;
        let is_on_disk = Source::read(&self.files.policy).is_ok_and(|on_disk| on_disk == *source);
        let policy = (!is_on_disk).then(|| vec![source.clone()]);
        let with_pem = (!pem_files.is_empty())
            .then(|| [source].into_iter().chain(pem_files).cloned().collect());
        policy.into_iter().chain(with_pem)
    }

    /// An expired certificate never replaces one that is still valid.
    fn refuse_expired_certificate(&self, loaded: Loaded) -> Result<Loaded, FileError> {
        let config = self.config();
        let has_valid =
            config.loaded.listener_tls.as_ref().is_some_and(|tls| expiry_message(tls).is_none());
        let expired = loaded.listener_tls.as_ref().and_then(expiry_message).filter(|_| has_valid);
        match expired.zip(loaded.rules.policy.listen.tls.as_ref()) {
            Some((message, files)) => {
                Err(FileError(format!("{}: {message}", files.cert.display())))
            }
            None => Ok(loaded),
        }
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

    fn install(
        &self,
        mut loaded: Loaded,
        reloading: &mut ReloadState,
    ) -> Result<Reloaded, FileError> {
        let before = self.config();
        if loaded.digest == before.loaded.digest {
            return Ok(Reloaded::Unchanged);
        }
        let _no_account_changes = check_stored(&self.gate, &loaded.rules)?;
        loaded.rules.take_over_tokens(Some(&before.loaded.rules));
        let generation = before.generation + 1;
        let entry = AuditEntry::reloaded(generation, &loaded.digest);
        self.events.configure(&loaded.rules.policy, &loaded.receivers, &entry)?;
        loaded.log_warnings();
        warn_of_new_periods(&before.loaded.rules, &loaded.rules);
        if loaded.source != before.loaded.source {
            self.history.record(&loaded.source.text);
        }
        let config = Arc::new(ActiveConfig { loaded, generation, since: self.store().now() });
        let replaced = self.config.swap(config.clone());
        self.gate.on_reload(&replaced.loaded.rules, &config.loaded.rules);
        reloading.retired.push(replaced);
        self.events.metrics.set_certificate_expiry(config.loaded.certificate_expiry());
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
