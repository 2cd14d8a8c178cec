//! In some histories the accounts are in the store, and change as the admin API changes them.

use serde_json::json;

use super::config::{ACCOUNTS, Config, KEYS};
use crate::auth::{Change, KeyEntry, KeyHash, SecretOptions, fields_of};

/// The changes that take each account from `old` to `new`, with its name. With no `old`, a signup.
pub fn changes(old: Option<&Config>, new: &Config) -> Vec<(String, Change)> {
    let mut all = Vec::new();
    for index in 0..ACCOUNTS {
        let mut add = |change| all.push((format!("a{index}"), change));
        let fields = |config: &Config| {
            let account = &config.accounts[index];
            fields_of(
                &json!({ "plan": format!("p{}", account.plan), "billing_anchor": account.anchor }),
            )
        };
        match old {
            None => add(Change::Put { fields: fields(new), only_if_new: true }),
            Some(old) if fields(old) != fields(new) => add(Change::Patch(fields(new))),
            Some(_) => {}
        }
        for key in 0..KEYS {
            let (old_id, id) = (old.map(|old| old.key_id(index, key)), new.key_id(index, key));
            if old_id.as_ref() == Some(&id) {
                continue;
            }
            let entry = KeyEntry {
                sha256: Some(hex::encode(KeyHash::of(&id).0)),
                plan: new.accounts[index].key_plans[key].map(|plan| format!("p{plan}")),
                counts_as: Some(format!("k{key}")),
                id,
                ..KeyEntry::default()
            };
            add(Change::AddKey { key: entry.into(), secret: SecretOptions::default() });
            old_id.into_iter().for_each(|id| add(Change::RevokeKey { id }));
        }
    }
    all
}
