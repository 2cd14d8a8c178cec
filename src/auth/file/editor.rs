//! Edits a keys file's text, and keeps its comments and layout. Each edit is also made to a parsed
//! copy, and the text is accepted only if it parses to that copy.

use std::path::Path;

use serde_json::{Map, Value, json};

use super::keys::Keys;
use super::listing::KeysListing;
use crate::auth::entry::{AccountEntry, fields_of};
use crate::policy::Policy;
use crate::source::edit::{self, Step};
use crate::source::{FileError, Source};

const EMPTY_FILE: &str = "version: 1\naccounts: {}\n";

/// A keys file that is being edited in memory.
pub struct Editor {
    original: Source,
    text: String,
    pub listing: KeysListing,
}

impl Editor {
    /// `current` is `None` if there is no file yet.
    pub fn new(path: &Path, current: Option<Source>) -> Result<Self, FileError> {
        let mut original = current.unwrap_or(Source { path: path.into(), text: String::new() });
        let is_blank = |line: &str| line.is_empty() || line.starts_with('#') || line == "---";
        if original.text.lines().map(str::trim).all(is_blank) {
            original.text = original.text.trim_start().to_owned() + EMPTY_FILE;
        }
        Ok(Self { text: original.text.clone(), listing: KeysListing::parse(&original)?, original })
    }

    /// Writes the fields and keys that `new` adds or changes. A setting that it lacks is emptied.
    pub fn update(&mut self, name: &str, mut new: AccountEntry) -> Result<(), FileError> {
        let old = match self.listing.accounts.get(name) {
            Some(old) => old.clone(),
            None => self.add_account(name, &new)?,
        };
        for field in old.settings.keys() {
            new.settings.entry(field).or_insert(Value::Null);
        }
        let path = [Step::Field("accounts"), Step::Field(name)];
        let with_status = |account: &AccountEntry| {
            let mut fields = account.fields();
            fields.insert("status".into(), account.status.name().into());
            fields
        };
        self.set_changed(&path, &with_status(&old), with_status(&new))?;
        for (index, key) in new.keys.iter().enumerate() {
            let Some(old) = old.keys.get(index) else {
                self.accept(edit::push(&self.text, &path, "keys", &fields_of(key).into()))?;
                continue;
            };
            let path = [&path[..], &[Step::Field("keys"), Step::Item(index)]].concat();
            self.set_changed(&path, &fields_of(old), fields_of(key))?;
        }
        self.listing.accounts.insert(name.into(), new);
        Ok(())
    }

    /// The new text, checked in full if there is a policy to check it against.
    pub fn finish(self, policy: Option<&Policy>) -> Result<Source, FileError> {
        let edited = Source { path: self.original.path.clone(), text: self.text };
        if KeysListing::parse(&edited).ok() != Some(self.listing) {
            return Err(cannot_edit(&edited.path));
        }
        if let Some(policy) = policy {
            // A mistake that was there before is reported at its line in the file on disk.
            let earlier = |error| Keys::parse(&self.original, policy).err().unwrap_or(error);
            Keys::parse(&edited, policy).map_err(earlier)?;
        }
        Ok(edited)
    }

    /// Writes only the plan, and returns the account as written.
    fn add_account(&mut self, name: &str, new: &AccountEntry) -> Result<AccountEntry, FileError> {
        let written =
            new.plan.as_ref().map_or(json!({ "keys": [] }), |plan| json!({ "plan": plan }));
        let edited = edit::set(&self.text, &[Step::Field("accounts")], name, &written)
            .or_else(|| edit::set(&self.text, &[], "accounts", &json!({ name: written })));
        self.accept(edited)?;
        Ok(AccountEntry { plan: new.plan.clone(), ..AccountEntry::default() })
    }

    fn set_changed(
        &mut self,
        path: &[Step<'_>],
        old: &Map<String, Value>,
        new: Map<String, Value>,
    ) -> Result<(), FileError> {
        let mut changed = new.iter().filter(|(field, value)| old.get(*field) != Some(value));
        changed
            .try_for_each(|(field, value)| self.accept(edit::set(&self.text, path, field, value)))
    }

    fn accept(&mut self, edited: Option<String>) -> Result<(), FileError> {
        self.text = edited.ok_or_else(|| cannot_edit(&self.original.path))?;
        Ok(())
    }
}

fn cannot_edit(path: &Path) -> FileError {
    FileError(format!(
        "{} is unchanged, since this edit would alter more than it should; where a YAML anchor \
         shares this account or its keys, write them out in full and try again",
        path.display()
    ))
}
