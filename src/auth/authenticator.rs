//! From the key or token that a request carries to an [`Identity`].

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use serde_json::{Map, Value};

use super::account::{Account, AccountKeys, Key, KeyHash};
use super::argon2::{Busy, SlowHashes, Verifier};
use super::identity::Identity;
use super::rules::AuthRules;
use super::stored::{Incompatible, StoredAccounts};
use super::token::{CachedToken, Issuer, TokenError, key_for, looks_like_token};
use crate::policy::{Cause, KeyKind};
use crate::store::Store;

/// Why a key or token gives no identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuthError {
    /// The caller's fault: the key is unknown or revoked, or the token is not valid.
    InvalidKey,
    /// Not the caller's fault: the key could not be checked in time, the issuer's keys have never
    /// been fetched, or the account needs another policy than this node's.
    Busy,
    /// Not the caller's fault: only the store could say, and it is down.
    StoreUnavailable,
}

impl AuthError {
    pub fn cause(self) -> Cause {
        match self {
            Self::InvalidKey => Cause::InvalidKey,
            Self::Busy => Cause::Busy,
            Self::StoreUnavailable => Cause::StoreUnavailable,
        }
    }
}

impl From<Incompatible> for AuthError {
    fn from(_: Incompatible) -> Self {
        Self::Busy
    }
}

/// Looks callers up: in the keys file first, then in the store, then as tokens. It outlasts reloads,
/// and so do the stored accounts and the Argon2id keys that it has verified.
pub struct Authenticator {
    store: Arc<Store>,
    verifier: Verifier,
    stored: OnceLock<StoredAccounts>,
}

impl Authenticator {
    pub fn new(store: Arc<Store>) -> Self {
        Self { verifier: Verifier::new(&store), store, stored: OnceLock::new() }
    }

    /// `None` unless the policy keeps accounts in the store. The first call starts reading them.
    #[inline]
    pub fn stored(&self, rules: AuthRules<'_>) -> Option<&StoredAccounts> {
        let new = || StoredAccounts::new(self.store.clone());
        rules.policy.auth.stores_accounts().then(|| self.stored.get_or_init(new))
    }

    /// `None` if the answer needs a wait; [`Authenticator::authenticate`] then gives it.
    #[inline]
    pub fn try_authenticate(
        &self,
        rules: AuthRules<'_>,
        sent: &str,
    ) -> Option<Result<Identity, AuthError>> {
        let issuer = issuer_of(sent, rules);
        if let Some(token) = issuer.and_then(|issuer| issuer.cached(sent)) {
            return Some(self.token_identity(&token, rules));
        }
        match self.known_key(&KeyHash::of(sent), rules) {
            Ok(None) if issuer.is_some() || self.needs_wait(rules) => None,
            found => Some(found.and_then(|key| key_identity(key, rules, sent))),
        }
    }

    fn needs_wait(&self, rules: AuthRules<'_>) -> bool {
        self.stored(rules).is_some_and(StoredAccounts::may_be_behind)
            || !self.slow_hashes(rules).is_empty()
    }

    /// Argon2id keys that wait are checked in turns among their `address`es.
    pub async fn authenticate(
        &self,
        rules: AuthRules<'_>,
        sent: &str,
        address: IpAddr,
    ) -> Result<Identity, AuthError> {
        if let Some(answer) = self.try_authenticate(rules, sent) {
            return answer;
        }
        let stored = self.stored(rules);
        if let Some(issuer) = issuer_of(sent, rules) {
            let token = issuer.verify(sent).await.map_err(|error| match error {
                TokenError::Invalid => AuthError::InvalidKey,
                TokenError::NoKeySet => AuthError::Busy,
            })?;
            if let Some(stored) = stored.filter(|stored| !stored.is_loaded()) {
                stored.sync_for(sent).await;
            }
            return self.token_identity(&token, rules);
        }
        let is_certain = match stored {
            Some(stored) => stored.sync_for(sent).await,
            None => true,
        };
        let key = match self.known_key(&KeyHash::of(sent), rules)? {
            None => self.verify_argon2id(sent, rules, address).await?,
            found => found,
        };
        if key.is_none() && !is_certain {
            return Err(AuthError::StoreUnavailable);
        }
        key_identity(key, rules, sent)
    }

    /// The caller of a validly signed token with these claims, for scenarios and `explain`.
    pub async fn assume_token(
        &self,
        rules: AuthRules<'_>,
        claims: &Map<String, Value>,
    ) -> Result<Identity, AuthError> {
        if let Some(stored) = self.stored(rules) {
            stored.sync().await.map_err(|_| AuthError::StoreUnavailable)?;
        }
        let token = rules.issuer.and_then(|issuer| issuer.assume(claims));
        self.token_identity(&token.ok_or(AuthError::InvalidKey)?, rules)
    }

