//! YAML as a tree with positions, with aliases, merge keys and variables resolved.

use std::collections::{HashMap, HashSet};

use serde_saphyr::granit_parser::{Event, Marker, ScalarStyle};

use super::parser::{self, MAX_DEPTH};
use super::{brackets, syntax, variables};
use crate::source::problem::{Position, Problem};

/// What aliases may add in all, counting each value as its text plus [`NODE_WEIGHT`].
const MAX_ALIASED: usize = 128 << 20;
const NODE_WEIGHT: usize = 64;

/// One value and its position.
#[derive(Clone, Debug)]
pub struct YamlNode {
    pub position: Position,
    pub value: Value,
}

#[derive(Clone, Debug)]
pub enum Value {
    Null,
    Scalar { text: String, quoted: bool },
    List(Vec<YamlNode>),
    Map(Vec<Field>),
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub position: Position,
    pub value: YamlNode,
}

impl YamlNode {
    /// Its weight against [`MAX_ALIASED`], and how deep it goes.
    fn measure(&self) -> (usize, usize) {
        let add = |(weight, depth): (usize, usize), name: &str, child: &YamlNode| {
            let (child_weight, child_depth) = child.measure();
            (weight + name.len() + child_weight, depth.max(child_depth + 1))
        };
        let leaf = (NODE_WEIGHT, 0);
        match &self.value {
            Value::Null => leaf,
            Value::Scalar { text, .. } => (NODE_WEIGHT + text.len(), 0),
            Value::List(items) => items.iter().fold(leaf, |sum, item| add(sum, "", item)),
            Value::Map(fields) => {
                fields.iter().fold(leaf, |sum, field| add(sum, &field.name, &field.value))
            }
        }
    }
}

/// The root, and the mistakes that did not prevent reading on: unset variables and repeated names.
pub fn parse(text: &str) -> Result<(YamlNode, Vec<Problem>), Problem> {
    let text = &*syntax::with_plain_spaces(text);
    let hidden = brackets::hide(text);
    let mut parser = parser::start(&hidden);
    let mut next = || match parser.next_event() {
        Some(Ok((event, span))) => Ok(Some((event, position(&span.start)))),
        Some(Err(error)) => {
            Err(syntax::problem(text, position(error.marker()), &error.info().to_string()))
        }
        None => Ok(None),
    };
    let mut builder = Builder { restore: hidden.len() != text.len(), ..Builder::default() };
    let mut root = None;
    while let Some((event, at)) = next()? {
        match builder.take(event, at)? {
            Some(YamlNode { value: Value::Null, .. }) | None => {}
            Some(second) if root.is_some() => {
                return Err(Problem::new(
                    second.position,
                    "this is a second YAML document; remove the `---` above it",
                ));
            }
            node => root = node,
        }
    }
    // A newer file is refused for its version, and not for the first field that is new.
    if let Some(YamlNode { value: Value::Map(fields), .. }) = &mut root {
        fields.sort_by_key(|field| field.name != "version");
    }
    let empty = || Problem::new(Position::START, "the file is empty; start it with `version: 1`");
    Ok((root.ok_or_else(empty)?, builder.problems))
}

fn position(marker: &Marker) -> Position {
    Position { line: marker.line() as u32, column: marker.col() as u32 + 1 }
}

/// A list or map whose end has not come yet. A map's children are its names and values in turn.
struct OpenCollection {
    position: Position,
    anchor: usize,
    is_map: bool,
    children: Vec<YamlNode>,
}

#[derive(Default)]
struct Builder {
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, YamlNode>,
    aliased: usize,
    restore: bool,
    problems: Vec<Problem>,
}

