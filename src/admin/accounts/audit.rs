//! The audit log's entries for changes to accounts. They hold no secret, hash or address.

use serde_json::{Map, Value};

use crate::auth::{AccountEntry, Change, ChangeError, Changed, Imported, WriteFailure};
use crate::control::Node;
use crate::events::{AccountAudit, AdminAction};

/// Calls `write_entry` for a write that was made, and with `true` for one that may have been.
pub fn record<T>(
    result: Result<T, WriteFailure<T>>,
    write_entry: impl FnOnce(&T, bool),
) -> Result<T, ChangeError> {
    match &result {
        Ok(made) => write_entry(made, false),
        Err(WriteFailure { in_doubt: Some(sent), .. }) => write_entry(sent, true),
        Err(_) => {}
    }
    result.map_err(|failure| failure.error)
}

pub fn change(node: &Node, account: &str, change: &Change, changed: &Changed, unconfirmed: bool) {
    let (old, new) = (fields(&changed.before), fields(&changed.after));
    let key_id = match change {
        Change::RevokeKey { id } => Some(id),
        _ => changed.new_key.as_ref().map(|key| &key.id),
    };
    let entry = AccountAudit {
        account,
        key_id: key_id.map(String::as_str),
        before: differing(&old, &new),
        after: differing(&new, &old),
        ended_keys: changed.ended_keys(node.store().now()).map(|key| key.id.as_str()).collect(),
        unconfirmed,
    };
    node.events.audit(match change {
        Change::Put { .. } if changed.before.is_none() => AdminAction::CreateAccount(entry),
        Change::Put { .. } | Change::Patch(_) => AdminAction::ChangeAccount(entry),
        Change::Delete => AdminAction::DeleteAccount(entry),
        Change::AddKey { .. } => AdminAction::CreateKey(entry),
        Change::RotateKey { .. } => AdminAction::RotateKey(entry),
        Change::RevokeKey { .. } => AdminAction::RevokeKey(entry),
    });
}

pub fn import(node: &Node, imported: &Imported, unconfirmed: bool) {
    if !imported.written.is_empty() {
        node.events.audit(AdminAction::ImportAccounts { accounts: &imported.written, unconfirmed });
    }
}

fn fields(account: &Option<AccountEntry>) -> Map<String, Value> {
    let Some(account) = account else { return Map::new() };
    let mut fields = account.fields();
    fields.insert("status".into(), account.status.name().into());
    fields
}

/// The fields of `own` that `other` lacks or has otherwise. Of `allow_ips`, only how many there are.
fn differing(own: &Map<String, Value>, other: &Map<String, Value>) -> Map<String, Value> {
    let changed = own.iter().filter(|(field, value)| other.get(*field) != Some(value));
    let shown = changed.map(|(field, value)| match field.as_str() {
        "allow_ips" => (field.clone(), value.as_array().map_or(1, Vec::len).into()),
        _ => (field.clone(), value.clone()),
    });
    shown.collect()
}
