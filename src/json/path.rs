//! A JSONPath (RFC 9535), split into the steps that can be followed while reading and a remainder.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use serde_json_path::JsonPath;

use super::text::{quoted_length, unescape};

/// A checked JSONPath. It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Path(Arc<Compiled>);

#[derive(Debug)]
struct Compiled {
    text: String,
    steps: Vec<PathStep>,
    remainder: Option<Remainder>,
    is_singular: bool,
}

#[derive(Debug)]
pub struct PathStep {
    pub children: Children,
    /// The step follows `..`, and so applies at every depth.
    pub descends: bool,
}

#[derive(Debug)]
pub enum Children {
    All,
    Named(Box<str>),
    Elements(Range<usize>),
}

/// What needs a whole value before it can select from it: a filter, a list of selectors, an index
/// from the end or a second `..`. It is run on a tree of each value that the steps select.
#[derive(Debug)]
pub struct Remainder {
    pub query: JsonPath,
    /// The query starts with a filter, and is run on an array of one candidate at a time.
    pub filters: bool,
    /// The members that the query names.
    pub names: Vec<Box<str>>,
}

/// A mistake in a path that an operator wrote.
#[derive(Debug, thiserror::Error)]
pub enum PathError {
    #[error("this JSONPath is too long; keep to 256 characters and 8 filters and parentheses")]
    TooLong,
    #[error("`{text}` is not a JSONPath ({reason}); write one such as `$.items[*]`")]
    Syntax { text: String, reason: serde_json_path::ParseError },
}

impl Path {
    /// Reads a path that starts with `$`, or with `@`, which means the same here.
    pub fn parse(text: &str) -> Result<Self, PathError> {
        // The parser recurses, and backtracks over nested filters.
        if text.len() > 256 || text.matches(['(', '?']).count() > 8 {
            return Err(PathError::TooLong);
        }
        let query = |path: &str| {
            JsonPath::parse(path).map_err(|reason| PathError::Syntax { text: text.into(), reason })
        };
        let rooted = text.strip_prefix('@').map_or(text.into(), |rest| format!("${rest}"));
        query(&rooted)?;
        let mut rest = rooted.get(1..).unwrap_or_default();
        let syntax: String = unquoted(rest).map(|(_, byte)| char::from(byte)).collect();
        // A filter that looks at the root needs the whole document.
        let (steps, filters) =
            if syntax.contains('$') { (Vec::new(), false) } else { take_steps(&mut rest) };
        let remainder = match rest {
            "" => None,
            _ => {
                Some(Remainder { query: query(&format!("${rest}"))?, filters, names: names(rest) })
            }
        };
        let is_singular = !syntax.contains(['*', '?', ':', ',']) && !syntax.contains("..");
        Ok(Self(Arc::new(Compiled { text: text.into(), steps, remainder, is_singular })))
    }

    /// The path to one member of the top-level object.
    pub fn member(name: &str) -> Self {
        Self(Arc::new(Compiled {
            text: format!("$[{}]", serde_json::Value::from(name)),
            steps: vec![PathStep { children: Children::Named(name.into()), descends: false }],
            remainder: None,
            is_singular: true,
        }))
    }

    /// Whether the path names one place. An array that is found there stands for its elements, and
    /// `null` for nothing.
    pub fn is_singular(&self) -> bool {
        self.0.is_singular
    }

    pub(super) fn steps(&self) -> &[PathStep] {
        &self.0.steps
    }

    pub(super) fn remainder(&self) -> Option<&Remainder> {
        self.0.remainder.as_ref()
    }

    /// The name of a member that every document must have in which this path selects something.
    pub(super) fn required_name(&self) -> Option<&str> {
        self.steps().iter().rev().find_map(|step| match &step.children {
            Children::Named(name) => Some(&**name),
            _ => None,
        })
    }
}

impl PartialEq for Path {
    fn eq(&self, other: &Self) -> bool {
        self.0.text == other.0.text
    }
}

