//! A stored account, compiled against one policy.

use std::sync::{Arc, Weak};

use crate::auth::account::{AccountKeys, Key};
use crate::auth::rules::AuthRules;
use crate::auth::spec::AccountSpec;
use crate::policy::Policy;
use crate::source::{At, Position, Problem, parse_json};

/// A stored account names a plan or a limit that this node's policy lacks, as can happen while a
/// new policy rolls out. It is not the caller's fault.
#[derive(Clone, Copy, Debug)]
pub struct Incompatible;

pub struct CompiledAccount {
    rules_id: u64,
    /// See `Account::is_outdated`.
    _version: Arc<()>,
    /// `None` if the keys file has an account of the same name, which hides this one.
    pub account: Result<Option<AccountKeys>, Incompatible>,
}

impl CompiledAccount {
    pub fn new(name: &str, record: &str, rules: AuthRules<'_>) -> Self {
        let version = Arc::new(());
        let account = match rules.file.account_named(name) {
            Some(_) => Ok(None),
            None => compile(name, record, rules.policy, Some(Arc::downgrade(&version))).map(Some).map_err(|problem| {
                tracing::error!(
                    "the stored account `{name}` does not fit this node's policy, so its requests \
                     get 503: {problem}"
                );
                Incompatible
            }),
        };
        Self { rules_id: rules.id(), _version: version, account }
    }

    #[inline]
    pub fn is_for(&self, rules: AuthRules<'_>) -> bool {
        self.rules_id == rules.id()
    }

    #[inline]
    pub fn key(&self, is_it: impl Fn(&Key) -> bool) -> Result<Option<Arc<Key>>, Incompatible> {
        let account = self.account.as_ref().map_err(|error| *error)?;
        Ok(account.iter().flat_map(|account| &account.keys).find(|key| is_it(key)).cloned())
    }
}

/// Applies the rules of a keys file's accounts.
pub fn compile(
    name: &str,
    record: &str,
    policy: &Policy,
    version: Option<Weak<()>>,
) -> Result<AccountKeys, Problem> {
    let fields = serde_json::from_str(record)
        .map_err(|_| Problem::new(Position::START, "its record is not a JSON object"))?;
    let name = At { value: name.to_owned(), position: Position::START };
    let (account, keys) =
        parse_json(&fields, |spec: AccountSpec| spec.compile(&name, policy, version))?;
    Ok(AccountKeys { account, keys: keys.into_iter().map(|key| key.value.into()).collect() })
}
