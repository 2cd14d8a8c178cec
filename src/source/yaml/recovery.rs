//! Finds every independent mistake in a file, though serde and each validator stop at the first.
//!
//! The value at fault is removed from the tree, and the file is read again. Removing a value can
//! cause an error of its own: a limit whose `rate` was removed now "limits nothing". Such follow-on
//! errors are recognised by their place and by the names that they mention, and are not reported.

use serde::de::DeserializeOwned;

use super::de;
use super::errors::{MISSING_FIELD, UNKNOWN_FIELD};
use super::tree::{self, Value, YamlNode};
use crate::source::problem::{Position, Problem};

const MAX_PROBLEMS: usize = 100;
/// A file is read again only until this much text has been read in all.
const MAX_BYTES_REREAD: usize = 32 << 20;
const MAX_ATTEMPTS: usize = 4 * MAX_PROBLEMS;
/// A path this long names one limit, plan or account, such as `limits.login`.
const ENTRY_DEPTH: usize = 2;

/// Deserializes `text` and passes it to `check`. On failure, the problems are in the file's order.
pub fn parse<Spec: DeserializeOwned, T>(
    text: &str,
    mut check: impl FnMut(Spec) -> Result<T, Problem>,
) -> Result<T, Vec<Problem>> {
    let (root, problems) = tree::parse(text).map_err(|problem| vec![problem])?;
    let mut search = Search { root, problems, removals: Vec::new() };
    for _ in 0..(MAX_BYTES_REREAD / text.len().max(1)).clamp(1, MAX_ATTEMPTS) {
        let (problem, stage) = match de::from_node(&search.root).map(&mut check) {
            Ok(Ok(value)) if search.problems.is_empty() => return Ok(value),
            Ok(Ok(_)) => break,
            Ok(Err(problem)) => (problem, Stage::Validation),
            Err(problem) => (problem, Stage::Deserialization),
        };
        if !search.record(problem, stage) || search.problems.len() >= MAX_PROBLEMS {
            break;
        }
    }
    search.problems.sort_by_key(|problem| problem.position);
    search.problems.truncate(MAX_PROBLEMS);
    Err(search.problems)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Each value is read on its own, so only a map or list around a removal can be affected by it.
    Deserialization,
    Validation,
}

struct Search {
    root: YamlNode,
    problems: Vec<Problem>,
    removals: Vec<Removal>,
}

/// A field or list item that was taken out of the tree.
struct Removal {
    /// The names of the fields that lead to it. A list item has the path of its list.
    path: Vec<String>,
    /// The words by which a later message would refer to it.
    names: Vec<String>,
    /// It was a map or list that earlier removals had left empty.
    was_empty: bool,
    /// It was an unknown field, which may have been meant as any other.
    is_unknown: bool,
}

impl Search {
    /// Keeps `problem` unless it is a follow-on error. Returns whether the search can go on.
    fn record(&mut self, problem: Problem, stage: Stage) -> bool {
        let mut removed = Vec::new();
        // A block map has the position of its first field, and a missing field is the map's fault.
        let is_about_map = problem.message.ends_with(MISSING_FIELD);
        if let Some(position) = problem.position {
            remove_at(&mut self.root, (position, is_about_map), &mut Vec::new(), &mut removed);
        }
        let is_repeat = self.problems.iter().any(|known| known.position == problem.position);
        let follows = |earlier: &Removal| match removed.as_slice() {
            [] => earlier.explains(&problem.message, &[], false, stage),
            all => all
                .iter()
                .any(|at| earlier.explains(&problem.message, &at.path, at.was_empty, stage)),
        };
        let is_independent = !is_repeat && !self.removals.iter().any(follows);
        // Nothing can be said of the other fields of a file whose version is unknown.
        let can_go_on = removed.first().is_some_and(|first| first.path != ["version"]);
        if problem.message.starts_with(UNKNOWN_FIELD) {
            let suggested: Vec<_> =
                quoted_names(&problem.message).skip(1).map(String::from).collect();
            for removal in &mut removed {
                removal.is_unknown = suggested.is_empty();
                removal.names.extend(suggested.iter().cloned());
            }
        }
        self.removals.extend(removed);
        self.problems.extend(is_independent.then_some(problem));
        can_go_on
    }
}

impl Removal {
    /// Whether this removal may have caused `message` at `path`.
    fn explains(&self, message: &str, path: &[String], is_empty: bool, stage: Stage) -> bool {
        let is_named = |word: &str| self.names.iter().any(|name| name == word);
        if self.path.starts_with(path) {
            let mut words =
                message.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
            let is_item = self.path == path;
            return if is_item && stage == Stage::Deserialization {
                is_empty
            } else {
                is_empty || self.is_unknown || words.any(is_named)
            };
        }
        let is_in_reach = self.path.len() <= ENTRY_DEPTH
            || path.starts_with(&self.path[..ENTRY_DEPTH])
            || quoted_names(message).any(|name| name == self.path[ENTRY_DEPTH - 1]);
        let is_sibling = path.len() > ENTRY_DEPTH
            && path[..path.len() - 1] == self.path[..self.path.len().saturating_sub(1)];
        stage == Stage::Validation
            && ((is_sibling && self.is_unknown)
                || (is_in_reach && quoted_names(message).any(is_named)))
    }
}

/// The names that a message has in backticks: `action` for `` `action: delay` ``.
fn quoted_names(message: &str) -> impl Iterator<Item = &str> {
    let quoted = message.split('`').skip(1).step_by(2);
    quoted.map(|text| text.split_once(": ").map_or(text.trim_end_matches(':'), |(name, _)| name))
}

/// Removes the innermost field or item at `position`, and each copy that an alias made of it.
fn remove_at(
    node: &mut YamlNode,
    (position, is_about_map): (Position, bool),
    path: &mut Vec<String>,
    removed: &mut Vec<Removal>,
) {
    let mut keeps = |child: &mut YamlNode, is_here: bool, path: &mut Vec<String>| {
        let before = removed.len();
        if !(is_about_map && child.position == position && matches!(child.value, Value::Map(_))) {
            remove_at(child, (position, is_about_map), path, removed);
        }
        let is_innermost = is_here && removed.len() == before;
        removed.extend(is_innermost.then(|| describe(child, path)));
        !is_innermost
    };
    match &mut node.value {
        Value::List(items) => items.retain_mut(|item| keeps(item, item.position == position, path)),
        Value::Map(fields) => fields.retain_mut(|field| {
            // The parser puts an empty value at whatever follows it.
            let is_value =
                field.value.position == position && !matches!(field.value.value, Value::Null);
            path.push(field.name.clone());
            let is_kept = keeps(&mut field.value, field.position == position || is_value, path);
            path.pop();
            is_kept
        }),
        Value::Null | Value::Scalar { .. } => {}
    }
}

fn describe(node: &YamlNode, path: &[String]) -> Removal {
    // A whole section takes with it the names that other sections refer to.
    let mut names: Vec<String> =
        path.iter().skip(ENTRY_DEPTH).chain(path.last()).cloned().collect();
    let was_empty = match &node.value {
        Value::Map(fields) if path.len() < ENTRY_DEPTH => {
            names.extend(fields.iter().map(|field| field.name.clone()));
            fields.is_empty()
        }
        Value::Map(fields) => fields.is_empty(),
        Value::List(items) => items.is_empty(),
        Value::Null | Value::Scalar { .. } => false,
    };
    Removal { path: path.to_vec(), names, was_empty, is_unknown: false }
}
