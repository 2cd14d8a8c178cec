//! The three ways to reach an account: in the keys file, through a proxy's API, or in a store that
//! no proxy is serving.

use std::sync::Arc;

use http::{Method, StatusCode};
use indexmap::IndexMap;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::runtime::Runtime;

use crate::auth::{
    AccountEntry, AuthRules, Change, ChangeError, Changed, Editor, Imported, KeyContext, Keys,
    NewKey, SecretOptions, StoredAccounts, fields_of,
};
use crate::cli::Failure;
use crate::cli::client::{AdminClient, ClientError};
use crate::policy::Policy;
use crate::source::nearest;
use crate::store::Store;

const PAGE_SIZE: usize = 1000;

/// Reads and changes accounts, wherever they are.
pub trait Accounts {
    fn find(&self, name: &str) -> Result<Option<AccountEntry>, Failure>;

    fn change(&mut self, name: &str, change: &Change) -> Result<Changed, Failure>;

    fn get(&self, name: &str) -> Result<AccountEntry, Failure> {
        self.find(name)?.ok_or_else(|| ChangeError::NoSuchAccount(name.into()).into())
    }
}

/// The accounts in the store.
pub trait StoreAccounts: Accounts {
    fn all(&self) -> Result<IndexMap<String, AccountEntry>, Failure>;

    fn import(&mut self, accounts: Map<String, Value>) -> Result<Imported, Failure>;
}

/// The message, with the command's flags in place of the API's fields.
fn in_flags(error: ChangeError) -> Failure {
    Failure(match error {
        ChangeError::RotatesExpiredKey(end) => format!(
            "this key expired at {}; pass --expires with a time, a duration or `never`",
            end.timestamp()
        ),
        ChangeError::PrefixNotRecorded => {
            "this key's prefix is not recorded; pass --mode, --type or --prefix".into()
        }
        ChangeError::PrefixNotDeclared => "no policy declares a prefix for that mode and type; \
                                           add one to `auth.prefixes`, or pass --prefix"
            .into(),
        other => other.to_string(),
    })
}

pub struct InFile<'t> {
    pub editor: Editor,
    pub context: KeyContext<'t>,
}

impl Accounts for InFile<'_> {
    fn find(&self, name: &str) -> Result<Option<AccountEntry>, Failure> {
        Ok(self.editor.listing.accounts.get(name).cloned())
    }

    fn get(&self, name: &str) -> Result<AccountEntry, Failure> {
        self.find(name)?.ok_or_else(|| {
            let advice = nearest(name, self.editor.listing.accounts.keys().map(String::as_str));
            Failure(format!("there is no account named `{name}`; {advice}"))
        })
    }

    fn change(&mut self, name: &str, change: &Change) -> Result<Changed, Failure> {
        let changed = change.apply(name, self.find(name)?, self.context).map_err(in_flags)?;
        self.editor.update(name, changed.after.clone().unwrap_or_default())?;
        Ok(changed)
    }
}

pub struct ThroughApi(pub AdminClient);

