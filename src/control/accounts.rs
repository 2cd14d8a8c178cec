//! Checks a policy against the accounts in the store, before it comes into force.

use crate::auth::AccountWriter;
use crate::gate::{Gate, Rules};
use crate::source::FileError;

/// Reads the stored accounts if need be, and fails if one does not fit `rules`. Keep the result until
/// the rules are in force, so that no account can take up a plan that they remove. It blocks.
pub fn check_stored<'g>(
    gate: &'g Gate,
    rules: &Rules,
) -> Result<Option<AccountWriter<'g>>, FileError> {
    let (Some(stored), Some(auth)) = (gate.stored_accounts(rules), rules.auth()) else {
        return Ok(None);
    };
    let cannot_check =
        |cause| FileError(format!("cannot check the accounts in the store: {cause}"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(cannot_check)?.block_on(async {
        let mut writer = stored.writer().await;
        writer.check_policy(auth).await.map(|()| Some(writer))
    })
}
