//! Changes one value in a YAML text, and leaves every other character as it was.
//!
//! New text follows the style of its neighbours. An edit to an anchored value also changes its
//! aliases, so the caller must parse the result and verify it.

use std::ops::Range;

use serde_json::Value;

use super::outline::{Outline, Shape};

const INDENT: usize = 2;

/// One step of a path from the root of a document to a value.
#[derive(Clone, Copy, Debug)]
pub enum Step<'a> {
    Field(&'a str),
    /// One value stands for a list of one.
    Item(usize),
}

/// Sets a field of the map at `path`. `None` if the text has no such map.
pub fn set(text: &str, path: &[Step<'_>], name: &str, value: &Value) -> Option<String> {
    let root = Outline::of(text)?;
    Cursor::at(text, &root, path)?.set(name, value)
}

/// Adds `item` to the list `name` of the map at `path`, and makes the list if there is none.
pub fn push(text: &str, path: &[Step<'_>], name: &str, item: &Value) -> Option<String> {
    let root = Outline::of(text)?;
    let map = Cursor::at(text, &root, path)?;
    match map.step(Step::Field(name)) {
        Some(list) => list.push(item),
        None => map.set(name, &Value::Array(vec![item.clone()])),
    }
}

#[derive(Clone, Copy)]
struct Cursor<'a> {
    text: &'a str,
    node: &'a Outline,
    /// Where this value's name starts, if it is a field of a block map.
    block_name: Option<usize>,
}

impl<'a> Cursor<'a> {
    fn at(text: &'a str, root: &'a Outline, path: &[Step<'_>]) -> Option<Self> {
        let top = Self { text, node: root, block_name: None };
        path.iter().try_fold(top, |place, &step| place.step(step))
    }

    fn step(self, step: Step<'_>) -> Option<Self> {
        match (step, &self.node.shape) {
            (Step::Field(name), Shape::Map { is_flow, .. }) => {
                let field = self.node.field(name)?;
                let block_name = (!is_flow).then_some(field.name_span.start);
                Some(Self { node: &field.value, block_name, ..self })
            }
            (Step::Item(index), Shape::List { items, .. }) => {
                Some(Self { node: items.get(index)?, block_name: None, ..self })
            }
            (Step::Item(0), _) => Some(self),
            _ => None,
        }
    }

    fn set(self, name: &str, value: &Value) -> Option<String> {
        if let Some(old) = self.step(Step::Field(name)) {
            return Some(old.replace(value));
        }
        let (text, span) = (self.text, self.node.span.clone());
        let entry = format!("{}: {}", quoted(name), flow(value));
        let map = Value::from_iter([(name, value.clone())]);
        Some(match &self.node.shape {
            Shape::Map { is_flow, fields } => match fields.last() {
                None => self.replace(&map),
                Some(last) if *is_flow => {
                    self.add_in_flow(last.name_span.start..last.value.span.end, &entry)
                }
                Some(_) => self.add_lines(span.end, &block(&map, column(text, span.start))),
            },
            Shape::Null => self.replace(&map),
            Shape::Alias(_) => {
                splice(text, span.clone(), &format!("{{ <<: {} , {entry} }}", &text[span]))
            }
            Shape::Text(_) | Shape::List { .. } => return None,
        })
    }

    fn push(self, item: &Value) -> Option<String> {
        let (text, span) = (self.text, self.node.span.clone());
        let list = Value::Array(vec![item.clone()]);
        Some(match &self.node.shape {
            Shape::List { is_flow, items } => match items.last() {
                None => self.replace(&list),
                Some(last) if *is_flow => self.add_in_flow(last.span.clone(), &flow(item)),
                Some(last) => {
                    let indent = dash_column(text, last.span.start)?;
                    let lines = match last.shape {
                        Shape::Map { is_flow: true, .. } => {
                            format!("{:indent$}- {}\n", "", flow(item))
                        }
                        _ => block(&list, indent),
                    };
                    self.add_lines(span.end, &lines)
                }
            },
            Shape::Null => self.replace(&list),
            // The rest are one value where a list is expected, which becomes the list's first item.
            Shape::Map { is_flow: false, .. } => {
                let lines = span.start..line_end(text, span.end);
                let first = text[lines.clone()].replace('\n', "\n  ");
                let second = block(&list, column(text, span.start));
                splice(text, lines, &format!("- {first}\n{}", second.trim_end()))
            }
            Shape::Map { .. } => {
                splice(text, span.clone(), &format!("[{}, {}]", &text[span], flow(item)))
            }
            Shape::Text(_) | Shape::Alias(_) => return None,
        })
    }

    /// A comment inside the old value, which can only be an empty `[ ]` or `{ }`, is kept too.
    fn replace(self, value: &Value) -> String {
        let (text, span) = (self.text, self.node.span.clone());
        let is_collection = matches!(self.node.shape, Shape::List { .. } | Shape::Map { .. });
        let written = flow(value);
        match self.block_name {
            _ if is_collection && text[span.clone()].contains('#') => {
                splice(text, span.start..span.start + 1, &written[..written.len() - 1])
            }
            Some(name) if is_nested(value) => {
                let added = self.add_lines(span.end, &block(value, column(text, name) + INDENT));
                splice(&added, text[..span.start].trim_end_matches(' ').len()..span.end, "")
            }
            _ if span.is_empty() => splice(text, span, &format!(" {written}")),
            _ => splice(text, span, &written),
        }
    }

    /// After the line that holds `end`, so that a comment there stays with its value.
    fn add_lines(self, end: usize, lines: &str) -> String {
        let at = line_end(self.text, end);
        splice(self.text, at..at, &format!("\n{}", lines.trim_end()))
    }

    /// On a line of its own if the last entry has one.
    fn add_in_flow(self, last: Range<usize>, entry: &str) -> String {
        let (text, end) = (self.text, line_end(self.text, last.end));
        let before = &text[line_start(text, last.start)..last.start];
        if !before.trim().is_empty() || self.node.span.end <= end {
            return splice(text, last.end..last.end, &format!(", {entry}"));
        }
        match text[last.end..].trim_start_matches(' ').starts_with(',') {
            true => self.add_lines(end, &format!("{before}{entry},")),
            false => {
                splice(&self.add_lines(end, &format!("{before}{entry}")), last.end..last.end, ",")
            }
        }
    }
}

fn splice(text: &str, old: Range<usize>, new: &str) -> String {
    [&text[..old.start], new, &text[old.end..]].concat()
}

fn line_start(text: &str, at: usize) -> usize {
    text[..at].rfind('\n').map_or(0, |newline| newline + 1)
}

fn line_end(text: &str, at: usize) -> usize {
    text[at..].find('\n').map_or(text.len(), |length| at + length)
}

fn column(text: &str, at: usize) -> usize {
    text[line_start(text, at)..at].chars().count()
}

/// Of the dash that starts a block list's item, on the item's line or an earlier one.
fn dash_column(text: &str, item: usize) -> Option<usize> {
    let line = text[..item].lines().rev().find(|line| line.trim_start().starts_with('-'))?;
    line.chars().position(|character| character == '-')
}

/// Whether a value reads better on several lines than on one.
fn is_nested(value: &Value) -> bool {
    match value {
        Value::Object(fields) => !fields.is_empty(),
        Value::Array(items) => items.iter().any(is_nested),
        _ => false,
    }
}

fn block(value: &Value, indent: usize) -> String {
    let entry = |head: String, value: &Value| match is_nested(value) {
        true => format!("{:indent$}{head}\n{}", "", block(value, indent + INDENT)),
        false => format!("{:indent$}{head} {}\n", "", flow(value)),
    };
    let item = |item| format!("{:indent$}- {}", "", block(item, indent + INDENT).trim_start());
    match value {
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| entry(format!("{}:", quoted(name)), value)).collect()
        }
        Value::Array(items) => items.iter().map(item).collect(),
        _ => format!("{}\n", flow(value)),
    }
}

