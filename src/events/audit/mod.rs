//! The audit log: lines of JSON, each of which holds the hash of the one before.

mod chain;
mod link;
mod verify;

use ring::digest;
use serde::Serialize;

pub use chain::Chain;
pub use verify::verify;

use crate::source::FileError;

/// What an entry says. The names of the variants and fields are part of the format.
#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum Entry<'a> {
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
    /// So many entries could not be written since the last that was.
    Dropped {
        entries: u64,
    },
    /// What lies between this entry and the last is the remains of a write that was cut short.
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
        target: Target<'a>,
        amount: String,
    },
    Reset {
        target: Target<'a>,
    },
    Unban {
        target: Target<'a>,
    },
}

/// The counter that an action changed.
#[derive(Debug, Default, Serialize)]
pub struct Target<'a> {
    pub limit: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key_id: Option<&'a str>,
    /// The counter's id, which stands for an address or a value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub counter: Option<String>,
}

impl<'a> Entry<'a> {
    /// `digests` are those of the policy and of each file that it names.
    pub fn started(digests: &[u8]) -> Self {
        Self::Start { headgate: env!("CARGO_PKG_VERSION"), files: sha256(digests) }
    }

    pub fn reloaded(generation: u64, digests: &[u8]) -> Self {
        Self::Reload { generation, files: sha256(digests) }
    }

    /// The line of the file that the error quotes is left out.
    pub fn reload_failed(failure: &'a FileError) -> Self {
        Self::ReloadFailed { error: failure.0.lines().next().unwrap_or_default() }
    }
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest::digest(&digest::SHA256, bytes))
}
