//! One route of a policy: `[METHOD] /path`.

use std::fmt;

use http::Method;

use super::path::fold_segment;
use crate::source::{nearest, text_value};

/// Bounds the depth of the router, which is searched by recursion.
const MAX_SEGMENTS: usize = 64;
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

/// A method and a path pattern.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Route {
    pub method: Option<Method>,
    pub segments: Vec<Segment>,
    /// The path ends in `*`, which takes whatever is left, or nothing.
    pub open_ended: bool,
    trailing_slash: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Segment {
    /// As written.
    Literal(String),
    Named(String),
}

impl Route {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (method, path) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [first, _, ..] if first.ends_with(',') || first.contains('|') => {
                return Err(format!(
                    "`{text}` is more than one route; write a list such as `[GET /a, POST /a]`"
                ));
            }
            ["*"] => (None, "/*"),
            [path] => (None, path),
            [method, path] => (method_named(method)?, if path == "*" { "/*" } else { path }),
            _ => {
                return Err(format!(
                    "`{text}` is not a route; write one such as `POST /v1/transfers`"
                ));
            }
        };
        if !path.starts_with('/') {
            return Err(format!(
                "the path in `{text}` does not start with a slash; write one such as `GET /v1/items`"
            ));
        }
        if path.contains(['?', '#']) {
            return Err(format!(
                "`{text}` has a query; end the route before it, and test the query with `when`"
            ));
        }
        let mut parts: Vec<&str> = path.split('/').filter(|part| !part.is_empty()).collect();
        let open_ended = parts.pop_if(|last| matches!(*last, "*" | "**")).is_some();
        if parts.len() > MAX_SEGMENTS {
            return Err(format!(
                "this route has more than {MAX_SEGMENTS} segments; end it sooner, with `/*`"
            ));
        }
        let segments = parts.into_iter().map(Segment::parse).collect::<Result<_, _>>()?;
        Ok(Self { method, segments, open_ended, trailing_slash: path.ends_with('/') })
    }

    /// In any letter case, since some origins read `post` as `POST`.
    pub fn takes(&self, method: &Method) -> bool {
        let is = |own: &Method| own.as_str().eq_ignore_ascii_case(method.as_str());
        self.method.as_ref().is_none_or(|own| is(own) || (own == Method::GET && is(&Method::HEAD)))
    }

    /// Whether `path` matches without any decoding or normalization.
    pub fn is_spelt_by(&self, path: &str) -> bool {
        let mut parts = path.strip_prefix('/').unwrap_or(path).split('/');
        let fixed_part_matches =
            self.segments.iter().all(|segment| match (segment, parts.next()) {
                (Segment::Literal(literal), Some(part)) => literal == part,
                (Segment::Named(_), Some(part)) => !part.is_empty(),
                (_, None) => false,
            });
        fixed_part_matches
            && match (parts.next(), parts.next()) {
                _ if self.open_ended => true,
                (None, _) => true,
                (Some(""), None) => self.trailing_slash,
                _ => false,
            }
    }

    /// Which segment of a path is `:name`.
    pub fn position_of(&self, name: &str) -> Option<usize> {
        self.segments
            .iter()
            .position(|segment| matches!(segment, Segment::Named(own) if own == name))
    }

    /// The same for every spelling of one route. Counters per route are named by it.
    pub fn identity(&self) -> String {
        let mut identity =
            self.method.as_ref().map(|method| format!("{method} ")).unwrap_or_default();
        for segment in &self.segments {
            identity.push('/');
            match segment {
                Segment::Literal(literal) => identity.push_str(&fold_segment(literal)),
                Segment::Named(_) => identity.push(':'),
            }
        }
        identity + if self.open_ended { "/*" } else { "" }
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

impl Segment {
    fn parse(part: &str) -> Result<Self, String> {
        let between = |open, close| part.strip_prefix(open)?.strip_suffix(close);
        // Flask and Django write `<id>` and `<int:id>`.
        let angled = between('<', '>').filter(|name| !name.starts_with("path:"));
        let braced = between('{', '}').or(angled.and_then(|name| name.rsplit(':').next()));
        match part.strip_prefix(':').or(braced) {
            Some("") => Err("a named segment has no name; write one such as `:id`".into()),
            Some(name) if !name.contains(['*', '{', '}']) => Ok(Self::Named(name.into())),
            _ if part.contains(['*', '{', '}', '<', '>']) => Err(format!(
                "`{part}` cannot be matched; write `:name` for a whole segment, or a final `/*` for the rest"
            )),
            _ if matches!(part, "." | "..") => {
                Err("a route cannot hold `.` or `..`; write the path they lead to".into())
            }
            _ => Ok(Self::Literal(part.into())),
        }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(method) = &self.method {
            write!(f, "{method} ")?;
        }
        for segment in &self.segments {
            match segment {
                Segment::Literal(literal) => write!(f, "/{literal}")?,
                Segment::Named(name) => write!(f, "/:{name}")?,
            }
        }
        f.write_str(match (self.open_ended, self.trailing_slash) {
            (true, _) => "/*",
            (false, true) => "/",
            (false, false) => "",
        })
    }
}

text_value!(
    Route,
    Route::parse,
    "[METHOD] /path, with :name for a segment and a final * for the rest"
);
