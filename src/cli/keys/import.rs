//! `headgate keys import`.

use std::path::Path;

use serde_json::{Map, Value};

use super::select::quoted;
use super::target::Target;
use crate::auth::{Imported, Keys, KeysListing, fields_of};
use crate::cli::Failure;
use crate::cli::output::{counted, note};
use crate::source::Source;

/// One write takes so many accounts, and stops growing at this size.
const BATCH_ACCOUNTS: usize = 500;
const BATCH_BYTES: usize = 512 << 10;
const MAX_NAMED: usize = 20;

pub fn run(target: &Target, path: &Path) -> Result<(), Failure> {
    let source = Source::read(path)?;
    // With a policy, a mistake anywhere in the file is found before anything is written.
    target.policy.as_ref().map(|policy| Keys::parse(&source, policy)).transpose()?;
    let listing = KeysListing::parse(&source)?;
    let (mut store, _) = target.store()?;
    let (mut total, mut accounts) = (Imported::default(), listing.accounts.iter().peekable());
    while accounts.peek().is_some() {
        let (mut batch, mut size) = (Map::new(), 0);
        while batch.len() < BATCH_ACCOUNTS
            && size < BATCH_BYTES
            && let Some((name, account)) = accounts.next()
        {
            let fields = Value::from(fields_of(account));
            size += fields.to_string().len();
            batch.insert(name.clone(), fields);
        }
        let Imported { written, unchanged, skipped } =
            store.import(batch).map_err(|Failure(cause)| {
                let done = counted(total.written.len(), "account");
                Failure(format!("{cause}\nImported {done} before this. It is safe to run again."))
            })?;
        total.written.extend(written);
        total.unchanged.extend(unchanged);
        total.skipped.extend(skipped);
    }
    note(format_args!(
        "Imported {}. {} in the store already.",
        counted(total.written.len(), "account"),
        match total.unchanged.len() {
            1 => "1 was".into(),
            count => format!("{count} were"),
        }
    ));
    if let Some(keys) = &target.keys {
        note(format_args!(
            "The accounts in {} are served from there until `keys` is removed from the policy.",
            keys.display()
        ));
    }
    quoted(total.skipped.iter().take(MAX_NAMED)).map_or(Ok(()), |names| {
        Err(Failure(format!(
            "Left out {} that the store has with other fields or keys: {names}. To replace one, \
             delete it from the store first.",
            counted(total.skipped.len(), "account")
        )))
    })
}
