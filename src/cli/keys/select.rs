//! Picks a key by its id, and names keys in messages.

use crate::auth::{AccountEntry, KeyEntry};
use crate::cli::Failure;
use crate::source::nearest;

/// The key with this id, or, with no id, the only one in `likely`. The id may be a secret that was given by
/// mistake, so no message repeats it.
pub fn choose<'a>(
    account: &str,
    entry: &'a AccountEntry,
    id: Option<&str>,
    likely: Vec<&'a KeyEntry>,
) -> Result<&'a KeyEntry, Failure> {
    let ids = || entry.keys.iter().map(|key| &key.id);
    match (id, &likely[..], &entry.keys[..]) {
        (Some(id), ..) => entry.keys.iter().find(|key| key.id == id).ok_or_else(|| {
            let advice = nearest(id, ids().map(String::as_str));
            Failure(format!("`{account}` has no key with that id; {advice}"))
        }),
        (None, &[only], _) | (None, _, [only]) => Ok(only),
        (None, ..) => Err(Failure(match quoted(ids()) {
            Some(ids) => format!("say which key of `{account}`, by its id: {ids}"),
            None => format!("`{account}` has no keys; `headgate keys create` issues one"),
        })),
    }
}

/// `None` if there are none.
pub fn quoted<'a>(ids: impl Iterator<Item = &'a String>) -> Option<String> {
    ids.map(|id| format!("`{id}`")).reduce(|all, next| format!("{all}, {next}"))
}
