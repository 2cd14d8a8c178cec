//! The changes that can be made to an account, wherever it is kept. There is no I/O here.

use serde_json::{Map, Value};

use super::entry::{AccountEntry, KeyEntry};
use super::error::ChangeError;
use super::issue::{KeyContext, SecretOptions, check_prefix};
use super::spec::{AccountSpec, Expiry};
use crate::policy::check_new_name;
use crate::source::{nearest, parse_json};
use crate::time::{Moment, Span};

/// One change to one account.
#[derive(Clone, Debug)]
pub enum Change {
    /// Sets every field but `keys`, and adds the account if it is new.
    Put {
        fields: Map<String, Value>,
        only_if_new: bool,
    },
    /// A JSON merge patch (RFC 7396) of every field but `keys`.
    Patch(Map<String, Value>),
    Delete,
    /// Makes a key, or registers one if `key` has a hash. An empty `id` gets the next free one.
    AddKey {
        key: Box<KeyEntry>,
        secret: SecretOptions,
    },
    /// Replaces the latest key in the series of `id`, which then works for `grace` at most.
    RotateKey {
        id: String,
        grace: Span,
        secret: SecretOptions,
    },
    RevokeKey {
        id: String,
    },
}

/// The result of a [`Change`].
#[derive(Debug)]
pub struct Changed {
    pub before: Option<AccountEntry>,
    pub after: Option<AccountEntry>,
    pub new_key: Option<NewKey>,
}

/// A key that a [`Change`] added.
pub struct NewKey {
    pub id: String,
    /// `None` for a key that was made elsewhere.
    pub secret: Option<String>,
}

impl std::fmt::Debug for NewKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.id)
    }
}

impl Change {
    /// The result has yet to be checked against the policy's plans and limits.
    pub fn apply(
        &self,
        name: &str,
        before: Option<AccountEntry>,
        context: KeyContext<'_>,
    ) -> Result<Changed, ChangeError> {
        let mut account = match (self, &before) {
            (Self::Put { only_if_new: true, .. }, Some(_)) => {
                return Err(ChangeError::AccountExists(name.into()));
            }
            (Self::Put { .. }, None) => check_new_name(name).map(|()| AccountEntry::default())?,
            (_, None) => return Err(ChangeError::NoSuchAccount(name.into())),
            (_, Some(account)) => account.clone(),
        };
        let no_such_key = || ChangeError::NoSuchKey(name.into());
        let mut new_key = None;
        match self {
            Self::Delete => return Ok(Changed { before, after: None, new_key }),
            Self::Put { fields, .. } => account = with_fields(account, fields.clone())?,
            Self::Patch(patch) => {
                // A misspelt field is an error even if the patch would only remove it.
                let mut removed = patch.iter().filter(|(_, value)| value.is_null());
                removed.try_for_each(|(field, _)| check_field_name(field))?;
                let mut fields = account.fields();
                merge(&mut fields, patch);
                account = with_fields(account, fields)?;
            }
            Self::AddKey { key, secret } => {
                new_key = Some(add_key(&mut account, name, key, secret, context)?);
            }
            Self::RotateKey { id, grace, secret } => {
                let old = account.latest_of(account.key(id).ok_or_else(no_such_key)?).clone();
                new_key = Some(rotate(&mut account, &old, *grace, secret, context)?);
            }
            Self::RevokeKey { id } => {
                let key = account.keys.iter_mut().find(|key| key.id == *id);
                key.ok_or_else(no_such_key)?.revoked = true;
            }
        }
        Ok(Changed { before, after: Some(account), new_key })
    }
}

impl Changed {
    /// The keys that worked before the change and do not after it.
    pub fn ended_keys(&self, now: Moment) -> impl Iterator<Item = &KeyEntry> {
        let still_works = move |old: &KeyEntry| {
            let new = self.after.as_ref().and_then(|account| account.key(&old.id));
            new.is_some_and(|key| key.works_at(now))
        };
        let before = self.before.iter().flat_map(|account| &account.keys);
        before.filter(move |key| key.works_at(now) && !still_works(key))
    }
}

