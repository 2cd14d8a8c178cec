//! The `auth` section: where a request carries its key, and which routes need one.

use std::path::{Path, PathBuf};

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::jwt::{Jwt, JwtSpec};
use crate::policy::limits::Selector;
use crate::policy::routing::{Purpose, Route, Router};
use crate::source::{At, List, Problem, filled, text_value};

/// Who callers are.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct AuthSpec {
    /// Where a request carries its key. Default: bearer and header.X-API-Key.
    #[serde(default)]
    from: List<KeySource>,
    /// The keys file. Without one, `accounts: store` or `jwt`, a key is whatever the caller sent.
    #[serde(default, deserialize_with = "filled")]
    keys: Option<PathBuf>,
    /// Where accounts are kept. With `store`, the admin API changes them. Default: file.
    #[serde(default)]
    accounts: AccountsHome,
    #[serde(default, deserialize_with = "filled")]
    jwt: Option<JwtSpec>,
    /// Routes that need no key.
    #[serde(default)]
    public: List<Route>,
    /// Routes that need no key, but refuse a wrong one.
    #[serde(default)]
    optional: List<Route>,
    /// If given, only these routes need a key.
    #[serde(default, deserialize_with = "filled")]
    required: Option<At<List<Route>>>,
    /// Each scope, and the routes that need it.
    #[serde(default)]
    #[schemars(with = "std::collections::BTreeMap<String, List<Route>>")]
    scopes: IndexMap<String, List<Route>>,
    /// What the start of a key says about it.
    #[serde(default)]
    #[schemars(with = "std::collections::BTreeMap<String, KeyKind>")]
    prefixes: IndexMap<String, KeyKind>,
    /// The modes that are served. Default: both.
    #[serde(default, deserialize_with = "filled")]
    modes: Option<List<KeyMode>>,
    /// The only routes that a publishable key may call.
    #[serde(default)]
    publishable: List<Route>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum AccountsHome {
    /// Only in the keys file.
    #[default]
    File,
    /// In the store, and read-only in any keys file.
    Store,
}

/// One place in a request where a key may be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySource {
    /// `Authorization: SCHEME key`.
    Authorization(String),
    /// One half of `Authorization: Basic`, decoded.
    BasicUser,
    BasicPassword,
    Selected(Selector),
}

impl KeySource {
    /// The scheme of the `Authorization` header that it reads, if it reads that header.
    pub fn scheme(&self) -> Option<&str> {
        match self {
            Self::Authorization(scheme) => Some(scheme),
            Self::BasicUser | Self::BasicPassword => Some("Basic"),
            Self::Selected(_) => None,
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let is_scheme =
            |scheme: &str| !scheme.is_empty() && scheme.bytes().all(|byte| byte.is_ascii_graphic());
        match (text.split_once('.'), Selector::parse(text)) {
            _ if text.eq_ignore_ascii_case("bearer") => Ok(Self::Authorization("Bearer".into())),
            _ if text.eq_ignore_ascii_case("basic.user") => Ok(Self::BasicUser),
            _ if text.eq_ignore_ascii_case("basic.password") => Ok(Self::BasicPassword),
            (Some((kind, scheme)), _)
                if kind.eq_ignore_ascii_case("authorization") && is_scheme(scheme) =>
            {
                Ok(Self::Authorization(scheme.into()))
            }
            (
                _,
                Ok(
                    selector @ (Selector::Header(_)
                    | Selector::Query(_)
                    | Selector::Param(_)
                    | Selector::Cookie(_)),
                ),
            ) => Ok(Self::Selected(selector)),
            _ => Err(format!(
                "a key cannot come from `{text}`; write bearer, authorization.SCHEME, basic.user, \
                 basic.password, header.NAME, query.NAME, param.NAME or cookie.NAME"
            )),
        }
    }
}

text_value!(
    KeySource,
    KeySource::parse,
    "bearer, authorization.SCHEME, basic.user, basic.password, header.NAME, query.NAME, param.NAME or cookie.NAME"
);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyKind {
    pub mode: Option<KeyMode>,
    #[serde(default, rename = "type")]
    pub key_type: KeyType,
}

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum KeyMode {
    Live,
    Test,
}

impl KeyMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Test => "test",
        }
    }
}

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "snake_case")]
pub enum KeyType {
    #[default]
    Secret,
    Publishable,
}

/// The `auth` section, compiled. Its routes are in the [`Router`].
#[derive(Debug)]
pub struct Auth {
    pub from: Vec<KeySource>,
    pub keys: Option<PathBuf>,
    accounts: AccountsHome,
    pub jwt: Option<Jwt>,
    /// Routes need a key only if listed under `required`.
    pub is_public_by_default: bool,
    pub scopes: Vec<String>,
    /// In the order of the file.
    pub prefixes: Vec<(String, KeyKind)>,
    modes: Option<List<KeyMode>>,
}

impl AuthSpec {
    pub fn compile(self, folder: &Path, router: &mut Router) -> Result<Auth, Problem> {
        if let Some(required) = self.required.as_ref().filter(|required| required.is_empty()) {
            return Err(required.problem(
                "`required` is empty; list some routes, or remove it so that all need a key",
            ));
        }
        let is_public_by_default = self.required.is_some();
        let mut list = |routes: List<Route>, purpose| {
            routes.0.into_iter().for_each(|route| router.add(route, purpose))
        };
        list(self.optional, Purpose::Optional);
        list(self.public, Purpose::Public);
        list(self.publishable, Purpose::Publishable);
        list(
            self.required.map(|required| required.value).unwrap_or_default(),
            Purpose::KeyRequired,
        );
        let mut scopes = Vec::new();
        for (scope, routes) in self.scopes {
            list(routes, Purpose::Scope(scopes.len()));
            scopes.push(scope);
        }
        let mut from = self.from.0;
        if from.is_empty() {
            from.extend(["bearer", "header.X-API-Key"].into_iter().flat_map(KeySource::parse));
        }
        Ok(Auth {
            from,
            keys: self.keys.map(|keys| folder.join(keys)),
            accounts: self.accounts,
            jwt: self.jwt.map(|jwt| jwt.compile(folder)).transpose()?,
            is_public_by_default,
            scopes,
            prefixes: self.prefixes.into_iter().collect(),
            modes: self.modes,
        })
    }
}

impl Auth {
    #[inline]
    pub fn stores_accounts(&self) -> bool {
        self.accounts == AccountsHome::Store
    }

    /// Whether callers are checked here and belong to accounts: in a file, the store or tokens.
    pub fn has_accounts(&self) -> bool {
        self.keys.is_some() || self.stores_accounts() || self.jwt.is_some()
    }

    /// By the longest prefix that fits. A key with none is a secret key with no mode.
    pub fn kind_of(&self, key: &str) -> KeyKind {
        let fitting = self.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix.as_str()));
        fitting.max_by_key(|(prefix, _)| prefix.len()).map(|(_, kind)| *kind).unwrap_or_default()
    }

    /// Whether `from` has `authorization.Basic`, whose key may be sent as it is or as the user name.
    #[inline]
    pub fn reads_whole_basic(&self) -> bool {
        let is_basic = |scheme: &String| scheme.eq_ignore_ascii_case("basic");
        self.from
            .iter()
            .any(|source| matches!(source, KeySource::Authorization(scheme) if is_basic(scheme)))
    }

    pub fn serves(&self, mode: KeyMode) -> bool {
        self.modes.as_ref().is_none_or(|modes| modes.contains(&mode))
    }

    pub fn reads_body(&self) -> bool {
        self.from.iter().any(|source| matches!(source, KeySource::Selected(Selector::Param(_))))
    }
}
