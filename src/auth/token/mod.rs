//! Callers that carry a JSON Web Token, checked as RFC 8725 says.
//!
//! An [`Issuer`] parses a `SignedToken`, reads its `Claims`, and verifies its signature with a
//! `PublicKey` from its `KeySet`. It keeps the result as a [`CachedToken`], which gives the key
//! and account that the token stands for.

mod cached;
mod claims;
mod issuer;
mod jwk;
mod jws;
mod key_set;
pub(super) mod verified;

pub use cached::{CachedToken, key_for};
pub use issuer::{Issuer, TokenError};
pub use jws::looks_like_token;
