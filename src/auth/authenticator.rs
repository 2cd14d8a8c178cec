//! From the key that a request carries to an [`Identity`].

use std::net::IpAddr;
use std::sync::Arc;

use super::identity::Identity;
use super::keys::{Key, KeyHash, Keys};
use super::verifier::{Busy, Verifier};
use crate::policy::{Auth, Cause};

/// Why a key gives no identity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AuthError {
    /// The caller's fault: the key is unknown or revoked.
    InvalidKey,
    /// Not the caller's fault: the key could not be checked in time.
    Busy,
}

impl AuthError {
    pub fn cause(self) -> Cause {
        match self {
            Self::InvalidKey => Cause::InvalidKey,
            Self::Busy => Cause::Busy,
        }
    }
}

/// Checks keys. It outlasts reloads, and so does what it has verified.
#[derive(Default)]
pub struct Authenticator {
    verifier: Verifier,
}

impl Authenticator {
    /// `None` if the answer needs a wait; [`Authenticator::authenticate`] then gives it.
    #[inline]
    pub fn try_authenticate(
        &self,
        auth: &Auth,
        keys: Option<&Keys>,
        sent: &str,
    ) -> Option<Result<Identity, AuthError>> {
        let Some(keys) = keys else {
            return Some(Ok(Identity::unnamed(sent.into(), auth.kind_of(sent))));
        };
        let key = keys.with_hash(&KeyHash::of(sent));
        (key.is_some() || keys.slow_hashes().is_empty()).then(|| identity(key, auth, sent))
    }

    /// Waiting keys are checked in turns among their `address`es.
    pub async fn authenticate(
        &self,
        auth: &Auth,
        keys: Option<&Keys>,
        sent: &str,
        address: IpAddr,
    ) -> Result<Identity, AuthError> {
        match (self.try_authenticate(auth, keys, sent), keys) {
            (None, Some(keys)) => {
                let found = self.verifier.find(keys, sent, address).await;
                identity(found.map_err(|Busy| AuthError::Busy)?, auth, sent)
            }
            (answer, _) => answer.unwrap_or(Err(AuthError::InvalidKey)),
        }
    }
}

#[inline]
fn identity(key: Option<&Arc<Key>>, auth: &Auth, sent: &str) -> Result<Identity, AuthError> {
    let key = key.filter(|key| !key.revoked).ok_or(AuthError::InvalidKey)?;
    Ok(Identity::of_key(key, auth.kind_of(sent)))
}