/// An account as the API shows it.
#[derive(Deserialize)]
struct AccountView {
    name: String,
    source: String,
    #[serde(flatten)]
    entry: AccountEntry,
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl Accounts for ThroughApi {
    fn find(&self, name: &str) -> Result<Option<AccountEntry>, Failure> {
        match self.0.get::<AccountView>(&format!("/api/v1/accounts/{}", encoded(name))) {
            Err(ClientError::Refused(_, StatusCode::NOT_FOUND, _)) => Ok(None),
            found => Ok(Some(found?.entry)),
        }
    }

    fn change(&mut self, name: &str, change: &Change) -> Result<Changed, Failure> {
        let before = self.find(name)?;
        let (method, path, mut body) = match change {
            Change::Put { fields, .. } => (Method::PUT, String::new(), fields.clone()),
            Change::Patch(fields) => (Method::PATCH, String::new(), fields.clone()),
            Change::Delete => (Method::DELETE, String::new(), Map::new()),
            Change::AddKey { key, secret } => {
                (Method::POST, "/keys".into(), with_options(fields_of(key), secret))
            }
            Change::RotateKey { id, grace, secret } => {
                let fields = Map::from_iter([("grace".into(), grace.to_string().into())]);
                (
                    Method::POST,
                    format!("/keys/{}/rotate", encoded(id)),
                    with_options(fields, secret),
                )
            }
            Change::RevokeKey { id } => {
                (Method::DELETE, format!("/keys/{}", encoded(id)), Map::new())
            }
        };
        body.retain(|field, value| field != "id" || value != "");
        let only_if_new = matches!(change, Change::Put { only_if_new: true, .. });
        let target = format!("/api/v1/accounts/{}{path}", encoded(name));
        let answer: Value = match only_if_new {
            true => self.0.create(&target, &body.into())?,
            false => self.0.call(method, &target, Some(&body.into()))?,
        };
        let text = |field: &str| answer[field].as_str().map(str::to_owned);
        let new_key = text("id").map(|id| NewKey { id, secret: text("key") });
        // The secret is shown only once, so it must not be lost to a failure here.
        let after = self.find(name).unwrap_or_else(|_| before.clone());
        Ok(Changed { before, after, new_key })
    }
}

fn with_options(mut fields: Map<String, Value>, options: &SecretOptions) -> Map<String, Value> {
    let is_given =
        |(_, value): &(String, Value)| !matches!(value, Value::Null | Value::Bool(false));
    fields.extend(fields_of(options).into_iter().filter(is_given));
    fields
}

impl StoreAccounts for ThroughApi {
    fn all(&self) -> Result<IndexMap<String, AccountEntry>, Failure> {
        let (mut all, mut after) = (IndexMap::new(), String::new());
        loop {
            let target = format!("/api/v1/accounts?keys=true&limit={PAGE_SIZE}{after}");
            let page: Vec<AccountView> = self.0.get(&target)?;
            let last = page.last().filter(|_| page.len() == PAGE_SIZE);
            let next = last.map(|last| format!("&after={}", encoded(&last.name)));
            let stored = page.into_iter().filter(|view| view.source == "store");
            all.extend(stored.map(|view| (view.name, view.entry)));
            let Some(next) = next else { return Ok(all) };
            after = next;
        }
    }

    fn import(&mut self, accounts: Map<String, Value>) -> Result<Imported, Failure> {
        let body = json!({ "accounts": accounts });
        Ok(self.0.call(Method::POST, "/api/v1/import", Some(&body))?)
    }
}

/// The store, opened by this process.
pub struct InStore<'t> {
    store: Arc<Store>,
    accounts: StoredAccounts,
    policy: &'t Policy,
    file: Keys,
    runtime: Runtime,
}

impl<'t> InStore<'t> {
    pub fn new(store: Arc<Store>, policy: &'t Policy, file: Keys) -> Result<Self, Failure> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let this =
            Self { accounts: StoredAccounts::new(store.clone()), store, policy, file, runtime };
        this.runtime.block_on(this.accounts.sync())?;
        Ok(this)
    }

    fn rules(&self) -> AuthRules<'_> {
        AuthRules { policy: self.policy, file: &self.file, issuer: None }
    }
}

impl Accounts for InStore<'_> {
    fn find(&self, name: &str) -> Result<Option<AccountEntry>, Failure> {
        Ok(self.accounts.entry(name))
    }

    fn change(&mut self, name: &str, change: &Change) -> Result<Changed, Failure> {
        let write = async { self.accounts.writer().await.change(name, change, self.rules()).await };
        self.runtime.block_on(write).map_err(|failure| in_flags(failure.error))
    }
}

impl StoreAccounts for InStore<'_> {
    fn all(&self) -> Result<IndexMap<String, AccountEntry>, Failure> {
        let mut all = IndexMap::new();
        self.accounts.for_each(|name, record| {
            all.insert(name.to_owned(), serde_json::from_str(record).unwrap_or_default());
        });
        Ok(all)
    }

    fn import(&mut self, accounts: Map<String, Value>) -> Result<Imported, Failure> {
        let write = async { self.accounts.writer().await.import(&accounts, self.rules()).await };
        self.runtime.block_on(write).map_err(|failure| failure.error.into())
    }
}

impl Drop for InStore<'_> {
    fn drop(&mut self) {
        _ = self.store.close();
    }
}

/// Whether `change` could be made to a new account.
pub fn check(change: &Change, name: &str, context: KeyContext<'_>) -> Result<(), Failure> {
    change.apply(name, Some(AccountEntry::default()), context).map(drop).map_err(in_flags)
}
