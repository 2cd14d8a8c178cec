//! A policy and its keys, which are loaded and replaced together.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::auth::Keys;
use crate::policy::{FlagOverrides, Policy};
use crate::source::{FileError, Source};

/// A checked policy, and the accounts of its keys file.
#[derive(Debug)]
pub struct Rules {
    pub policy: Policy,
    /// `None` if there is no keys file.
    pub keys: Option<Keys>,
    is_replaced: AtomicBool,
}

impl Rules {
    /// Reads a policy, then the keys file that it or a flag names.
    pub fn load(path: &Path, overrides: &FlagOverrides) -> Result<Self, FileError> {
        let mut policy = Policy::parse(&Source::read(path)?)?;
        overrides.apply(&mut policy);
        let keys = Self::keys_source(&policy, Source::read)?;
        Self::new(policy, keys.as_ref())
    }

    /// The keys file that a policy names, as `read` gives it.
    pub fn keys_source(
        policy: &Policy,
        read: impl FnOnce(&Path) -> Result<Source, FileError>,
    ) -> Result<Option<Source>, FileError> {
        let Some(path) = policy.auth.keys.as_deref() else { return Ok(None) };
        read(path).map(Some).map_err(|error| match path.try_exists() {
            Ok(false) => FileError(format!("{error}; `headgate keys create ACCOUNT` makes it")),
            _ => error,
        })
    }

    pub fn new(policy: Policy, keys: Option<&Source>) -> Result<Self, FileError> {
        let keys = keys.map(|keys| Keys::parse(keys, &policy)).transpose()?;
        Ok(Self::with_keys(policy, keys))
    }

    /// `keys` must have been checked against `policy`.
    pub fn with_keys(policy: Policy, keys: Option<Keys>) -> Self {
        Self { policy, keys, is_replaced: AtomicBool::new(false) }
    }

    pub(super) fn mark_replaced(&self) {
        self.is_replaced.store(true, Ordering::Release);
    }

    pub(super) fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::Acquire)
    }
}
