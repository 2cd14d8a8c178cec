//! Makes a new key, and what a keys file keeps of it.

use argon2::{Argon2, PasswordHasher};
use ring::rand::{SystemRandom, generate};

use super::{KeyEntry, KeyHash};

/// 192 bits, which in hex survive any header, URL or double click.
const RANDOM_BYTES: usize = 24;
const HINT_LENGTH: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hashing {
    Sha256,
    Argon2id,
}

pub struct Issued {
    pub secret: String,
    /// Has only the prefix and the hash filled in.
    pub entry: KeyEntry,
}

impl Issued {
    pub fn new(prefix: &str, hashing: Hashing) -> Result<Self, String> {
        let random = hex::encode(random::<RANDOM_BYTES>()?);
        let secret = format!("{prefix}{random}");
        let mut entry = KeyEntry { prefix: Some(prefix.into()), ..KeyEntry::default() };
        match hashing {
            Hashing::Sha256 => entry.sha256 = Some(hex::encode(KeyHash::of(&secret).0)),
            Hashing::Argon2id => {
                let salt = self::random::<16>()?;
                let hash = Argon2::default().hash_password_with_salt(secret.as_bytes(), &salt);
                entry.argon2id = Some(hash.map_err(|error| error.to_string())?.to_string());
                entry.hint = Some(random[random.len() - HINT_LENGTH..].into());
            }
        }
        Ok(Self { secret, entry })
    }
}

fn random<const N: usize>() -> Result<[u8; N], String> {
    let bytes = generate(&SystemRandom::new()).map_err(|_| "the system gave no random bytes")?;
    Ok(bytes.expose())
}
