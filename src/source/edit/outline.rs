//! The byte range of each value in a YAML text.

use std::collections::HashMap;
use std::ops::Range;

use serde_saphyr::granit_parser::{Event, ScalarStyle, StructureStyle};

use crate::source::yaml::brackets;
use crate::source::yaml::parser::{self, MAX_DEPTH};
use crate::source::yaml::syntax::with_plain_spaces;

#[derive(Debug)]
pub struct Outline {
    /// In bytes, without any anchor or comment. Empty for a value that is left out.
    pub span: Range<usize>,
    pub shape: Shape,
}

#[derive(Debug)]
pub enum Shape {
    Null,
    Text(String),
    /// With the span of what it stands for.
    Alias(Range<usize>),
    List {
        is_flow: bool,
        items: Vec<Outline>,
    },
    Map {
        is_flow: bool,
        fields: Vec<OutlineField>,
    },
}

#[derive(Debug)]
pub struct OutlineField {
    pub name: String,
    pub name_span: Range<usize>,
    pub value: Outline,
}

struct OpenCollection {
    start: usize,
    anchor: usize,
    is_map: bool,
    is_flow: bool,
    children: Vec<Outline>,
}

impl Outline {
    /// `None` if the text is not YAML.
    pub fn of(text: &str) -> Option<Self> {
        let plain = with_plain_spaces(text);
        let hidden = brackets::hide(&plain);
        let mut parser = parser::start(&hidden);
        // The parser counts characters. Neither step above changes their number.
        let starts: Vec<usize> = match text.is_ascii() {
            true => Vec::new(),
            false => text.char_indices().map(|(at, _)| at).chain([text.len()]).collect(),
        };
        let byte = |index: usize| starts.get(index).copied().unwrap_or(index).min(text.len());
        let (mut open, mut anchors) = (Vec::<OpenCollection>::new(), HashMap::new());
        loop {
            let (event, span) = parser.next_event()?.ok()?;
            let (start, end) = (byte(span.start.index()), byte(span.end.index()));
            let (node, anchor) = match event {
                Event::Scalar { value, style, anchor_id, .. } => {
                    let is_plain = matches!(style, ScalarStyle::Plain { .. });
                    (scalar(text, start..end, brackets::restore(&value), is_plain)?, anchor_id)
                }
                Event::Alias { anchor_id, .. } => {
                    let shape = Shape::Alias(anchors.get(&anchor_id).cloned()?);
                    (Self { span: start..end, shape }, 0)
                }
                Event::SequenceStart { style, anchor_id, .. }
                | Event::MappingStart { style, anchor_id, .. } => {
                    let is_map = matches!(event, Event::MappingStart { .. });
                    let is_flow = matches!(style, StructureStyle::Flow);
                    open.push(OpenCollection {
                        start,
                        anchor: anchor_id,
                        is_map,
                        is_flow,
                        children: vec![],
                    });
                    (open.len() <= MAX_DEPTH).then_some(())?;
                    continue;
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                    let closed = open.pop()?;
                    let anchor = closed.anchor;
                    (closed.close(text, start), anchor)
                }
                _ => continue,
            };
            anchors.extend((anchor != 0).then(|| (anchor, node.span.clone())));
            match (open.last_mut(), &node.shape) {
                (Some(parent), _) => parent.children.push(node),
                (None, Shape::Null) => {}
                (None, _) => return Some(node),
            }
        }
    }

    pub fn field(&self, name: &str) -> Option<&OutlineField> {
        match &self.shape {
            Shape::Map { fields, .. } => fields.iter().find(|field| field.name == name),
            _ => None,
        }
    }
}

fn scalar(text: &str, span: Range<usize>, value: String, is_plain: bool) -> Option<Outline> {
    let written = text.get(span.clone())?.trim_end();
    let is_null = is_plain && parser::is_null(&value);
    let length = if is_null && written != value { 0 } else { written.len() };
    let shape = if is_null { Shape::Null } else { Shape::Text(value) };
    Some(Outline { span: span.start..span.start + length, shape })
}

impl OpenCollection {
    fn close(self, text: &str, closer: usize) -> Outline {
        let Self { mut start, is_flow, children, .. } = self;
        let (last, shape) = if self.is_map {
            start = children.first().filter(|_| !is_flow).map_or(start, |name| name.span.start);
            let fields = fields(text, children);
            (fields.last().map(|field| field.value.span.end), Shape::Map { is_flow, fields })
        } else {
            (children.last().map(|item| item.span.end), Shape::List { is_flow, items: children })
        };
        let is_closed = is_flow && text[closer..].starts_with([']', '}']);
        Outline { span: start..if is_closed { closer + 1 } else { last.unwrap_or(start) }, shape }
    }
}

fn fields(text: &str, children: Vec<Outline>) -> Vec<OutlineField> {
    let (mut children, mut fields) = (children.into_iter(), Vec::new());
    while let (Some(name), Some(mut value)) = (children.next(), children.next()) {
        if value.span.is_empty() {
            let after = text[name.span.end..].trim_start_matches([' ', '\t']);
            let at = after.strip_prefix(':').map_or(name.span.end, |rest| text.len() - rest.len());
            value.span = at..at;
        }
        let name_span = name.span;
        let name = match name.shape {
            Shape::Text(name) => name,
            _ => text[name_span.clone()].into(),
        };
        fields.push(OutlineField { name, name_span, value });
    }
    fields
}
