//! Edits a keys file's text. Each edit is also made to a parsed copy, and the text is accepted only
//! if it reads back as that copy.

use std::path::Path;

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::spec::Expiry;
use super::{KeyState, Keys, KeysSpec, Status};
use crate::policy::{Policy, check_name};
use crate::source::edit::{self, Step};
use crate::source::{At, FileError, List, Position, Source, nearest};
use crate::time::{Moment, Span};

const EMPTY_FILE: &str = "version: 1\naccounts: {}\n";

/// What the `keys` commands need of a keys file, which they can read without its policy.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Listing {
    #[serde(default)]
    pub accounts: IndexMap<String, AccountEntry>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct AccountEntry {
    pub plan: Option<String>,
    pub status: Status,
    pub keys: List<KeyEntry>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default)]
pub struct KeyEntry {
    pub id: String,
    pub prefix: Option<String>,
    pub sha256: Option<String>,
    pub argon2id: Option<String>,
    pub hint: Option<String>,
    pub scopes: Option<List<String>>,
    pub plan: Option<String>,
    pub expires: Option<Expiry>,
    pub revoked: bool,
    pub counts_as: Option<String>,
}

impl KeyEntry {
    pub fn expiry(&self) -> Option<Moment> {
        self.expires.map(|expiry| expiry.0)
    }

    pub fn state(&self, now: Moment) -> KeyState {
        KeyState::of(self.revoked, self.expiry(), now)
    }

    /// The id that this key shares with all that it has replaced and all that replace it.
    pub fn lineage(&self) -> &str {
        self.counts_as.as_deref().unwrap_or(&self.id)
    }

    fn to_yaml(&self) -> Value {
        let fields = [
            ("id", json!(self.id)),
            ("prefix", json!(self.prefix)),
            ("sha256", json!(self.sha256)),
            ("argon2id", json!(self.argon2id)),
            ("hint", json!(self.hint)),
            ("scopes", json!(self.scopes.as_deref())),
            ("plan", json!(self.plan)),
            ("expires", json!(self.expiry().map(|expiry| expiry.timestamp().to_string()))),
            ("counts_as", json!(self.counts_as)),
        ];
        fields.into_iter().filter(|(_, value)| !value.is_null()).collect()
    }
}

impl AccountEntry {
    /// `stem` if no key has that id or counts as it, or else `stem-2`, `stem-3` and so on.
    pub fn free_id(&self, stem: &str) -> String {
        let numbered = (2..).map(|number| format!("{stem}-{number}"));
        let mut ids = std::iter::once(stem.to_owned()).chain(numbered);
        ids.find(|id| !self.uses(id)).unwrap_or_default()
    }

    fn uses(&self, id: &str) -> bool {
        self.keys.iter().any(|key| key.id == id || key.lineage() == id)
    }

    /// The key that a rotation of `id` replaces: its lineage's that works longest, and of those the last.
    pub fn latest_of<'a>(&'a self, key: &'a KeyEntry) -> &'a KeyEntry {
        let lineage = self.keys.iter().filter(|other| other.lineage() == key.lineage());
        lineage
            .max_by_key(|other| (!other.revoked, other.expiry().unwrap_or(Moment::NEVER)))
            .unwrap_or(key)
    }
}

impl Listing {
    pub fn parse(source: &Source) -> Result<Self, FileError> {
        source.parse(|_: KeysSpec| Ok(()))?;
        source.parse(Ok)
    }

    pub fn account(&self, name: &str) -> Result<&AccountEntry, FileError> {
        self.accounts.get(name).ok_or_else(|| {
            let advice = nearest(name, self.accounts.keys().map(String::as_str));
            FileError(format!("there is no account named `{name}`; {advice}"))
        })
    }
}

pub struct Editor {
    original: Source,
    text: String,
    pub listing: Listing,
}

impl Editor {
    /// `current` is `None` if there is no file yet.
    pub fn new(path: &Path, current: Option<Source>) -> Result<Self, FileError> {
        let mut original = current.unwrap_or(Source { path: path.into(), text: String::new() });
        let is_blank = |line: &str| line.is_empty() || line.starts_with('#') || line == "---";
        if original.text.lines().map(str::trim).all(is_blank) {
            original.text = original.text.trim_start().to_owned() + EMPTY_FILE;
        }
        Ok(Self { text: original.text.clone(), listing: Listing::parse(&original)?, original })
    }

