//! The credentials of the Basic scheme (RFC 7617, 2).

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

/// A user name and a password. Either may be a secret.
pub struct BasicCredentials {
    pub user: String,
    pub password: String,
}

impl BasicCredentials {
    /// `encoded` is what follows `Basic`. Clients that leave out the padding, or the colon after a
    /// user with no password, are understood.
    pub fn decode(encoded: &str) -> Option<Self> {
        let text =
            String::from_utf8(STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?).ok()?;
        let (user, password) = text.split_once(':').unwrap_or((&text, ""));
        Some(Self { user: user.into(), password: password.into() })
    }

    pub fn encode(user: &str, password: &str) -> String {
        STANDARD.encode(format!("{user}:{password}"))
    }
}
