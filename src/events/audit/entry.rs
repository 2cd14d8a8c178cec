//! What the audit log records.

use serde::Serialize;
use serde_json::Number;
use serde_json::{Map, Value};

use super::record::sha256;
use crate::limit::{Amount, Balance};
use crate::source::FileError;

/// What an entry says. The names of the variants and fields are part of the format.
#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum AuditEntry<'a> {
    Start {
        headgate: &'static str,
        files: String,
    },
    Stop,
    Reload {
        generation: u64,
        files: String,
    },
    ReloadFailed {
        error: &'a str,
    },
    Admin(AdminAction<'a>),
    /// This many entries were lost since the previous one that was written.
    Dropped {
        entries: u64,
    },
    /// The text between the previous entry and this one is left from an interrupted write.
    Torn {
        sha256: String,
    },
    /// The first entry after a rotation, with the last hash of the file before.
    Continued {
        after: String,
    },
}

/// Something that was done through the admin API. It names no address, key or selector's value.
#[derive(Debug, Serialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum AdminAction<'a> {
    Reload,
    Rollback {
        to_version: u64,
        /// False if the file was written, but the reload failed.
        in_force: bool,
    },
    /// `amount` is a decimal.
    Credit {
        #[serde(flatten)]
        change: CounterChange<'a>,
        amount: String,
    },
    Reset(CounterChange<'a>),
    Unban(CounterChange<'a>),
    CreateAccount(AccountAudit<'a>),
    ChangeAccount(AccountAudit<'a>),
    DeleteAccount(AccountAudit<'a>),
    CreateKey(AccountAudit<'a>),
    RotateKey(AccountAudit<'a>),
    RevokeKey(AccountAudit<'a>),
    ImportAccounts {
        accounts: &'a [String],
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        unconfirmed: bool,
    },
}

/// What credit, a reset or an unban did to one counter.
#[derive(Debug, Serialize)]
pub struct CounterChange<'a> {
    pub target: AuditTarget<'a>,
    pub before: AuditBalance,
    /// The store did not answer, so the change may or may not have been made.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
}

/// A counter's figures, as decimals.
#[derive(Debug, Serialize)]
pub struct AuditBalance {
    used: Number,
    /// `None` if it is unlimited.
    allowed: Option<Number>,
}

impl From<Balance> for AuditBalance {
    fn from(Balance { used, allowed }: Balance) -> Self {
        Self { used: used.into(), allowed: (allowed != Amount::MAX).then(|| allowed.into()) }
    }
}

/// A change to a stored account or its keys.
#[derive(Debug, Serialize)]
pub struct AccountAudit<'a> {
    pub account: &'a str,
    /// The key that was made or revoked.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<&'a str>,
    /// The fields that changed, as they were and as they are.
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub before: Map<String, Value>,
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub after: Map<String, Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub ended_keys: Vec<&'a str>,
    /// As in [`CounterChange`].
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unconfirmed: bool,
}

/// The counter that an action changed.
#[derive(Debug, Default, Serialize)]
pub struct AuditTarget<'a> {
    pub limit: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<&'a str>,
    /// The counter's id, which is a keyed hash of its owner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counter: Option<String>,
}

impl<'a> AuditEntry<'a> {
    /// `digests` are those of the policy and of each file that it names.
    pub fn started(digests: &[u8]) -> Self {
        Self::Start { headgate: env!("CARGO_PKG_VERSION"), files: sha256(digests) }
    }

    pub fn reloaded(generation: u64, digests: &[u8]) -> Self {
        Self::Reload { generation, files: sha256(digests) }
    }

    /// Leaves out the line of the file that the error quotes, which could hold a secret.
    pub fn reload_failed(failure: &'a FileError) -> Self {
        Self::ReloadFailed { error: failure.0.lines().next().unwrap_or_default() }
    }
}