impl Eq for Path {}

impl Hash for Path {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.text.hash(state);
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.text)
    }
}

/// Takes steps off the front of a valid path's segments. If it stops at a filter, the last step
/// selects the filter's candidates, and the result says so.
fn take_steps(rest: &mut &str) -> (Vec<PathStep>, bool) {
    let mut steps: Vec<PathStep> = Vec::new();
    loop {
        *rest = rest.trim_ascii_start();
        let descends = rest.starts_with("..");
        if rest.is_empty() || (descends && steps.iter().any(|step| step.descends)) {
            return (steps, false);
        }
        let segment = rest.trim_start_matches('.');
        let (children, after) = if let Some(after) = segment.strip_prefix('*') {
            (Children::All, after)
        } else if segment.starts_with('[') {
            let Some((selector, after)) = only_selector(segment) else { return (steps, false) };
            if selector.starts_with('?') {
                steps.push(PathStep { children: Children::All, descends });
                *rest = segment;
                return (steps, true);
            }
            let Some(children) = children(selector) else { return (steps, false) };
            (children, after)
        } else {
            let name = shorthand(segment);
            (Children::Named(name.into()), &segment[name.len()..])
        };
        if after.len() == rest.len() {
            return (steps, false);
        }
        steps.push(PathStep { children, descends });
        *rest = after;
    }
}

/// The selector in the brackets that `segment` starts with, and what follows them, unless the
/// brackets hold several.
fn only_selector(segment: &str) -> Option<(&str, &str)> {
    let mut depth = 0;
    for (at, byte) in unquoted(segment) {
        match (byte, depth) {
            (b'[' | b'(', _) => depth += 1,
            (b']', 1) => return Some((segment[1..at].trim_ascii(), &segment[at + 1..])),
            (b']' | b')', _) => depth -= 1,
            (b',', 1) => return None,
            _ => {}
        }
    }
    None
}

fn children(selector: &str) -> Option<Children> {
    let bound = |text: &str, default| match text.trim_ascii() {
        "" => Some(default),
        digits => digits.parse::<usize>().ok(),
    };
    Some(match (selector.as_bytes(), selector.split_once(':')) {
        (b"*", _) => Children::All,
        ([b'"' | b'\'', name @ .., _], _) => Children::Named(unescape(name).into()),
        (_, Some((start, end))) => Children::Elements(bound(start, 0)?..bound(end, usize::MAX)?),
        (_, None) => bound(selector, 0).map(|index| Children::Elements(index..index + 1))?,
    })
}

/// The name that `text` starts with, as in `.name`.
fn shorthand(text: &str) -> &str {
    let is_past = |letter: char| letter.is_ascii() && !letter.is_alphanumeric() && letter != '_';
    text.split(is_past).next().unwrap_or_default()
}

/// Each byte that is outside quotes, and each opening quote, with its offset.
fn unquoted(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let mut next = 0;
    std::iter::from_fn(move || {
        let (at, byte) = (next, *text.as_bytes().get(next)?);
        next +=
            if matches!(byte, b'"' | b'\'') { quoted_length(&text.as_bytes()[at..]) } else { 1 };
        Some((at, byte))
    })
}

/// The names in `.name` and `['name']`, but not the strings that a filter compares with.
fn names(query: &str) -> Vec<Box<str>> {
    let name_at = |(at, byte): (usize, u8)| match byte {
        b'.' => Some(shorthand(&query[at + 1..]).into()),
        b'"' | b'\'' => {
            let end = at + quoted_length(&query.as_bytes()[at..]);
            let is_name = query[..at].trim_ascii_end().ends_with(['[', ','])
                && query[end..].trim_ascii_start().starts_with([']', ',']);
            is_name.then(|| unescape(&query.as_bytes()[at + 1..end - 1]).into())
        }
        _ => None,
    };
    unquoted(query).filter_map(name_at).collect()
}
