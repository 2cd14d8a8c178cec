//! Makes a new key: its secret, and the entry that holds its hash.

use argon2::{Argon2, PasswordHasher};
use ring::rand::{SystemRandom, generate};

use super::account::KeyHash;
use super::entry::KeyEntry;
use super::error::ChangeError;
use super::spec::Expiry;
use crate::policy::{Auth, KeyKind, KeyMode, KeyType, units};
use crate::time::Moment;

/// 192 bits. In hex they need no escaping in a header or a URL.
const RANDOM_BYTES: usize = 24;
const CHECKSUM_LENGTH: usize = 8;
const HINT_LENGTH: usize = 4;
/// For a policy that declares none. It lets a secret scanner recognize a key.
const DEFAULT_PREFIX: &str = "hg_";
const MAX_PREFIX_LENGTH: usize = 64;

/// What kind of secret to make. On a rotation, what is not given is as the old key had it.
#[derive(Clone, Debug, Default, clap::Args, serde::Serialize)]
pub struct SecretOptions {
    /// Use the policy's prefix for this mode [default: live]
    #[arg(long, value_enum)]
    pub mode: Option<KeyMode>,
    /// Use the policy's prefix for this type [default: secret]
    #[arg(long = "type", value_enum, value_name = "TYPE")]
    #[serde(rename = "type")]
    pub key_type: Option<KeyType>,
    /// What the key starts with
    #[arg(long, conflicts_with_all = ["mode", "key_type"], value_parser = check_prefix)]
    pub prefix: Option<String>,
    /// A time such as 2027-06-30T12:00:00Z, a duration such as 90d, or `never`
    #[arg(long, value_name = "WHEN")]
    pub expires: Option<String>,
    /// Keep an Argon2id hash in place of a SHA-256
    #[arg(long)]
    pub argon2id: bool,
}

/// What a change to an account depends on, besides the account.
#[derive(Clone, Copy)]
pub struct KeyContext<'p> {
    /// `None` where a keys file is edited without its policy.
    pub auth: Option<&'p Auth>,
    pub now: Moment,
    /// Whether a new key ends in a checksum. See [`has_checksum`].
    pub adds_checksum: bool,
}

impl SecretOptions {
    /// The secret, and an entry with its prefix, hash and expiry.
    pub(super) fn issue(
        &self,
        old: Option<&KeyEntry>,
        context: KeyContext<'_>,
    ) -> Result<(String, KeyEntry), ChangeError> {
        let (expires, prefix) = (self.expiry(old, context.now)?, self.prefix(old, context.auth)?);
        let mut secret = format!("{prefix}{}", hex::encode(random::<RANDOM_BYTES>()?));
        if context.adds_checksum {
            secret += &checksum(&secret);
        }
        let mut entry = KeyEntry { prefix: Some(prefix), expires, ..KeyEntry::default() };
        if self.argon2id || old.is_some_and(|old| old.argon2id.is_some()) {
            let hash =
                Argon2::default().hash_password_with_salt(secret.as_bytes(), &random::<16>()?);
            entry.argon2id = Some(hash.map_err(|_| ChangeError::CannotGenerate)?.to_string());
            entry.hint = Some(secret[secret.len() - HINT_LENGTH..].into());
        } else {
            entry.sha256 = Some(hex::encode(KeyHash::of(&secret).0));
        }
        Ok((secret, entry))
    }

    pub(super) fn expiry(
        &self,
        old: Option<&KeyEntry>,
        now: Moment,
    ) -> Result<Option<Expiry>, ChangeError> {
        let Some(text) = &self.expires else {
            return match old.and_then(|old| old.expires) {
                // Rotating a key for a trial must not make it last for ever.
                Some(Expiry(end)) if end <= now => Err(ChangeError::RotatesExpiredKey(end)),
                inherited => Ok(inherited),
            };
        };
        let end = match (units::duration(text), Expiry::parse(text)) {
            _ if text.eq_ignore_ascii_case("never") => return Ok(None),
            (Ok(span), _) => Moment::from_seconds((now + span).seconds_up()),
            (_, Ok(Expiry(end))) => end,
            (_, Err(advice)) => {
                return Err(ChangeError::invalid(format!("{advice}, or a duration such as 90d")));
            }
        };
        if end <= now {
            let message = format!("`{text}` has passed, so the key would never work");
            return Err(ChangeError::invalid(message));
        }
        Ok(Some(Expiry(end)))
    }

    pub(super) fn chooses_kind(&self) -> bool {
        self.mode.is_some() || self.key_type.is_some()
    }

    fn prefix(&self, old: Option<&KeyEntry>, auth: Option<&Auth>) -> Result<String, ChangeError> {
        let is_chosen = self.chooses_kind();
        let inherited = old.and_then(|old| old.prefix.as_ref());
        match (&self.prefix, inherited) {
            (Some(_), _) if is_chosen => {
                let message = "`prefix` decides a key's mode and type; give it or them, not both";
                return Err(ChangeError::invalid(message));
            }
            (Some(prefix), _) => return check_prefix(prefix),
            (None, Some(prefix)) if !is_chosen => return Ok(prefix.clone()),
            (None, _) => {}
        }
        let declared = auth.map(|auth| &auth.prefixes[..]).unwrap_or_default();
        // A guess could turn a test key into a live one.
        if old.is_some() && !is_chosen && !declared.is_empty() {
            return Err(ChangeError::PrefixNotRecorded);
        }
        let was =
            auth.zip(inherited).map(|(auth, prefix)| auth.kind_of(prefix)).unwrap_or_default();
        let (mode, key_type) = (self.mode.or(was.mode), self.key_type.unwrap_or(was.key_type));
        let fits = |kind: &KeyKind| {
            kind.key_type == key_type
                && mode.map_or(kind.mode != Some(KeyMode::Test), |mode| kind.mode == Some(mode))
        };
        match declared.iter().find(|(_, kind)| fits(kind)) {
            Some((prefix, _)) => Ok(prefix.clone()),
            None if !is_chosen => Ok(DEFAULT_PREFIX.into()),
            None => Err(ChangeError::PrefixNotDeclared),
        }
    }
}

pub(super) fn check_prefix(text: &str) -> Result<String, ChangeError> {
    let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    if text.len() <= MAX_PREFIX_LENGTH && text.bytes().all(is_safe) {
        return Ok(text.into());
    }
    Err(ChangeError::invalid(format!(
        "for a prefix, write up to {MAX_PREFIX_LENGTH} letters, digits, `_`, `-` or `.`"
    )))
}

/// Whether `key` ends as those that the store issues do. An unknown key that does may have just
/// been issued by another node. Anyone can compute the checksum, so it proves nothing.
pub(super) fn has_checksum(key: &str) -> bool {
    let parts = key.split_at_checked(key.len().saturating_sub(CHECKSUM_LENGTH));
    parts.is_some_and(|(start, end)| checksum(start) == end)
}

fn checksum(text: &str) -> String {
    hex::encode(crc32fast::hash(text.as_bytes()).to_be_bytes())
}

fn random<const N: usize>() -> Result<[u8; N], ChangeError> {
    Ok(generate(&SystemRandom::new()).map_err(|_| ChangeError::CannotGenerate)?.expose())
}