    /// A key with this SHA-256, or an Argon2id key that has been verified.
    #[inline]
    fn known_key(
        &self,
        hash: &KeyHash,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Key>>, AuthError> {
        match self.with_sha256(hash, rules)? {
            None if !self.slow_hashes(rules).is_empty() => {
                self.verifier.cached(hash).map_or(Ok(None), |text| self.with_argon2id(&text, rules))
            }
            found => Ok(found),
        }
    }

    #[inline]
    fn with_sha256(
        &self,
        hash: &KeyHash,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Key>>, AuthError> {
        match (rules.file.with_hash(hash), self.stored(rules)) {
            (None, Some(stored)) => Ok(stored.with_sha256(hash, rules)?),
            (found, _) => Ok(found.cloned()),
        }
    }

    fn with_argon2id(
        &self,
        text: &str,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Key>>, AuthError> {
        match (rules.file.with_argon2id(text), self.stored(rules)) {
            (None, Some(stored)) => Ok(stored.with_argon2id(text, rules)?),
            (found, _) => Ok(found.cloned()),
        }
    }

    fn slow_hashes(&self, rules: AuthRules<'_>) -> SlowHashes {
        let stored = self.stored(rules).map(StoredAccounts::slow_hashes);
        SlowHashes(rules.file.slow_hashes().clone(), stored)
    }

    async fn verify_argon2id(
        &self,
        sent: &str,
        rules: AuthRules<'_>,
        address: IpAddr,
    ) -> Result<Option<Arc<Key>>, AuthError> {
        let hashes = self.slow_hashes(rules);
        if hashes.is_empty() {
            return Ok(None);
        }
        let is_listed = |text: &str| !matches!(self.with_argon2id(text, rules), Ok(None));
        let found = self.verifier.find(hashes, is_listed, sent, address).await;
        let found = found.map_err(|Busy| AuthError::Busy)?;
        found.map_or(Ok(None), |text| self.with_argon2id(&text, rules))
    }

    /// An expired token does give an identity, so that the refusal can be logged with its account.
    #[inline]
    fn token_identity(
        &self,
        cached: &CachedToken,
        rules: AuthRules<'_>,
    ) -> Result<Identity, AuthError> {
        let claims = &cached.token.claims;
        if !claims.has_begun(|| self.store.now()) {
            return Err(AuthError::InvalidKey);
        }
        let listed = self.listed_account(&claims.account, rules)?;
        let key = cached.key(rules.policy, rules.id(), listed).ok_or(AuthError::InvalidKey)?;
        Ok(Identity::of_key(key, KeyKind::default()))
    }

    #[inline]
    fn listed_account(
        &self,
        name: &str,
        rules: AuthRules<'_>,
    ) -> Result<Option<Arc<Account>>, AuthError> {
        match (rules.file.shared_account(name), self.stored(rules)) {
            (None, Some(stored)) if !stored.is_loaded() => Err(AuthError::StoreUnavailable),
            (None, Some(stored)) => Ok(stored.named(name, rules, |found| found.account.clone())?),
            (found, _) => Ok(found.cloned()),
        }
    }

    /// An account of the keys file or the store, as this node has it now.
    pub fn account(&self, rules: AuthRules<'_>, name: &str) -> Option<AccountKeys> {
        let Some(account) = rules.file.shared_account(name) else {
            return self.stored(rules)?.named(name, rules, AccountKeys::clone).ok()?;
        };
        Some(AccountKeys { account: account.clone(), keys: rules.file.keys_of(account).into() })
    }

    /// The same caller under the rules now in force. It fails with [`AuthError::InvalidKey`] if the key
    /// is gone or revoked. Its expiry and its account's status have yet to be checked. It never waits.
    pub fn current(
        &self,
        rules: Option<AuthRules<'_>>,
        old: &Identity,
    ) -> Result<Identity, AuthError> {
        let (Some(rules), Some(key)) = (rules, &old.key) else { return Ok(old.clone()) };
        let found = match (&key.token, &key.sha256, &key.argon2id) {
            (Some(token), ..) if rules.issuer.is_some_and(|issuer| issuer.has_key_of(token)) => {
                let listed = self.listed_account(&token.claims.account, rules)?;
                key_for(token, rules.policy, listed.as_ref())
            }
            (_, Some(hash), _) => self.with_sha256(hash, rules)?,
            (.., Some(hash)) => self.with_argon2id(&hash.text, rules)?,
            _ => None,
        };
        let key = found.filter(|key| !key.revoked).ok_or(AuthError::InvalidKey)?;
        Ok(Identity::of_key(key, old.kind))
    }
}

/// The issuer to ask, if `sent` could be a token.
#[inline]
fn issuer_of<'r>(sent: &str, rules: AuthRules<'r>) -> Option<&'r Issuer> {
    rules.issuer.filter(|_| looks_like_token(sent))
}

#[inline]
fn key_identity(
    key: Option<Arc<Key>>,
    rules: AuthRules<'_>,
    sent: &str,
) -> Result<Identity, AuthError> {
    let key = key.filter(|key| !key.revoked).ok_or(AuthError::InvalidKey)?;
    Ok(Identity::of_key(key, rules.policy.auth.kind_of(sent)))
}
