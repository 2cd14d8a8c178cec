//! The names of counters, and the secret that keeps them from being traced to a caller.

use std::fmt;

use ring::{digest, hmac, rand};

use super::OpenError;
use crate::time::Moment;

/// A keyed hash of a limit's name and its owner. The top 16 bits are the tag, which depends on
/// the owner alone, so that one owner's counters share a lock and a Redis Cluster slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CounterId {
    // Two halves, since a `u128` would align each table entry to 16 bytes.
    high: u64,
    low: u64,
}

impl CounterId {
    pub const fn new(tag: u16, hash: u128) -> Self {
        Self::from_bits((tag as u128) << 112 | hash & (u128::MAX >> 16))
    }

    pub const fn from_bits(bits: u128) -> Self {
        Self { high: (bits >> 64) as u64, low: bits as u64 }
    }

    pub const fn bits(self) -> u128 {
        (self.high as u128) << 64 | self.low as u128
    }

    pub const fn tag(self) -> u16 {
        (self.high >> 48) as u16
    }

    /// Where the bill of a closed period is kept once a longer period with the same start needs
    /// this id: the 36 bits after the tag become the closed period's end, in seconds.
    pub fn archived(self, period_end: Moment) -> Self {
        const END: u128 = ((1 << 36) - 1) << 76;
        Self::from_bits(self.bits() & !END | (period_end.seconds_up() as u128) << 76 & END)
    }

    /// Callers cannot choose these bits without the secret, so tables need no hash of their own.
    pub const fn table_hash(self) -> u64 {
        self.low
    }
}

impl fmt::Display for CounterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.bits())
    }
}

/// `HEADGATE_SECRET`, or what the store made in its place.
#[derive(Clone)]
pub struct Secret(hmac::Key);

impl Secret {
    /// Fewer characters could be guessed, and with them every hashed address.
    pub const MIN_LENGTH: usize = 16;

    pub fn from_text(text: &str) -> Self {
        let hashed = digest::digest(&digest::SHA256, text.trim().as_bytes());
        Self(hmac::Key::new(hmac::HMAC_SHA256, hashed.as_ref()))
    }

    /// Text for a new secret: 256 random bits in hex.
    pub fn generate_text() -> Result<String, OpenError> {
        let bytes: [u8; 32] = rand::generate(&rand::SystemRandom::new())
            .map_err(|_| OpenError("the system gave no random bytes for a secret".into()))?
            .expose();
        Ok(hex::encode(bytes))
    }

    /// A key for one purpose, which tells nothing about the secret or the other keys.
    pub fn derive(&self, purpose: &str) -> [u8; 16] {
        let mut key = [0; 16];
        key.copy_from_slice(&hmac::sign(&self.0, purpose.as_bytes()).as_ref()[..16]);
        key
    }

    /// Safe to store, and the same wherever the secret is.
    pub fn fingerprint(&self) -> String {
        hex::encode(self.derive("fingerprint"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
