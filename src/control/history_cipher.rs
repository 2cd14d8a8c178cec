//! How a past policy is stored. A rollback needs the whole text, secrets and all, so the text is
//! encrypted under the store's secret, which is never kept in Redis.

use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use flate2::Compression;
use flate2::read::{ZlibDecoder, ZlibEncoder};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::rand;
use serde::{Deserialize, Serialize};

use crate::store::Secret;
use crate::time::Moment;

const FORMAT: u32 = 1;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    format: u32,
    /// In microseconds since the Unix epoch.
    time: i64,
    /// In base64: a nonce, then the compressed text under AES-128-GCM.
    sealed: String,
}

/// Why a version cannot be stored or read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CipherError {
    #[error("the policy could not be encrypted")]
    Encryption,
    #[error("a newer headgate stored it, in format {0}")]
    NewerFormat(u32),
    #[error("it is damaged, or was stored under another HEADGATE_SECRET")]
    Undecryptable,
}

/// Encrypts and decrypts the documents of the policy history.
pub struct HistoryCipher([u8; 16]);

impl HistoryCipher {
    pub fn new(secret: &Secret) -> Self {
        Self(secret.derive("policy history"))
    }

    fn key(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_128_GCM, &self.0).ok().map(LessSafeKey::new)
    }

    pub fn seal(&self, time: Moment, text: &str) -> Result<String, CipherError> {
        let sealed = self.encrypt(text).ok_or(CipherError::Encryption)?;
        let stored = Stored { format: FORMAT, time: time.micros(), sealed };
        serde_json::to_string(&stored).map_err(|_| CipherError::Encryption)
    }

    pub fn open(&self, document: &str) -> Result<(Moment, String), CipherError> {
        let stored: Stored = serde_json::from_str(document).unwrap_or_default();
        if stored.format > FORMAT {
            return Err(CipherError::NewerFormat(stored.format));
        }
        let text = self.decrypt(&stored.sealed);
        let text = text.ok_or(CipherError::Undecryptable)?;
        Ok((Moment::from_micros(stored.time), text))
    }

    fn encrypt(&self, text: &str) -> Option<String> {
        let mut bytes = Vec::new();
        ZlibEncoder::new(text.as_bytes(), Compression::fast()).read_to_end(&mut bytes).ok()?;
        let nonce: [u8; NONCE_LEN] = rand::generate(&rand::SystemRandom::new()).ok()?.expose();
        let unique = Nonce::assume_unique_for_key(nonce);
        self.key()?.seal_in_place_append_tag(unique, Aad::empty(), &mut bytes).ok()?;
        Some(BASE64_STANDARD.encode([&nonce[..], &bytes].concat()))
    }

    fn decrypt(&self, sealed: &str) -> Option<String> {
        let mut bytes = BASE64_STANDARD.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_at_mut_checked(NONCE_LEN)?;
        let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
        let compressed = self.key()?.open_in_place(nonce, Aad::empty(), rest).ok()?;
        std::io::read_to_string(ZlibDecoder::new(&*compressed)).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &str = include_str!("../../tests/fixtures/policy-history-v1.json");

    fn cipher() -> HistoryCipher {
        HistoryCipher::new(&Secret::from_text("the secret of the fixture"))
    }

    #[test]
    fn format_1_still_reads() {
        let expected = (Moment::from_seconds(1_800_000_000), "version: 1\nlimits: {}\n".into());
        assert_eq!(cipher().open(FIXTURE), Ok(expected));
    }

    #[test]
    fn a_newer_format_and_another_secret_are_refused_by_name() {
        assert!(
            cipher().open(r#"{"format":2}"#).unwrap_err().to_string().contains("newer headgate")
        );
        let other = HistoryCipher::new(&Secret::from_text("another secret altogether"));
        assert!(other.open(FIXTURE).unwrap_err().to_string().contains("another HEADGATE_SECRET"));
    }
}