impl Builder {
    /// Returns a document's root when its last event has been read.
    fn take(&mut self, event: Event<'_>, position: Position) -> Result<Option<YamlNode>, Problem> {
        let (node, anchor) = match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let quoted = !matches!(style, ScalarStyle::Plain { .. });
                let value = self.scalar(&value, quoted).unwrap_or_else(|message| {
                    self.problems.push(Problem::new(position, message));
                    Value::Scalar { text: value.to_string(), quoted }
                });
                (YamlNode { position, value }, anchor_id)
            }
            Event::Alias { anchor_id, .. } => {
                let node = self.anchors.get(&anchor_id).cloned();
                let node = node
                    .ok_or_else(|| Problem::new(position, "this alias is inside its own anchor"))?;
                self.count_copy(&node, position)?;
                (node, 0)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                self.check_depth(1, position)?;
                let is_map = matches!(event, Event::MappingStart { .. });
                self.open.push(OpenCollection {
                    position,
                    anchor: anchor_id,
                    is_map,
                    children: Vec::new(),
                });
                return Ok(None);
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(OpenCollection { position, anchor, is_map, children }) = self.open.pop()
                else {
                    return Ok(None);
                };
                let value = if is_map {
                    Value::Map(fields(children, &mut self.problems)?)
                } else {
                    Value::List(children)
                };
                (YamlNode { position, value }, anchor)
            }
            _ => return Ok(None),
        };
        if anchor != 0 {
            self.count_copy(&node, position)?;
            self.anchors.insert(anchor, node.clone());
        }
        let Some(parent) = self.open.last_mut() else { return Ok(Some(node)) };
        parent.children.push(node);
        Ok(None)
    }

    fn scalar(&self, text: &str, quoted: bool) -> Result<Value, String> {
        let is_name =
            self.open.last().is_some_and(|open| open.is_map && open.children.len() % 2 == 0);
        if !quoted && !is_name && parser::is_null(text) {
            return Ok(Value::Null);
        }
        let mut text = if self.restore { brackets::restore(text) } else { text.to_owned() };
        if !is_name && text.contains("${") {
            text = variables::expand(&text, |name| std::env::var(name).ok())?;
        }
        Ok(Value::Scalar { text, quoted })
    }

    fn count_copy(&mut self, node: &YamlNode, position: Position) -> Result<(), Problem> {
        let (weight, depth) = node.measure();
        self.aliased += weight;
        if self.aliased > MAX_ALIASED {
            return Err(Problem::new(position, "aliases expand to more than 128 MiB; use fewer"));
        }
        self.check_depth(depth, position)
    }

    fn check_depth(&self, more: usize, position: Position) -> Result<(), Problem> {
        if self.open.len() + more > MAX_DEPTH {
            return Err(Problem::new(
                position,
                format!("this is nested more than {MAX_DEPTH} deep"),
            ));
        }
        Ok(())
    }
}

fn fields(children: Vec<YamlNode>, problems: &mut Vec<Problem>) -> Result<Vec<Field>, Problem> {
    let mut own: Vec<Field> = Vec::with_capacity(children.len() / 2);
    let mut merged = Vec::new();
    let mut children = children.into_iter();
    while let (Some(YamlNode { position, value: name }), Some(value)) =
        (children.next(), children.next())
    {
        let Value::Scalar { text: name, quoted } = name else {
            return Err(Problem::new(
                position,
                "a name belongs here; put quotes round it if it has brackets",
            ));
        };
        if name == "<<" && !quoted {
            merge(value, &mut merged)?;
        } else if !rejoin_thousands(own.last_mut(), &name, position, &value) {
            own.push(Field { name, position, value });
        }
    }
    let written = own.len();
    own.append(&mut merged);
    let mut names = HashSet::new();
    let is_first: Vec<bool> = own.iter().map(|field| names.insert(field.name.as_str())).collect();
    for (field, _) in own[..written].iter().zip(&is_first).filter(|(_, is_first)| !**is_first) {
        let message =
            format!("`{}` is repeated; keep one, or give this one another name", field.name);
        problems.push(Problem::new(field.position, message));
    }
    let mut is_first = is_first.into_iter();
    own.retain(|_| is_first.next() == Some(true));
    Ok(own)
}

fn merge(node: YamlNode, into: &mut Vec<Field>) -> Result<(), Problem> {
    match node.value {
        Value::Map(fields) => into.extend(fields),
        Value::List(items) => items.into_iter().try_for_each(|item| merge(item, into))?,
        _ => return Err(Problem::new(node.position, "`<<` takes a map; write `<<: *name`")),
    }
    Ok(())
}

/// YAML reads `{ quota: 1,000/month }` as a quota of 1 and a field `000/month`. This undoes that.
fn rejoin_thousands(
    previous: Option<&mut Field>,
    name: &str,
    at: Position,
    value: &YamlNode,
) -> bool {
    let Some(Field {
        value: YamlNode { position, value: Value::Scalar { text, quoted: false } },
        ..
    }) = previous
    else {
        return false;
    };
    let adjoins =
        at.line == position.line && at.column == position.column + text.chars().count() as u32 + 1;
    let digits = text.ends_with(|last: char| last.is_ascii_digit())
        && name.starts_with(|first: char| first.is_ascii_digit());
    let split = adjoins && digits && matches!(value.value, Value::Null);
    if split {
        *text = format!("{text},{name}");
    }
    split
}
