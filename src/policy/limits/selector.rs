//! Selectors: the names by which a policy picks a value out of a request.

use std::fmt;

use http::HeaderName;

use crate::json::Path;
use crate::source::{nearest, text_value};

/// Names a value of a request, for `per`, `when` or `cost`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    Ip,
    Key,
    Account,
    Plan,
    Mode,
    Route,
    Global,
    Header(HeaderName),
    Query(String),
    /// In the query or a form body.
    Param(String),
    Cookie(String),
    Path(String),
    Json(Path),
}

const FORMS: [&str; 13] = [
    "ip",
    "key",
    "account",
    "plan",
    "mode",
    "route",
    "global",
    "header.NAME",
    "query.NAME",
    "param.NAME",
    "cookie.NAME",
    "path.NAME",
    "$.json.path",
];

impl Selector {
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.starts_with('$') {
            return Path::parse(text).map(Self::Json).map_err(|error| error.to_string());
        }
        let (kind, name) = text.split_once('.').unwrap_or((text, ""));
        Ok(match (kind.to_ascii_lowercase().as_str(), name.is_empty()) {
            _ if text.contains(',') => {
                return Err(format!("`{text}` is more than one selector; write `[{text}]`"));
            }
            ("ip", true) => Self::Ip,
            ("key", true) => Self::Key,
            ("account", true) => Self::Account,
            ("plan", true) => Self::Plan,
            ("mode", true) => Self::Mode,
            ("route", true) => Self::Route,
            ("global", true) => Self::Global,
            ("header", false) => Self::Header(header_name(name)?),
            ("query", false) => Self::Query(name.into()),
            ("param", false) => Self::Param(name.into()),
            ("cookie", false) => Self::Cookie(name.into()),
            ("path", false) => Self::Path(name.into()),
            _ => {
                let form = if name.is_empty() { kind.to_owned() } else { format!("{kind}.NAME") };
                return Err(format!("`{text}` is not a selector; {}", nearest(&form, FORMS)));
            }
        })
    }

    pub fn reads_body(&self) -> bool {
        matches!(self, Self::Param(_) | Self::Json(_))
    }

    /// What it looks for in a JSON body.
    pub fn json_path(&self) -> Option<&Path> {
        match self {
            Self::Json(path) => Some(path),
            _ => None,
        }
    }

    pub fn names_caller(&self) -> bool {
        matches!(self, Self::Key | Self::Account)
    }

    /// Whether it has a few values, which the policy lists and any number of callers share.
    pub fn is_shared_by_many(&self) -> bool {
        matches!(self, Self::Plan | Self::Mode | Self::Route | Self::Global)
    }
}

pub fn header_name(name: &str) -> Result<HeaderName, String> {
    HeaderName::from_bytes(name.as_bytes())
        .map_err(|_| format!("`{name}` cannot be a header's name; use letters, digits and hyphens"))
}

/// `per` is sorted by this text and that order names counters, so a change could lose counts.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip => f.write_str("ip"),
            Self::Key => f.write_str("key"),
            Self::Account => f.write_str("account"),
            Self::Plan => f.write_str("plan"),
            Self::Mode => f.write_str("mode"),
            Self::Route => f.write_str("route"),
            Self::Global => f.write_str("global"),
            Self::Header(name) => write!(f, "header.{name}"),
            Self::Query(name) => write!(f, "query.{name}"),
            Self::Param(name) => write!(f, "param.{name}"),
            Self::Cookie(name) => write!(f, "cookie.{name}"),
            Self::Path(name) => write!(f, "path.{name}"),
            Self::Json(path) => path.fmt(f),
        }
    }
}

impl std::hash::Hash for Selector {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.to_string().hash(state);
    }
}

/// The name of a header that a policy reads or sets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Header(pub HeaderName);

text_value!(Header, |name| header_name(name).map(Header), "A header's name");
text_value!(
    Selector,
    Selector::parse,
    "ip, key, account, plan, mode, route, global, header.NAME, query.NAME, param.NAME, cookie.NAME, path.NAME, or a JSONPath"
);