fn with_fields(
    account: AccountEntry,
    mut fields: Map<String, Value>,
) -> Result<AccountEntry, ChangeError> {
    if fields.contains_key("keys") {
        let message = "`keys` cannot be set with the account; add each at /accounts/NAME/keys";
        return Err(ChangeError::invalid(message));
    }
    parse_json(&fields, |_: AccountSpec| Ok(()))?;
    let AccountEntry { plan, status, settings, .. } = parse_json(&fields, Ok)?;
    fields.retain(|name, value| settings.contains_key(name) && !value.is_null());
    Ok(AccountEntry { plan, status, settings: fields, keys: account.keys })
}

fn check_field_name(name: &str) -> Result<(), ChangeError> {
    let schema = schemars::schema_for!(AccountSpec);
    let fields = schema.get("properties").and_then(Value::as_object);
    let known = || fields.into_iter().flat_map(|fields| fields.keys().map(String::as_str));
    if known().any(|field| field == name) {
        return Ok(());
    }
    Err(ChangeError::invalid(format!("unknown field `{name}`; {}", nearest(name, known()))))
}

fn merge(target: &mut Map<String, Value>, patch: &Map<String, Value>) {
    for (name, value) in patch {
        let merged = match (value, target.get(name)) {
            (Value::Object(patch), old) => {
                let mut inner = old.and_then(Value::as_object).cloned().unwrap_or_default();
                merge(&mut inner, patch);
                if inner.is_empty() { Value::Null } else { inner.into() }
            }
            _ => value.clone(),
        };
        match merged {
            Value::Null => target.shift_remove(name),
            value => target.insert(name.clone(), value),
        };
    }
}

fn add_key(
    account: &mut AccountEntry,
    name: &str,
    key: &KeyEntry,
    options: &SecretOptions,
    context: KeyContext<'_>,
) -> Result<NewKey, ChangeError> {
    let id = if key.id.is_empty() { account.free_id("key") } else { key.id.clone() };
    check_new_name(&id)?;
    if account.uses_id(&id) {
        return Err(ChangeError::IdInUse { account: name.into(), id });
    }
    if let Some(known) = context.auth.map(|auth| &auth.scopes)
        && let Some(scope) = key.scopes.iter().flatten().find(|scope| !known.contains(scope))
    {
        let advice = nearest(scope, known.iter().map(String::as_str));
        let message = format!("the policy has no scope named `{scope}`; {advice}");
        return Err(ChangeError::invalid(message));
    }
    let key = KeyEntry { id: id.clone(), ..key.clone() };
    if key.sha256.is_none() && key.argon2id.is_none() {
        let (secret, KeyEntry { prefix, sha256, argon2id, hint, expires, .. }) =
            options.issue(None, context)?;
        account.keys.push(KeyEntry { prefix, sha256, argon2id, hint, expires, ..key });
        return Ok(NewKey { id, secret: Some(secret) });
    }
    if options.chooses_kind() || options.argon2id {
        return Err(ChangeError::invalid(
            "a key that was made elsewhere has its mode, type and hash already; to record how it \
             starts, give `prefix`",
        ));
    }
    let prefix = options.prefix.as_deref().map(check_prefix).transpose()?;
    account.keys.push(KeyEntry { prefix, expires: options.expiry(None, context.now)?, ..key });
    Ok(NewKey { id, secret: None })
}

/// Rotating again ends the previous grace period.
fn rotate(
    account: &mut AccountEntry,
    old: &KeyEntry,
    grace: Span,
    options: &SecretOptions,
    context: KeyContext<'_>,
) -> Result<NewKey, ChangeError> {
    let (secret, issued) = options.issue(Some(old), context)?;
    let end = Moment::from_seconds((context.now + grace).seconds_up());
    let series = account.keys.iter_mut().filter(|key| key.series() == old.series());
    for key in series.filter(|key| key.works_at(context.now)) {
        if key.id != old.id || grace == Span::ZERO {
            key.revoked = true;
        } else if key.works_at(end) {
            key.expires = Some(Expiry(end));
        }
    }
    let id = account.free_id(old.series());
    account.keys.push(KeyEntry {
        id: id.clone(),
        scopes: old.scopes.clone(),
        plan: old.plan.clone(),
        counts_as: Some(old.series().into()),
        ..issued
    });
    Ok(NewKey { id, secret: Some(secret) })
}
