//! One route of a policy: `[METHOD] /path`.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use http::Method;

use super::path::fold_segment;
use super::pattern::Pattern;
use super::syntax::{self, Caveat, RouteToken};
use crate::source::{InvalidValue, nearest, text_value};

const METHODS: [&str; 16] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "TRACE",
    "QUERY",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
];

/// A method and a path, which has one [`Pattern`] for each choice of its optional parts.
#[derive(Clone, Debug)]
pub struct Route {
    pub method: Option<Method>,
    path: Arc<RoutePath>,
}

#[derive(Debug)]
struct RoutePath {
    /// The whole route, as the policy has it.
    written: String,
    /// In headgate's own syntax where that has the same shape, and then without any types.
    shown: String,
    identity: String,
    patterns: Vec<Pattern>,
    caveats: Vec<Caveat>,
    has_trailing_slash: bool,
}

impl Route {
    pub fn parse(text: &str) -> Result<Self, InvalidValue> {
        let (method, path) = split(text)?;
        let compile = |(tokens, caveats): (Vec<RouteToken>, Vec<Caveat>)| {
            Ok::<_, String>((Pattern::all_of(&tokens)?, tokens, caveats))
        };
        let (patterns, tokens, caveats) =
            syntax::read(&path).and_then(compile).or_else(|message| {
                let tokens = read_plainly(&path).ok_or_else(|| message.clone())?;
                compile((tokens, vec![Caveat { message, only_if_exempting: false }]))
            })?;
        let has_trailing_slash = tokens.last() == Some(&RouteToken::Slash);
        let path = RoutePath {
            written: text.into(),
            shown: in_own_syntax(&tokens).unwrap_or(path),
            identity: identity(&tokens),
            patterns,
            caveats,
            has_trailing_slash,
        };
        Ok(Self { method, path: Arc::new(path) })
    }

    pub fn takes(&self, method: &Method) -> bool {
        self.takes_named(method.as_str().as_bytes())
    }

    /// In any letter case, since some origins read `post` as `POST`.
    pub(super) fn takes_named(&self, method: &[u8]) -> bool {
        let is = |own: &Method| own.as_str().as_bytes().eq_ignore_ascii_case(method);
        self.method.as_ref().is_none_or(|own| is(own) || (own == Method::GET && is(&Method::HEAD)))
    }

    /// Whether `path` matches without any decoding or normalization.
    pub fn is_spelt_by(&self, path: &str) -> bool {
        self.patterns()
            .iter()
            .any(|pattern| pattern.is_spelt_by(path, self.path.has_trailing_slash))
    }

    /// The parameter that the selector `path.NAME` reads. NAME may include the parameter's type or
    /// suffix as the route spells it, as in `path.id:int`.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let names =
            || self.patterns().iter().flat_map(Pattern::names).filter(|own| !own.is_empty());
        let is_with_suffix = |own: &&str| {
            let suffix = name.strip_prefix(*own);
            suffix.is_some_and(|suffix| !suffix.starts_with(char::is_alphanumeric))
                && self.path.written.contains(name)
        };
        names().find(|own| *own == name).or_else(|| names().find(is_with_suffix))
    }

    /// Whether this route surely matches every request that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let is_covered = |theirs| self.patterns().iter().any(|own| own.covers(theirs));
        other.method.as_ref().map_or(self.method.is_none(), |method| self.takes(method))
            && other.patterns().iter().all(is_covered)
    }

    /// Whether some request may match both routes.
    pub fn overlaps(&self, other: &Self) -> bool {
        let takes = |one: &Self, another: &Self| {
            another.method.as_ref().is_none_or(|method| one.takes(method))
        };
        let is_shared = |theirs| self.patterns().iter().any(|own| own.overlaps(theirs));
        (takes(self, other) || takes(other, self)) && other.patterns().iter().any(is_shared)
    }

    /// Whether it ends in a wildcard.
    pub fn is_open_ended(&self) -> bool {
        self.patterns().iter().any(|pattern| pattern.rest.is_some())
    }

    /// The same for every spelling of one route. Counters per route are named by it.
    pub fn identity(&self) -> String {
        match &self.method {
            Some(method) => format!("{method} {}", self.path.identity),
            None => self.path.identity.clone(),
        }
    }

    /// Like its `Display`, but with the types that restrict what it matches.
    pub fn in_full(&self) -> String {
        let has_types = self.patterns().iter().any(Pattern::is_constrained);
        if has_types { self.written().into() } else { self.to_string() }
    }

    pub fn written(&self) -> &str {
        &self.path.written
    }

    pub fn caveats(&self) -> &[Caveat] {
        &self.path.caveats
    }

    pub(in crate::policy) fn patterns(&self) -> &[Pattern] {
        &self.path.patterns
    }
}

/// The method and the path. nginx's `= /path` and `^~ /path/` are put in our own terms.
fn split(text: &str) -> Result<(Option<Method>, String), String> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let (method, path) = match words[..] {
        ["~" | "~*", ..] | ["location", "~" | "~*", ..] => return Err(not_a_path(text)),
        [first, _, ..] if first.ends_with(',') || first.contains('|') => {
            return Err(format!(
                "`{text}` is more than one route; write a list such as `[GET /a, POST /a]`"
            ));
        }
        ["^~", path] | ["location", path] | ["location", "^~", path] if path.starts_with('/') => {
            return Ok((None, format!("{}/*", path.trim_end_matches('/'))));
        }
        [path] | ["=", path] | ["location", "=", path] => (None, path),
        [method, path] => (method_named(method)?, path),
        _ => {
            return Err(format!("`{text}` is not a route; write one such as `POST /v1/transfers`"));
        }
    };
    match path {
        "*" | "$default" => Ok((method, "/*".into())),
        _ if path.starts_with('/') => Ok((method, path.into())),
        // Rails prints an optional first segment as `(/:locale)/books`.
        _ if path.starts_with("(/") || path.starts_with("{/") => Ok((method, path.into())),
        _ => Err(not_a_path(text)),
    }
}

