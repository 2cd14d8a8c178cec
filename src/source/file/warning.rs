//! Warnings: what is valid in a file, but probably not what its author meant.

use std::cell::OnceCell;
use std::fmt;

use super::source::{FileError, Source};
use crate::source::problem::{Position, Problem};
use crate::source::yaml::tree::{self, Value, YamlNode};

/// For one file. Any more are counted in one last warning.
const MAX_WARNINGS: usize = 100;

/// One warning. It displays as `file:line:column: warning: message` and then the line itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning(String);

impl Warning {
    /// Without the quoted line, for a log.
    pub fn summary(&self) -> &str {
        self.0.lines().next().unwrap_or_default()
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Collects the warnings for one file.
///
/// A place is given as a path from the root, such as `["limits", "login", "routes", "/login"]`. A
/// step is a field's name, or in a list an item's text or `id`. A path that is not all in the file
/// points at the last step that is, so compiled values need not carry positions.
pub struct Warnings<'s> {
    source: &'s Source,
    /// Parsed on first use.
    root: OnceCell<Option<YamlNode>>,
    found: Vec<Problem>,
    left_out: usize,
}

impl<'s> Warnings<'s> {
    pub fn new(source: &'s Source) -> Self {
        Self { source, root: OnceCell::new(), found: Vec::new(), left_out: 0 }
    }

    /// `message` says what will happen and what to write instead. An empty path is the whole file,
    /// which then need not be YAML.
    pub fn add(&mut self, path: &[&str], message: impl Into<String>) {
        if self.found.len() == MAX_WARNINGS {
            self.left_out += 1;
            return;
        }
        let position = if path.is_empty() { Position::START } else { self.follow(path).0 };
        self.found.push(Problem::new(position, message));
    }

    /// Whether the file gives a value at `path`, as opposed to leaving it to its default.
    pub fn is_written(&self, path: &[&str]) -> bool {
        self.follow(path).1.is_some_and(|node| !matches!(node.value, Value::Null))
    }

    /// Adds a warning for each field named `name`, at any depth, that has nothing after it.
    pub fn add_if_empty(&mut self, name: &str, message: &str) {
        // This spares most files a second parse.
        let may_be_empty = |after: &str| {
            let value = after.trim_start_matches(['"', '\'', ' ']).strip_prefix(':');
            let value = value.map(|value| value.trim_start_matches([' ', '\t', '\u{a0}']));
            value.is_some_and(|value| {
                value.starts_with(['\n', '#', ',', '}', '~'])
                    || value.get(..4).is_some_and(|word| word.eq_ignore_ascii_case("null"))
            })
        };
        let mut positions = Vec::new();
        if self.source.text.split(name).skip(1).any(may_be_empty) {
            self.root().inspect(|root| find_empty(root, name, &mut positions));
        }
        let room = positions.len().min(MAX_WARNINGS - self.found.len());
        self.left_out += positions.len() - room;
        self.found.extend(positions[..room].iter().map(|&at| Problem::new(at, message)));
    }

    /// In the order of the file.
    pub fn finish(mut self) -> Vec<Warning> {
        self.found.sort_by(|a, b| (a.position, &a.message).cmp(&(b.position, &b.message)));
        self.found.dedup_by(|a, b| a.position == b.position && a.message == b.message);
        let render = |Problem { message, position }| {
            let problem = Problem { message: format!("warning: {message}"), position };
            Warning(FileError::at(self.source, problem).0)
        };
        let rest = (self.left_out > 0).then(|| {
            let (path, count) = (self.source.path.display(), self.left_out);
            Warning(format!("{path}: warning: {count} more warnings are not shown"))
        });
        self.found.drain(..).map(render).chain(rest).collect()
    }

    fn root(&self) -> Option<&YamlNode> {
        self.root.get_or_init(|| tree::parse(&self.source.text).ok().map(|(root, _)| root)).as_ref()
    }

    /// The position of the last step that exists, and the value if every step does.
    fn follow(&self, path: &[&str]) -> (Position, Option<&YamlNode>) {
        path.iter().fold((Position::START, self.root()), |(position, node), step| {
            let next = node.and_then(|node| child(node, step));
            next.map_or((position, None), |(position, node)| (position, Some(node)))
        })
    }
}

fn child<'n>(node: &'n YamlNode, step: &str) -> Option<(Position, &'n YamlNode)> {
    let is_text = |node: &YamlNode| matches!(&node.value, Value::Scalar { text, .. } if text.trim().eq_ignore_ascii_case(step));
    match &node.value {
        Value::Map(fields) => {
            let exact = fields.iter().find(|field| field.name == step);
            let field = exact.or_else(|| {
                fields.iter().find(|field| field.name.trim().eq_ignore_ascii_case(step))
            })?;
            Some((field.position, &field.value))
        }
        Value::List(items) => {
            let has_id = |item| child(item, "id").is_some_and(|(_, id)| is_text(id));
            let item = items.iter().find(|item| is_text(item) || has_id(item))?;
            Some((item.position, item))
        }
        Value::Scalar { .. } => is_text(node).then_some((node.position, node)),
        Value::Null => None,
    }
}

fn find_empty(node: &YamlNode, name: &str, positions: &mut Vec<Position>) {
    match &node.value {
        Value::Map(fields) => {
            for field in fields {
                let is_empty = field.name == name && matches!(field.value.value, Value::Null);
                positions.extend(is_empty.then_some(field.position));
                find_empty(&field.value, name, positions);
            }
        }
        Value::List(items) => items.iter().for_each(|item| find_empty(item, name, positions)),
        Value::Null | Value::Scalar { .. } => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn summaries(text: &str, add: impl FnOnce(&mut Warnings<'_>)) -> Vec<String> {
        let source = Source::new("f.yaml", text);
        let mut warnings = Warnings::new(&source);
        add(&mut warnings);
        warnings.finish().iter().map(|warning| warning.summary().into()).collect()
    }

    #[test]
    fn a_path_points_at_the_last_step_that_is_written() {
        let found = summaries("a:\n  b: [x, y]\n  keys:\n    - { id: k, c: 1 }\n", |warnings| {
            warnings.add(&["a", "keys", "k", "c"], "third");
            warnings.add(&["a", "b", "y"], "second");
            warnings.add(&["a", "absent", "b"], "first");
        });
        let expected = ["1:1: warning: first", "2:10: warning: second", "4:16: warning: third"];
        assert_eq!(found, expected.map(|rest| format!("f.yaml:{rest}")));
    }

    #[test]
    fn warnings_past_the_cap_are_counted() {
        let text: String = (0..103).map(|number| format!("a{number}: {{ plan: }}\n")).collect();
        let found = summaries(&text, |warnings| warnings.add_if_empty("plan", "empty"));
        assert_eq!(
            (found.len(), &*found[100]),
            (101, "f.yaml: warning: 3 more warnings are not shown")
        );
    }
}
