//! A token whose signature has been verified.

use std::fmt;
use std::sync::Arc;

use super::claims::Claims;
use super::jwk::PublicKey;

pub struct Token {
    pub claims: Claims,
    /// `None` for a token that a scenario only describes.
    pub(super) signed_by: Option<Arc<PublicKey>>,
}

/// Claims can be personal data.
impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
