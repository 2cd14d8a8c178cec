//! A token in the cache, and the key and account that it stands for.

use std::sync::Arc;

use parking_lot::Mutex;

use super::claims::Claims;
use super::verified::Token;
use crate::auth::account::{Account, Key};
use crate::policy::Policy;

/// About what a cached token takes besides its text and claims.
const OVERHEAD_BYTES: usize = 1024;

pub struct CachedToken {
    /// A secret, which is kept only to compare with.
    pub(super) text: Box<str>,
    pub token: Arc<Token>,
    resolved: Mutex<Option<Resolved>>,
}

/// The key that was made for a token, and what it was made from.
struct Resolved {
    rules_id: u64,
    listed: Option<Arc<Account>>,
    key: Arc<Key>,
}

impl CachedToken {
    pub(super) fn new(text: &str, token: Token) -> Self {
        Self { text: text.into(), token: token.into(), resolved: Mutex::default() }
    }

    pub(super) fn size(&self) -> usize {
        self.text.len() + self.token.claims.size() + OVERHEAD_BYTES
    }

    /// Like [`key_for`], and made again only when the rules or the account have changed.
    #[inline]
    pub fn key(
        &self,
        policy: &Policy,
        rules_id: u64,
        listed: Option<Arc<Account>>,
    ) -> Option<Arc<Key>> {
        let mut resolved = self.resolved.lock();
        let is_current = |old: &&Resolved| {
            old.rules_id == rules_id
                && old.listed.as_ref().map(Arc::as_ptr) == listed.as_ref().map(Arc::as_ptr)
        };
        if let Some(old) = resolved.as_ref().filter(is_current) {
            return Some(old.key.clone());
        }
        let key = key_for(&self.token, policy, listed.as_ref())?;
        *resolved = Some(Resolved { rules_id, listed, key: key.clone() });
        Some(key)
    }
}

/// The token as a key of its account. `listed` is the account of that name in the keys file or the
/// store. `None` if the `plan` claim applies, and names no plan of the policy.
pub fn key_for(
    token: &Arc<Token>,
    policy: &Policy,
    listed: Option<&Arc<Account>>,
) -> Option<Arc<Key>> {
    let Claims { account: name, subject, plan, scopes, expires, .. } = &token.claims;
    let claimed_plan = match plan {
        Some(plan) if listed.is_none_or(|account| account.plan.is_none()) => {
            Some(policy.plan_index(plan).ok()?)
        }
        _ => None,
    };
    let account = match (listed, claimed_plan) {
        (Some(listed), None) => listed.clone(),
        (Some(listed), plan) => Account { plan, ..Account::clone(listed) }.into(),
        (None, plan) => Account::unlisted(name.clone(), plan).into(),
    };
    Some(Arc::new(Key {
        token: Some(token.clone()),
        scopes: scopes.clone(),
        expires: Some(*expires),
        ..Key::unlisted(subject.clone(), account)
    }))
}
