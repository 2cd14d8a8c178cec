//! The state that a running proxy's threads share, and the reloading of its files.
//!
//! [`Files`] says where the policy is, and reads it and every file that it names into a [`Loaded`].
//! [`Node`] holds the [`ActiveConfig`] made from that, and replaces it on a reload, which [`watch`]
//! starts when a file changes. Each policy text that was in force is a [`PolicyVersion`] in the history.

mod accounts;
mod files;
mod history;
mod history_cipher;
mod host_warnings;
mod node;
mod origin_readiness;
mod period_warnings;
mod rollback;
mod watcher;
#[cfg(target_os = "linux")]
mod writers;

pub use files::{Files, Loaded};
pub use history::PolicyVersion;
pub use node::{ActiveConfig, Node, Reloaded};
pub use rollback::RollbackError;
pub use watcher::watch;
