//! The `auth.jwt` section: whose tokens are accepted, and which claims name the caller.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::url::{ServiceUrl, UrlError};
use crate::source::{At, List, Problem, filled, text_value};

/// Accepts JSON Web Tokens from one issuer.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct JwtSpec {
    jwks: KeySetLocation,
    /// A token's `iss` must be exactly this.
    issuer: At<String>,
    /// A token's `aud` must have one of these.
    audience: At<List<String>>,
    /// The claim that names the account. Default: sub.
    #[serde(default, deserialize_with = "filled")]
    account: Option<At<String>>,
    /// The claim that names the plan. Default: none.
    #[serde(default, deserialize_with = "filled")]
    plan: Option<At<String>>,
    /// The claim that lists the scopes. Default: none, and a token has every scope.
    #[serde(default, deserialize_with = "filled")]
    scopes: Option<At<String>>,
    /// A PEM file with the certificates that the key set's server must chain to. Default: the system's.
    ca: Option<PathBuf>,
}

/// Where an issuer's public keys are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeySetLocation {
    Url(ServiceUrl),
    File(PathBuf),
}

impl KeySetLocation {
    fn parse(text: &str) -> Result<Self, &'static str> {
        if !text.is_empty() && !text.contains("://") {
            return Ok(Self::File(text.into()));
        }
        ServiceUrl::parse(text).map(Self::Url).map_err(|error| match error {
            UrlError::Malformed => {
                "this is neither a file nor a URL; write one such as \
                 https://login.example.com/.well-known/jwks.json"
            }
            UrlError::HasLogin => "a key set is public, so its URL cannot hold a user or password",
            UrlError::Plaintext => {
                "a key set is fetched over plain http only from loopback; write an https:// URL"
            }
        })
    }
}

text_value!(
    KeySetLocation,
    KeySetLocation::parse,
    "The issuer's JSON Web Key Set: an https:// URL, an http:// one on loopback, or a file"
);

/// The `auth.jwt` section, compiled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Jwt {
    pub jwks: KeySetLocation,
    pub issuer: String,
    pub audience: Vec<String>,
    /// The names of claims.
    pub account: String,
    pub plan: Option<String>,
    pub scopes: Option<String>,
    pub ca: Option<PathBuf>,
}

impl JwtSpec {
    pub(super) fn compile(self, folder: &Path) -> Result<Jwt, Problem> {
        if self.issuer.trim().is_empty() {
            return Err(self.issuer.problem("`issuer` is empty; write the tokens' `iss`"));
        }
        if self.audience.is_empty() || self.audience.iter().any(|one| one.trim().is_empty()) {
            return Err(self.audience.problem("`audience` is empty; write the tokens' `aud`"));
        }
        let claim = |name: Option<At<String>>| match name {
            Some(name) if name.trim().is_empty() => {
                Err(name.problem("write the name of a claim, or remove the line"))
            }
            name => Ok(name.map(|name| name.value)),
        };
        Ok(Jwt {
            jwks: match self.jwks {
                KeySetLocation::File(path) => KeySetLocation::File(folder.join(path)),
                url => url,
            },
            issuer: self.issuer.value,
            audience: self.audience.value.0,
            account: claim(self.account)?.unwrap_or_else(|| "sub".into()),
            plan: claim(self.plan)?,
            scopes: claim(self.scopes)?,
            ca: self.ca.map(|ca| folder.join(ca)),
        })
    }
}

impl Jwt {
    /// The file that is read at each load: the key set, or the certificates for its server.
    pub fn file(&self) -> Option<&Path> {
        match &self.jwks {
            KeySetLocation::File(path) => Some(path),
            KeySetLocation::Url(_) => self.ca.as_deref(),
        }
    }
}
