//! A route's path with no optional parts: the segments that a request must have.

use std::fmt::Write;

use regex::Regex;

use super::constraint;
use super::path::fold_segment;
use super::syntax::{RouteToken, cannot_match};

/// Bounds the depth of the router, which is searched by recursion.
const MAX_SEGMENTS: usize = 64;
/// Each optional part doubles the number of a route's patterns.
const MAX_PATTERNS: usize = 32;

#[derive(Clone, Debug)]
pub struct Pattern {
    pub segments: Vec<RouteSegment>,
    pub rest: Option<Rest>,
}

#[derive(Clone, Debug)]
pub enum RouteSegment {
    /// As written.
    Literal(String),
    /// Any segment.
    Named(String),
    Constrained(Box<Constrained>),
}

/// A segment with a typed parameter, or with parameters and text, such as `:id.pdf`.
#[derive(Clone, Debug)]
pub struct Constrained {
    /// The parameter at each index is the group named `_INDEX`.
    names: Vec<String>,
    /// For a segment that is decoded and in lower case.
    wide: Regex,
    /// For a segment as it was sent.
    narrow: Regex,
}

/// The end of a pattern that takes all the segments that are left.
#[derive(Clone, Debug)]
pub struct Rest {
    pub name: String,
    pub may_be_empty: bool,
}

impl Pattern {
    /// One pattern for each choice of optional parts, the fullest first.
    pub fn all_of(tokens: &[RouteToken]) -> Result<Vec<Self>, String> {
        expand(tokens)?.iter().map(|tokens| Self::of(tokens)).collect()
    }

    fn of(tokens: &[&RouteToken]) -> Result<Self, String> {
        let mut parts: Vec<_> = tokens.split(|token| **token == RouteToken::Slash).collect();
        parts.retain(|part| !part.is_empty());
        let rest = match parts.last() {
            Some([RouteToken::Rest { name, may_be_empty }]) => {
                Some(Rest { name: name.clone(), may_be_empty: *may_be_empty })
            }
            _ => None,
        };
        parts.truncate(parts.len() - usize::from(rest.is_some()));
        if parts.len() > MAX_SEGMENTS {
            return Err(format!(
                "this route has more than {MAX_SEGMENTS} segments; end it sooner, with `/*`"
            ));
        }
        Ok(Self {
            segments: parts.into_iter().map(RouteSegment::of).collect::<Result<_, _>>()?,
            rest,
        })
    }

    /// Whether the router must ask [`Pattern::accepts`] about a path that has the right literals.
    pub fn is_constrained(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment, RouteSegment::Constrained(_)))
    }

    /// Whether each constrained segment matches the normalized segment in its place.
    pub fn accepts(&self, normalized: &[impl AsRef<str>]) -> bool {
        self.segments.iter().zip(normalized).all(|pair| match pair {
            (RouteSegment::Constrained(segment), part) => segment.wide.is_match(part.as_ref()),
            _ => true,
        })
    }

    /// Whether `path` matches without any decoding or normalization.
    pub fn is_spelt_by(&self, path: &str, allows_trailing_slash: bool) -> bool {
        let mut parts = path.strip_prefix('/').unwrap_or(path).split('/');
        let fixed_part_matches =
            self.segments.iter().all(|segment| match (segment, parts.next()) {
                (RouteSegment::Literal(literal), Some(part)) => literal == part,
                (RouteSegment::Named(_), Some(part)) => !part.is_empty(),
                // An origin may end the path at a `#`, before the text that made it match.
                (RouteSegment::Constrained(segment), Some(part)) => {
                    segment.narrow.is_match(part) && !part.contains('#')
                }
                (_, None) => false,
            });
        fixed_part_matches
            && match &self.rest {
                Some(rest) => rest.may_be_empty || parts.any(|part| !part.is_empty()),
                None => match (parts.next(), parts.next()) {
                    (None, _) => true,
                    (Some(""), None) => allows_trailing_slash || self.segments.is_empty(),
                    _ => false,
                },
            }
    }

    /// Whether this surely matches every path that `other` does.
    pub fn covers(&self, other: &Self) -> bool {
        let (own, theirs) = (self.segments.len(), other.segments.len());
        let is_long_enough =
            if self.rest.is_some() { own <= theirs } else { own == theirs && other.rest.is_none() };
        is_long_enough
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (RouteSegment::Named(_), _) => true,
                (RouteSegment::Literal(own), RouteSegment::Literal(theirs)) => own == theirs,
                _ => false,
            })
    }

    /// Whether some path may match both.
    pub fn overlaps(&self, other: &Self) -> bool {
        let reaches = |one: &Self, another: &Self| {
            one.rest.is_some() || one.segments.len() >= another.segments.len()
        };
        reaches(self, other)
            && reaches(other, self)
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (RouteSegment::Literal(own), RouteSegment::Literal(theirs)) => {
                    fold_segment(own) == fold_segment(theirs)
                }
                _ => true,
            })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        let in_segments = self.segments.iter().flat_map(|segment| match segment {
            RouteSegment::Literal(_) => &[],
            RouteSegment::Named(name) => std::slice::from_ref(name),
            RouteSegment::Constrained(segment) => &segment.names[..],
        });
        in_segments.chain(self.rest.as_ref().map(|rest| &rest.name)).map(String::as_str)
    }

    /// The value of a parameter that is within one segment of a path that matched.
    pub fn value<'p>(&self, name: &str, normalized: &'p [impl AsRef<str>]) -> Option<&'p str> {
        self.segments.iter().zip(normalized).find_map(|(segment, part)| match segment {
            RouteSegment::Named(own) if own == name => Some(part.as_ref()),
            RouteSegment::Constrained(segment) => {
                let index = segment.names.iter().position(|own| own == name)?;
                Some(segment.wide.captures(part.as_ref())?.name(&format!("_{index}"))?.as_str())
            }
            _ => None,
        })
    }
}

