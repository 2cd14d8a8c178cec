//! Verifies one issuer's tokens, once each.

use std::fmt;
use std::hash::BuildHasher;
use std::sync::{Arc, OnceLock};

use hashbrown::DefaultHashBuilder;
use serde_json::{Map, Value, json};
use tinyufo::TinyUfo;

use super::cached::CachedToken;
use super::claims::Claims;
use super::jwk::PublicKey;
use super::jws::SignedToken;
use super::key_set::KeySet;
use super::verified::Token;
use crate::http::tls;
use crate::policy::{Jwt, KeySetLocation};
use crate::source::{FileError, Source};

/// The cache weighs a token in units of this many bytes.
const WEIGHT_UNIT: usize = 256;
const CACHE_BYTES: usize = 128 << 20;
/// Sizes the table that counts how often each token is used.
const EXPECTED_TOKENS: usize = 64 << 10;
/// Bounds the work for a token with no `kid`.
const MAX_KEYS_TRIED: usize = 8;

/// Why a token is not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenError {
    /// The caller's fault.
    Invalid,
    /// The issuer's fault: its key set has never been fetched.
    NoKeySet,
}

/// The policy's `auth.jwt`, with its key set and a cache of the tokens that it has verified.
pub struct Issuer {
    settings: Jwt,
    /// The key set's file, or else the file of certificates for its URL.
    file: Option<Source>,
    key_set: KeySet,
    cache: OnceLock<TinyUfo<u64, Arc<CachedToken>>>,
    hasher: DefaultHashBuilder,
}

impl Issuer {
    /// Reads the files that `settings` name, and makes no request.
    pub fn new(settings: &Jwt) -> Result<Self, FileError> {
        let file = settings.file().map(Source::read).transpose()?;
        let key_set = match (&settings.jwks, &file) {
            (KeySetLocation::Url(url), ca) => {
                let tls = url.is_https().then(|| tls::client(ca.as_ref())).transpose()?;
                KeySet::at(url.0.clone(), tls.map(Arc::new))
            }
            (KeySetLocation::File(path), file) => {
                KeySet::fixed(file.as_ref().map_or("", |file| &file.text)).map_err(|cause| {
                    FileError(format!("cannot use {} as `auth.jwt.jwks`: {cause}", path.display()))
                })?
            }
        };
        let (cache, hasher) = Default::default();
        Ok(Self { settings: settings.clone(), file, key_set, cache, hasher })
    }

    /// Whether this can go on serving in place of `other`, which a reload has made.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.settings == other.settings && self.file == other.file
    }

    /// Takes over the fetched keys of the issuer that this replaces, if they came from the same
    /// place. So an edit to `auth.jwt` does not lose them while their server is down.
    pub fn inherit_keys(&mut self, old: &Self) {
        if self.settings.jwks == old.settings.jwks && self.file == old.file {
            self.key_set = old.key_set.clone();
        }
    }

    /// Starts fetching the key set, so that the first token need not wait for it.
    pub fn prefetch(&self) {
        self.key_set.start();
    }

    /// The token, if it was verified before and its key is still in the set. It may have expired.
    pub fn cached(&self, text: &str) -> Option<Arc<CachedToken>> {
        let cached = self.cache.get()?.get(&self.hasher.hash_one(text))?;
        let key = cached.token.signed_by.as_ref()?;
        (*cached.text == *text && !key.is_withdrawn()).then_some(cached)
    }

    /// Checks the signature and every claim but the times.
    pub async fn verify(&self, text: &str) -> Result<Arc<CachedToken>, TokenError> {
        let signed = SignedToken::parse(text).ok_or(TokenError::Invalid)?;
        let claims = Claims::read(&signed.payload, &self.settings).ok_or(TokenError::Invalid)?;
        if !self.has_key(|key| signed.names(key)) {
            self.key_set.refresh().await;
        }
        let keys = self.key_set.keys().ok_or(TokenError::NoKeySet)?;
        let mut named = keys.iter().filter(|key| signed.names(key)).take(MAX_KEYS_TRIED);
        let key = named.find(|key| signed.is_signed_by(key)).ok_or(TokenError::Invalid)?;

        let token =
            Arc::new(CachedToken::new(text, Token { claims, signed_by: Some(key.clone()) }));
        let weight = u16::try_from(token.size().div_ceil(WEIGHT_UNIT));
        if let Ok(weight) = weight {
            let new = || TinyUfo::new(CACHE_BYTES / WEIGHT_UNIT, EXPECTED_TOKENS);
            // Admission by frequency would prefer expired tokens, which were once used often.
            self.cache.get_or_init(new).force_put(
                self.hasher.hash_one(text),
                token.clone(),
                weight,
            );
        }
        Ok(token)
    }

    /// A token with these claims, as if its signature had been verified. Unless they say otherwise, it
    /// is for this API and never expires.
    pub fn assume(&self, claims: &Map<String, Value>) -> Option<CachedToken> {
        let Jwt { issuer, audience, .. } = &self.settings;
        let usual = [("iss", json!(issuer)), ("aud", json!(audience)), ("exp", json!(i64::MAX))];
        let payload =
            usual.into_iter().map(|(name, value)| (name.into(), value)).chain(claims.clone());
        let claims = Claims::read(&payload.collect(), &self.settings)?;
        Some(CachedToken::new("", Token { claims, signed_by: None }))
    }

    /// Whether the key that signed `token` is in the set.
    pub fn has_key_of(&self, token: &Token) -> bool {
        token.signed_by.as_ref().is_some_and(|own| self.has_key(|key| key.is_same_as(own)))
    }

    fn has_key(&self, is_it: impl Fn(&PublicKey) -> bool) -> bool {
        self.key_set.keys().is_some_and(|keys| keys.iter().any(|key| is_it(key)))
    }
}

impl fmt::Debug for Issuer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(f)
    }
}
