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

pub struct Seal([u8; 16]);

impl Seal {
    pub fn new(secret: &Secret) -> Self {
        Self(secret.derive("policy history"))
    }

    fn key(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_128_GCM, &self.0).ok().map(LessSafeKey::new)
    }

    pub fn close(&self, time: Moment, text: &str) -> Result<String, String> {
        let sealed = self.encrypt(text).ok_or("the policy could not be encrypted")?;
        let stored = Stored { format: FORMAT, time: time.micros(), sealed };
        serde_json::to_string(&stored).map_err(|error| error.to_string())
    }

    pub fn open(&self, document: &str) -> Result<(Moment, String), String> {
        let stored: Stored = serde_json::from_str(document).unwrap_or_default();
        if stored.format > FORMAT {
            return Err(format!("a newer headgate stored it, in format {}", stored.format));
        }
        let text = self.decrypt(&stored.sealed);
        let text = text.ok_or("it is damaged, or was stored under another HEADGATE_SECRET")?;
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

    fn seal() -> Seal {
        Seal::new(&Secret::from_text("the secret of the fixture"))
    }

    #[test]
    fn format_1_still_reads() {
        let expected = (Moment::from_seconds(1_800_000_000), "version: 1\nlimits: {}\n".into());
        assert_eq!(seal().open(FIXTURE), Ok(expected));
    }

    #[test]
    fn a_newer_format_and_another_secret_are_refused_by_name() {
        assert!(seal().open(r#"{"format":2}"#).unwrap_err().contains("newer headgate"));
        let other = Seal::new(&Secret::from_text("another secret altogether"));
        assert!(other.open(FIXTURE).unwrap_err().contains("another HEADGATE_SECRET"));
    }
}
