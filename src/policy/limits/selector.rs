//! Selectors: the names by which a policy picks a value out of a request.

use std::fmt;

use http::HeaderName;

use super::folding::Folding;
use crate::json::Path;
use crate::source::{InvalidValue, nearest, text_value};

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
    /// The `Host` header without its port.
    Host,
    Header(HeaderName),
    Query(String),
    /// In the query or a form body.
    Param(String),
    Cookie(String),
    Path(String),
    /// A claim of the caller's verified token.
    Claim(String),
    Json(Path),
    /// A path that starts with `@`, in one element of a limit's `each`.
    Element(Path),
    /// A top-level member of a JSON body, or a field of a form.
    Body(String, Path),
    /// Another selector's value, trimmed and in lower case.
    Lower(Box<Selector>),
}

static HOST_HEADER: Selector = Selector::Header(http::header::HOST);

const FORMS: &[&str] = &[
    "ip",
    "key",
    "account",
    "plan",
    "mode",
    "route",
    "global",
    "host",
    "header.NAME",
    "query.NAME",
    "param.NAME",
    "cookie.NAME",
    "path.NAME",
    "body.NAME",
    "claim.NAME",
    "$.json.path",
    "lower(SELECTOR)",
];

impl Selector {
    pub fn parse(text: &str) -> Result<Self, InvalidValue> {
        if let Some(ours) = in_our_words(text) {
            return Err(format!("`{text}` is not a selector; write `{ours}`").into());
        }
        let call = text.strip_suffix(')').and_then(|call| call.split_once('('));
        if let Some((_, inner)) = call.filter(|(name, _)| name.trim().eq_ignore_ascii_case("lower"))
        {
            return Self::lower(inner.trim());
        }
        if text.starts_with(['$', '@']) {
            let selector = if text.starts_with('$') { Self::Json } else { Self::Element };
            return Path::parse(text).map(selector).map_err(|error| error.to_string().into());
        }
        let (kind, name) = text.split_once('.').unwrap_or((text, ""));
        Ok(match (kind.to_ascii_lowercase().as_str(), name.is_empty()) {
            _ if text.contains(',') => {
                return Err(format!("`{text}` is more than one selector; write `[{text}]`").into());
            }
            ("ip", true) => Self::Ip,
            ("key", true) => Self::Key,
            ("account", true) => Self::Account,
            ("plan", true) => Self::Plan,
            ("mode", true) => Self::Mode,
            ("route", true) => Self::Route,
            ("global", true) => Self::Global,
            ("host", true) => Self::Host,
            ("body", false) => Self::Body(name.into(), Path::member(name)),
            ("header", false) => Self::Header(header_name(name)?),
            ("query", false) => Self::Query(name.into()),
            ("param", false) => Self::Param(name.into()),
            ("cookie", false) => Self::Cookie(name.into()),
            ("claim", false) => Self::Claim(name.into()),
            ("path", false) => Self::Path(name.into()),
            _ => {
                let form = if name.is_empty() { kind.to_owned() } else { format!("{kind}.NAME") };
                return Err(format!(
                    "`{text}` is not a selector; {}",
                    nearest(&form, FORMS.iter().copied())
                )
                .into());
            }
        })
    }

    fn lower(inner: &str) -> Result<Self, InvalidValue> {
        if inner.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("lower")) {
            return Err("`lower` cannot be nested; write it once".into());
        }
        let inner = Self::parse(inner)?;
        if inner == Self::Ip || inner.names_caller() || inner.is_shared_by_many() {
            return Err(format!("`{inner}` has only one spelling; write it without `lower`").into());
        }
        Ok(if inner.folding() == Folding::None { Self::Lower(inner.into()) } else { inner })
    }

    /// The selector that this one takes its values from, before [`Selector::folding`].
    #[inline]
    pub fn source(&self) -> &Self {
        match self {
            Self::Lower(inner) => inner,
            Self::Host => &HOST_HEADER,
            _ => self,
        }
    }

    #[inline]
    pub fn folding(&self) -> Folding {
        match self {
            Self::Lower(_) => Folding::Lower,
            Self::Host => Folding::Host,
            Self::Header(name) if name == http::header::HOST => Folding::HostAndPort,
            _ => Folding::None,
        }
    }

    pub fn reads_body(&self) -> bool {
        matches!(self.source(), Self::Param(_) | Self::Json(_) | Self::Element(_) | Self::Body(..))
    }

    /// What it looks for in a JSON body.
    pub fn json_path(&self) -> Option<&Path> {
        match self.source() {
            Self::Json(path) | Self::Body(_, path) => Some(path),
            _ => None,
        }
    }

    pub fn names_element(&self) -> bool {
        matches!(self.source(), Self::Element(_))
    }

    pub fn names_caller(&self) -> bool {
        matches!(self, Self::Key | Self::Account)
    }

    /// Whether it has a few values, which the policy lists and any number of callers share.
    pub fn is_shared_by_many(&self) -> bool {
        matches!(self, Self::Plan | Self::Mode | Self::Route | Self::Global)
    }
}

/// What to write in place of another tool's variable, or of a condition on the method or the path.
fn in_our_words(text: &str) -> Option<String> {
    let lower = text.to_ascii_lowercase();
    let bare = lower.trim_start_matches('$');
    let prefixes = [
        ("http_", "header"),
        ("arg_", "query"),
        ("cookie_", "cookie"),
        ("headers.", "header"),
        ("params.", "path"),
        ("form.", "body"),
        ("json.", "body"),
        ("claims.", "claim"),
        ("jwt.", "claim"),
        ("jwt_claim_", "claim"),
    ];
    for (theirs, ours) in prefixes {
        if let Some(name) = bare.strip_prefix(theirs) {
            let name = if ours == "header" { name.replace('_', "-") } else { name.into() };
            return Some(format!("{ours}.{name}"));
        }
    }
    let ours = match bare.replace(['_', '-'], "").as_str() {
        "remoteaddr" | "binaryremoteaddr" | "remoteaddress" | "remoteip" | "clientip"
        | "sourceip" | "src" | "address" | "ipaddress" | "ipstrategy" => "ip",
        "consumer" | "user" | "customer" | "tenant" | "remoteuser" => "account",
        "credential" | "apikey" | "token" => "key",
        "consumergroup" | "tier" => "plan",
        "service" | "all" | "everyone" | "generickey" => "global",
        "servername" | "hostname" | "requesthost" | "domain" | "authority" => "host",
        "host" if text.starts_with('$') => "host",
        "method" | "requestmethod" => "routes: [GET /*]` on the limit, or `except: [GET /*]",
        "path" | "uri" | "url" | "requesturi" | "endpoint" => {
            "routes: [/v1/*]` on the limit; each gets its own counter with `per: route"
        }
        _ => return None,
    };
    Some(ours.into())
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
            Self::Host => f.write_str("host"),
            Self::Body(name, _) => write!(f, "body.{name}"),
            Self::Lower(inner) => write!(f, "lower({inner})"),
            Self::Header(name) => write!(f, "header.{name}"),
            Self::Query(name) => write!(f, "query.{name}"),
            Self::Param(name) => write!(f, "param.{name}"),
            Self::Cookie(name) => write!(f, "cookie.{name}"),
            Self::Claim(name) => write!(f, "claim.{name}"),
            Self::Path(name) => write!(f, "path.{name}"),
            Self::Json(path) | Self::Element(path) => path.fmt(f),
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
    "ip, key, account, plan, mode, route, global, host, header.NAME, query.NAME, param.NAME, cookie.NAME, path.NAME, body.NAME, claim.NAME, a JSONPath from $ or from @, or lower(SELECTOR)"
);
