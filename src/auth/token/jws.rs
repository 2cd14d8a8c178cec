//! A token as it is sent: a header, a payload and a signature, in JWS compact form (RFC 7515).

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use super::jwk::{PublicKey, SignatureAlgorithm};

pub const MAX_TOKEN_LENGTH: usize = 16 << 10;

/// A token whose signature has not been checked.
pub struct SignedToken<'t> {
    header: Header,
    pub payload: Map<String, Value>,
    signed_text: &'t str,
    signature: Vec<u8>,
}

/// `jku`, `x5u` and `jwk` are not read: a token cannot choose its own key (RFC 8725, 3.10).
#[derive(Deserialize)]
struct Header {
    alg: SignatureAlgorithm,
    kid: Option<String>,
    typ: Option<String>,
    crit: Option<IgnoredAny>,
}

/// Whether `text` could be a token. In base64, a JSON object starts with `ey`, or with `ew` if a line
/// break follows its brace.
#[inline]
pub fn looks_like_token(text: &str) -> bool {
    (text.starts_with("ey") || text.starts_with("ew")) && text.as_bytes().contains(&b'.')
}

impl<'t> SignedToken<'t> {
    pub fn parse(text: &'t str) -> Option<Self> {
        if text.len() > MAX_TOKEN_LENGTH {
            return None;
        }
        let decode = |part| URL_SAFE_NO_PAD.decode(part).ok();
        let (signed_text, signature) = text.rsplit_once('.')?;
        let (header, payload) = signed_text.split_once('.')?;
        let header: Header = serde_json::from_slice(&decode(header)?).ok()?;
        // No extension is understood (RFC 7515, 4.1.11).
        if header.crit.is_some() || !header.typ.as_deref().is_none_or(is_access_token_type) {
            return None;
        }
        let payload = serde_json::from_slice(&decode(payload)?).ok()?;
        Some(Self { header, payload, signed_text, signature: decode(signature)? })
    }

    /// Whether the header points to `key`. A side that has no `kid` matches any.
    pub fn names(&self, key: &PublicKey) -> bool {
        self.header.kid.as_ref().zip(key.id.as_ref()).is_none_or(|(wanted, id)| wanted == id)
            && key.supports(self.header.alg)
    }

    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        key.verifies(self.header.alg, self.signed_text.as_bytes(), &self.signature)
    }
}

/// An issuer signs other things with the same keys, such as `logout+jwt` (RFC 8725, 3.11).
fn is_access_token_type(media_type: &str) -> bool {
    let media_type = media_type.to_ascii_lowercase();
    let name = media_type.strip_prefix("application/").unwrap_or(&media_type);
    matches!(name, "jwt" | "at+jwt" | "jose")
}
