//! Going back to an earlier policy. The file on disk is always the truth, so a rollback rewrites it:
//! were the old text only held in memory, a restart would bring the bad policy back.

use std::path::PathBuf;

use super::accounts::check_stored;
use super::node::Node;
use crate::events::AdminAction;
use crate::source::{FileError, Rewrite, Source};

/// Why a rollback did not put the old policy in force.
#[derive(Debug, thiserror::Error)]
pub enum RollbackError {
    #[error("that version does not load with today's keys and files, so nothing has changed: {0}")]
    Invalid(FileError),
    #[error(
        "{0}. A rollback rewrites the policy file, so nothing has changed. Where the file is \
         managed elsewhere, as a ConfigMap is, undo the version's diff there"
    )]
    Unwritable(FileError),
    #[error("the policy file was rolled back, but the reload failed: {0}")]
    NotInForce(FileError),
}

impl Node {
    /// Blocks until a version's `text` is in force. If the file held an edit that never came into
    /// force, and so is not in the history, that edit is copied and this returns the path.
    pub fn roll_back(&self, to_version: u64, text: &str) -> Result<Option<PathBuf>, RollbackError> {
        let path = &self.files.policy;
        let loaded = self.files.attempt(vec![Source::new(path, text)]).loaded;
        loaded
            .and_then(|loaded| {
                check_stored(&self.gate, &loaded.rules)?;
                self.events.try_logs(&loaded.rules.policy)
            })
            .map_err(RollbackError::Invalid)?;
        let rewrite = || {
            let file = Rewrite::begin(path)?;
            let copy = match file.current() {
                Some(current) if current.text == text => return Ok(None),
                Some(current) if current.text != self.config().loaded.source.text => {
                    Some(file.keep_copy(".rejected")?)
                }
                _ => None,
            };
            file.replace(text).map(|()| copy)
        };
        let copy = rewrite().map_err(RollbackError::Unwritable)?;
        let reloaded = self.reload();
        self.events.audit(AdminAction::Rollback { to_version, in_force: reloaded.is_ok() });
        reloaded.map(|_| copy).map_err(RollbackError::NotInForce)
    }
}
