//! A policy and its keys, which are loaded and replaced together.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::auth::{AuthRules, Issuer, Keys};
use crate::policy::{Allowance, FlagOverrides, Policy};
use crate::source::{FileError, Source};
use crate::time::Span;

/// A checked policy, and the accounts of its keys file.
#[derive(Debug)]
pub struct Rules {
    pub policy: Policy,
    /// `None` if callers have no accounts. Empty if they have, but there is no keys file.
    pub keys: Option<Keys>,
    issuer: Option<Arc<Issuer>>,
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
        Self::with_keys(policy, keys)
    }

    /// `keys` must have been checked against `policy`.
    pub fn with_keys(policy: Policy, keys: Option<Keys>) -> Result<Self, FileError> {
        let keys = keys.or_else(|| policy.auth.has_accounts().then(Keys::default));
        let issuer = policy.auth.jwt.as_ref().map(Issuer::new).transpose()?.map(Arc::new);
        Ok(Self { policy, keys, issuer, is_replaced: AtomicBool::new(false) })
    }

    /// `None` if callers have no accounts.
    #[inline]
    pub fn auth(&self) -> Option<AuthRules<'_>> {
        let (policy, issuer) = (&self.policy, self.issuer.as_deref());
        self.keys.as_ref().map(|file| AuthRules { policy, file, issuer })
    }

    /// Keeps the key set and the verified tokens of the rules that these replace, where they still
    /// hold. Any other key set starts being fetched.
    pub fn take_over_tokens(&mut self, old: Option<&Self>) {
        let Some(new) = &mut self.issuer else { return };
        match (old.and_then(|old| old.issuer.as_ref()), Arc::get_mut(new)) {
            (Some(old), Some(own)) if !old.is_same_as(own) => own.inherit_keys(old),
            (Some(old), Some(_)) => *new = old.clone(),
            _ => {}
        }
        new.prefetch();
    }

    /// The longest that a rate of the policy or its plans takes to release a unit.
    pub(super) fn longest_window(&self) -> Span {
        let windows = self.policy.limits.iter().flat_map(|limit| {
            let by_plan =
                self.policy.plans.iter().map(|plan| limit.terms.with(plan.overrides.get(limit.id)));
            let rates = by_plan.chain([limit.terms]).filter_map(|terms| match terms.allowance {
                Allowance::Rate { rate, capacity, .. } => {
                    let refills = capacity
                        .map_or(1, |all| all.millionths().div_ceil(rate.units.millionths().max(1)));
                    Some(rate.window.times(refills.try_into().unwrap_or(i64::MAX)))
                }
                Allowance::Quota { .. } | Allowance::Concurrent(_) | Allowance::Max(_) => None,
            });
            rates.chain(limit.ban.map(|ban| ban.after.window))
        });
        windows.max().unwrap_or_default()
    }

    pub(super) fn mark_replaced(&self) {
        self.is_replaced.store(true, Ordering::Release);
    }

    pub(super) fn is_replaced(&self) -> bool {
        self.is_replaced.load(Ordering::Acquire)
    }
}