fn flow(value: &Value) -> String {
    match value {
        Value::Object(fields) => {
            let entry = |(name, value): (&String, _)| format!("{}: {}", quoted(name), flow(value));
            format!("{{ {} }}", fields.iter().map(entry).collect::<Vec<_>>().join(", "))
        }
        Value::Array(items) => {
            format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", "))
        }
        Value::String(text) => quoted(&text.replace("${", "$${")),
        _ => value.to_string(),
    }
}

/// In quotes wherever any YAML reader could take the text for something else.
fn quoted(text: &str) -> String {
    const WORDS: [&str; 9] = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
    let is_plain = text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && !text.ends_with(':')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.:".contains(&byte))
        && text.parse::<f64>().is_err()
        && !WORDS.contains(&text.to_ascii_lowercase().as_str());
    if is_plain { text.into() } else { Value::from(text).to_string() }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pushed(text: &str) -> String {
        push(text, &[Step::Field("a")], "keys", &json!({ "id": "new", "n": 2 })).unwrap()
    }

    fn revoked(text: &str) -> String {
        set(text, &[Step::Field("keys"), Step::Item(0)], "revoked", &true.into()).unwrap()
    }

    #[test]
    fn an_item_is_added_in_the_style_of_its_list() {
        let cases = [
            (
                "a:\n  keys:\n  - id: é # mine\n  # next\nb: 1\n",
                "a:\n  keys:\n  - id: é # mine\n  - id: new\n    \"n\": 2\n  # next\nb: 1\n",
            ),
            (
                "a:\n  keys:\n    - {id: x} # c\n",
                "a:\n  keys:\n    - {id: x} # c\n    - { id: new, \"n\": 2 }\n",
            ),
            ("a: { keys: [{id: x}] } # c\n", "a: { keys: [{id: x}, { id: new, \"n\": 2 }] } # c\n"),
            (
                "a:\n  keys: [\n    {id: x} # c\n  ]\n",
                "a:\n  keys: [\n    {id: x}, # c\n    { id: new, \"n\": 2 }\n  ]\n",
            ),
        ];
        for (before, after) in cases {
            assert_eq!(pushed(before), after);
        }
    }

    #[test]
    fn no_break_spaces_are_layout_as_they_are_to_the_reader() {
        let before = "a:\n\u{a0}\u{a0}keys:\n\u{a0}\u{a0}- id:\u{a0}x\n";
        assert_eq!(pushed(before), format!("{before}  - id: new\n    \"n\": 2\n"));
    }

    #[test]
    fn a_list_is_made_where_there_is_none() {
        let made = "a: # c\n  keys:\n    - id: new\n      \"n\": 2\nb: 1\n";
        for before in ["a: # c\nb: 1\n", "a: {} # c\nb: 1\n", "a: # c\n  keys: []\nb: 1\n"] {
            assert_eq!(pushed(before), made);
        }
        assert_eq!(pushed("a: # c\n  keys:\nb: 1\n"), made);
    }

    #[test]
    fn one_value_becomes_the_first_of_a_list() {
        assert_eq!(
            pushed("a:\n  keys: {id: x}\n"),
            "a:\n  keys: [{id: x}, { id: new, \"n\": 2 }]\n"
        );
        assert_eq!(
            pushed("a:\n  keys:\n    id: x\n    m: 1 # c\n"),
            "a:\n  keys:\n    - id: x\n      m: 1 # c\n    - id: new\n      \"n\": 2\n"
        );
    }

    #[test]
    fn a_field_is_replaced_or_added_in_place() {
        let cases = [
            ("keys:\n  - revoked: false # c\n", "keys:\n  - revoked: true # c\n"),
            ("keys:\n  - revoked:\n    id: x\n", "keys:\n  - revoked: true\n    id: x\n"),
            (
                "keys:\n  - id: 'x'  # c\nb: 1\n",
                "keys:\n  - id: 'x'  # c\n    revoked: true\nb: 1\n",
            ),
            ("keys: [{ id: ${X} }]\n", "keys: [{ id: ${X}, revoked: true }]\n"),
            ("keys:\n  id: |\n    x\nb: 1\n", "keys:\n  id: |\n    x\n  revoked: true\nb: 1\n"),
        ];
        for (before, after) in cases {
            assert_eq!(revoked(before), after);
        }
    }
}