impl RouteSegment {
    fn of(tokens: &[&RouteToken]) -> Result<Self, String> {
        if let [RouteToken::Parameter { name, constraint: None }] = tokens {
            return Ok(Self::Named(name.clone()));
        }
        let (mut literal, mut names) = (String::new(), Vec::new());
        let (mut wide, mut narrow) = (String::new(), String::new());
        for token in tokens {
            match token {
                RouteToken::Text(text) => {
                    literal.push_str(text);
                    wide.push_str(&regex::escape(&fold_segment(text)));
                    narrow.push_str(&regex::escape(text));
                }
                RouteToken::Parameter { name, constraint } => {
                    let (any, index) = (".+", names.len());
                    let _ = write!(
                        wide,
                        "(?<_{index}>{})",
                        constraint.as_ref().map_or(any, |own| &own.wide)
                    );
                    let _ = write!(
                        narrow,
                        "(?:{})",
                        constraint.as_ref().map_or(any, |own| &own.narrow)
                    );
                    names.push(name.clone());
                }
                _ => {
                    return Err("a wildcard can only be a route's whole last segment; write `:name` \
                                for a segment, `:name.pdf` for part of one, or a final `/*` for the rest"
                        .into());
                }
            }
        }
        match (names.is_empty(), literal.as_str()) {
            (true, "." | "..") => {
                Err("a route cannot hold `.` or `..`; write the path they lead to".into())
            }
            (true, _) => Ok(Self::Literal(literal)),
            (false, _) => {
                let regexes =
                    constraint::compile(&wide, true).zip(constraint::compile(&narrow, false));
                let (wide, narrow) = regexes.ok_or_else(|| cannot_match(&narrow))?;
                Ok(Self::Constrained(Box::new(Constrained { names, wide, narrow })))
            }
        }
    }
}

/// Each list of tokens that a choice of optional parts gives.
fn expand(tokens: &[RouteToken]) -> Result<Vec<Vec<&RouteToken>>, String> {
    let mut lists: Vec<Vec<&RouteToken>> = vec![Vec::new()];
    for token in tokens {
        let RouteToken::Optional(inner) = token else {
            lists.iter_mut().for_each(|list| list.push(token));
            continue;
        };
        // A wildcard already covers the `(.:format)` that Rails prints after it.
        if lists.iter().all(|list| matches!(list.last(), Some(RouteToken::Rest { .. }))) {
            continue;
        }
        let mut choices = expand(inner)?;
        choices.push(Vec::new());
        if lists.len() * choices.len() > MAX_PATTERNS {
            return Err(
                "this route has too many optional parts; list its forms as separate routes".into(),
            );
        }
        let with_each = |list: &Vec<_>| -> Vec<_> {
            choices.iter().map(|choice| [list.as_slice(), choice].concat()).collect()
        };
        lists = lists.iter().flat_map(with_each).collect();
    }
    Ok(lists)
}