fn not_a_path(text: &str) -> String {
    if let Some(path) = text.split('`').nth(1) {
        let end = if text.contains("PathPrefix") { "/*" } else { "" };
        return format!("this is a Traefik rule; write `{}{end}`", path.trim_end_matches('/'));
    }
    if text.starts_with(['~', '^']) || text.starts_with("location") {
        return format!(
            "`{text}` is a regular expression; write a path, with `:name` for a segment, \
             `:name(REGEX)` to constrain it, and a final `/*` for the rest"
        );
    }
    let is_address = |text: &str| {
        text.split('/').next().is_some_and(|host| host.parse::<std::net::IpAddr>().is_ok())
    };
    if is_address(text) {
        return format!(
            "`{text}` is an address, and this is a list of routes; to exempt addresses from a limit, \
             write `when: {{ ip: {{ not_in: [{text}] }} }}`"
        );
    }
    let path = text.split_whitespace().last().unwrap_or_default();
    let host = path.split_once("://").map_or(path, |(_, rest)| rest).split('/').next();
    match host.filter(|host| host.contains('.') && path.contains('/')) {
        Some(host) => format!(
            "a route has no host; start its path with a slash, and write `when: {{ host: {host} }}` on the limit"
        ),
        None => format!(
            "the path in `{text}` does not start with a slash; write one such as `GET /v1/items`"
        ),
    }
}

fn method_named(name: &str) -> Result<Option<Method>, String> {
    let upper = name.to_ascii_uppercase();
    match upper.as_str() {
        "*" | "ANY" | "ALL" => Ok(None),
        known if METHODS.contains(&known) => Ok(Method::from_bytes(known.as_bytes()).ok()),
        _ => Err(format!("`{name}` is not a method; {}", nearest(name, METHODS))),
    }
}

/// Reads each segment as a whole parameter or as plain text. A path that [`syntax::read`] refuses
/// still loads if this can read it, with a warning.
fn read_plainly(path: &str) -> Option<Vec<RouteToken>> {
    let mut parts: Vec<&str> = path.strip_prefix('/')?.split('/').collect();
    let rest = parts.pop_if(|last| matches!(*last, "*" | "**"));
    let mut tokens = Vec::new();
    for part in parts {
        let between = |open, close| part.strip_prefix(open)?.strip_suffix(close);
        tokens.push(RouteToken::Slash);
        tokens.extend(match part.strip_prefix(':').or(between('{', '}')).or(between('<', '>')) {
            _ if part.contains(['?', '#']) => return None,
            Some(name) if name.is_empty() || name.contains(['*', '{', '}']) => return None,
            Some(name) => Some(RouteToken::Parameter { name: name.into(), constraint: None }),
            None if part.contains(['*', '{', '}', '<', '>']) => return None,
            None => (!part.is_empty()).then(|| RouteToken::Text(part.into())),
        });
    }
    if rest.is_some() {
        tokens.extend([
            RouteToken::Slash,
            RouteToken::Rest { name: String::new(), may_be_empty: true },
        ]);
    }
    Some(tokens)
}

/// `None` unless the path has only literals, whole parameters and a final `*`.
fn in_own_syntax(tokens: &[RouteToken]) -> Option<String> {
    let mut shown = String::new();
    for part in tokens.split(|token| *token == RouteToken::Slash) {
        match part {
            [] => {}
            [RouteToken::Text(text)] => shown.extend(["/", text]),
            [RouteToken::Parameter { name, .. }] if !name.is_empty() && !name.contains('.') => {
                shown.extend(["/:", name])
            }
            [RouteToken::Rest { name, may_be_empty: true }] if name.is_empty() => {
                return Some(shown + "/*");
            }
            _ => return None,
        }
    }
    Some(shown + if tokens.last() == Some(&RouteToken::Slash) { "/" } else { "" })
}

/// Stored counters are named by this, so the text for a route must never change.
fn identity(tokens: &[RouteToken]) -> String {
    let mut text = String::new();
    for token in tokens {
        match token {
            RouteToken::Slash if text.ends_with('/') => {}
            RouteToken::Slash => text.push('/'),
            RouteToken::Text(literal) => text.push_str(&fold_segment(literal)),
            RouteToken::Parameter { .. } => text.push(':'),
            RouteToken::Rest { .. } => text.push('*'),
            RouteToken::Optional(inner) => text.extend(["(", &identity(inner), ")"]),
        }
    }
    if tokens.last() == Some(&RouteToken::Slash) {
        text.pop();
    }
    text
}

impl PartialEq for Route {
    fn eq(&self, other: &Self) -> bool {
        (&self.method, &self.path.shown) == (&other.method, &other.path.shown)
    }
}

impl Eq for Route {}

impl Hash for Route {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (&self.method, &self.path.shown).hash(state);
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(method) = &self.method {
            write!(f, "{method} ")?;
        }
        f.write_str(&self.path.shown)
    }
}

text_value!(
    Route,
    Route::parse,
    "[METHOD] /path, with :name for a segment and a final * for the rest"
);