    pub fn add_account(&mut self, name: &str, plan: Option<&str>) -> Result<(), FileError> {
        check(name)?;
        let account = plan.map_or(json!({ "keys": [] }), |plan| json!({ "plan": plan }));
        let edited = edit::set(&self.text, &[Step::Field("accounts")], name, &account)
            .or_else(|| edit::set(&self.text, &[], "accounts", &json!({ name: account })));
        let entry = AccountEntry { plan: plan.map(Into::into), ..AccountEntry::default() };
        self.listing.accounts.insert(name.into(), entry);
        self.accept(edited)
    }

    pub fn set_plan(&mut self, account: &str, plan: &str) -> Result<(), FileError> {
        self.account(account)?.plan = Some(plan.into());
        self.accept(edit::set(&self.text, &path_to(account), "plan", &plan.into()))
    }

    pub fn add_key(&mut self, account: &str, key: KeyEntry) -> Result<(), FileError> {
        check(&key.id)?;
        let edited = edit::push(&self.text, &path_to(account), "keys", &key.to_yaml());
        let entry = self.account(account)?;
        if entry.uses(&key.id) {
            let message = format!("`{account}` has a key `{}` already; choose another id", key.id);
            return Err(FileError(message));
        }
        entry.keys.0.push(key);
        self.accept(edited)
    }

    pub fn revoke(&mut self, account: &str, id: &str) -> Result<(), FileError> {
        self.change_key(account, id, "revoked", true.into(), |key| key.revoked = true)
    }

    /// Adds `new` in the place of `old`, which works for `grace` more at most. Any key that `old`
    /// had replaced ends now, and their ids are returned.
    pub fn rotate(
        &mut self,
        account: &str,
        old: &KeyEntry,
        new: KeyEntry,
        grace: Span,
        now: Moment,
    ) -> Result<Vec<String>, FileError> {
        let ends_now = |key: &&KeyEntry| {
            key.lineage() == old.lineage()
                && key.state(now) == KeyState::Active
                && (key.id != old.id || grace == Span::ZERO)
        };
        let keys = &self.listing.account(account)?.keys;
        let ended: Vec<String> = keys.iter().filter(ends_now).map(|key| key.id.clone()).collect();
        ended.iter().try_for_each(|id| self.revoke(account, id))?;
        let end = Moment::from_seconds((now + grace).seconds_up());
        if grace != Span::ZERO && old.state(end) == KeyState::Active {
            let written = end.timestamp().to_string().into();
            let expire = |key: &mut KeyEntry| key.expires = Some(Expiry(end));
            self.change_key(account, &old.id, "expires", written, expire)?;
        }
        self.add_key(account, KeyEntry { counts_as: Some(old.lineage().into()), ..new })?;
        Ok(ended)
    }

    /// The new text, checked in full if there is a policy to check it against.
    pub fn finish(self, policy: Option<&Policy>) -> Result<Source, FileError> {
        let edited = Source { path: self.original.path.clone(), text: self.text };
        if Listing::parse(&edited).ok() != Some(self.listing) {
            return Err(beyond_editing(&edited.path));
        }
        if let Some(policy) = policy {
            // A mistake that was there before is shown on the line where it stands on disk.
            let earlier = |error| Keys::parse(&self.original, policy).err().unwrap_or(error);
            Keys::parse(&edited, policy).map_err(earlier)?;
        }
        Ok(edited)
    }

    fn change_key(
        &mut self,
        account: &str,
        id: &str,
        field: &str,
        written: Value,
        change: impl FnOnce(&mut KeyEntry),
    ) -> Result<(), FileError> {
        let keys = &mut self.account(account)?.keys.0;
        let index = keys.iter().position(|key| key.id == id);
        let index = index.ok_or_else(|| FileError(format!("`{account}` has no such key")))?;
        change(&mut keys[index]);
        let path = [&path_to(account)[..], &[Step::Field("keys"), Step::Item(index)]].concat();
        self.accept(edit::set(&self.text, &path, field, &written))
    }

    fn account(&mut self, name: &str) -> Result<&mut AccountEntry, FileError> {
        self.listing.account(name)?;
        Ok(&mut self.listing.accounts[name])
    }

    fn accept(&mut self, edited: Option<String>) -> Result<(), FileError> {
        self.text = edited.ok_or_else(|| beyond_editing(&self.original.path))?;
        Ok(())
    }
}

fn path_to(account: &str) -> [Step<'_>; 2] {
    [Step::Field("accounts"), Step::Field(account)]
}

fn check(name: &str) -> Result<(), FileError> {
    check_name(&At { value: name.into(), position: Position::START })
        .map_err(|problem| FileError(problem.message))
}

fn beyond_editing(path: &Path) -> FileError {
    FileError(format!(
        "{} is unchanged, since this edit would alter more than it should; where a YAML anchor \
         shares this account or its keys, write them out in full and try again",
        path.display()
    ))
}
