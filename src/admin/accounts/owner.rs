//! The account and key that a request about counters names.

use std::sync::Arc;

use super::read::catch_up;
use crate::admin::error::ApiError;
use crate::admin::input::Input;
use crate::auth::{Account, AccountKeys, Key};
use crate::control::Node;
use crate::gate::{Rules, Subject};
use crate::source::nearest;

/// Holds what a [`Subject`] borrows.
#[derive(Default)]
pub struct AccountOwner {
    account: Option<AccountKeys>,
    key: Option<Arc<Key>>,
    /// The key itself, where callers have no accounts.
    unnamed_key: Option<String>,
    is_listed: bool,
}

impl AccountOwner {
    /// Takes the fields `account` and `key`. The key may be a secret that was given by mistake, so no
    /// message repeats it.
    pub async fn take(node: &Node, rules: &Rules, input: &mut Input) -> Result<Self, ApiError> {
        let (name, id) = (input.take("account"), input.take("key"));
        if rules.keys.is_none() {
            return Ok(Self { unnamed_key: id.or(name), ..Self::default() });
        }
        let Some(name) = name else {
            let alone = "`key` is a key's id, so give its `account` too";
            return id.map_or(Ok(Self::default()), |_| Err(ApiError::bad_request(alone)));
        };
        catch_up(node, rules).await?;
        let (listed, has_tokens) =
            (node.gate.account(rules, &name), rules.policy.auth.jwt.is_some());
        let is_listed = listed.is_some();
        let account = match listed {
            Some(account) => account,
            // Any name may be one that tokens give, with any plan.
            None if has_tokens => {
                let plan = input
                    .take("plan")
                    .map(|plan| rules.policy.plan_index(&plan))
                    .transpose()
                    .map_err(ApiError::bad_request)?;
                let account = Account::unlisted(name.as_str().into(), plan).into();
                AccountKeys { account, keys: Box::default() }
            }
            None if rules.policy.auth.stores_accounts() => {
                return Err(ApiError::not_found(format!("there is no account named `{name}`")));
            }
            None => {
                return Err(ApiError::not_found(format!(
                    "the keys file has no account named `{name}`"
                )));
            }
        };
        let with_id = |id: String| match account.keys.iter().find(|key| *key.id == id) {
            Some(key) => Ok(key.clone()),
            None if has_tokens => Ok(Key::unlisted(id.into(), account.account.clone()).into()),
            None => {
                let advice = nearest(&id, account.keys.iter().map(|key| &*key.id));
                Err(ApiError::not_found(format!("`{name}` has no key with that id; {advice}")))
            }
        };
        let key = id.map(with_id).transpose()?;
        Ok(Self { account: Some(account), key, unnamed_key: None, is_listed })
    }

    pub fn subject(&self) -> Subject<'_> {
        let subject = self.account.as_ref().map(Subject::of).unwrap_or_default();
        Subject { key: self.key.as_deref(), unnamed_key: self.unnamed_key.clone(), ..subject }
    }

    /// Where the account comes from.
    pub fn source(&self, rules: &Rules) -> Option<&'static str> {
        let name = &self.account.as_ref()?.account.name;
        Some(match rules.keys.as_ref()?.account_named(name) {
            Some(_) => "file",
            None if self.is_listed => "store",
            None => "token",
        })
    }
}
