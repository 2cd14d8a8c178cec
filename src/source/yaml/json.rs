//! Reads a JSON object as if it were a file's YAML, for values that come from the admin API or the
//! store. So they follow the files' rules, except that `${NAME}` is never expanded.

use serde::de::DeserializeOwned;
use serde_json::{Map, Value as Json};

use super::de::from_node;
use super::tree::{Field, Value, YamlNode};
use crate::source::problem::{Position, Problem};

/// Deserializes `object` and hands the result to `check`. A problem's message names its field.
pub fn parse_json<Spec: DeserializeOwned, T>(
    object: &Map<String, Json>,
    check: impl FnOnce(Spec) -> Result<T, Problem>,
) -> Result<T, Problem> {
    /// Each field gets a line of its own, after the one that stands for the whole object.
    const FIRST_LINE: u32 = Position::START.line + 1;
    let lines = (FIRST_LINE..).map(|line| Position { line, column: 1 });
    let fields = object.iter().zip(lines).map(|(member, position)| field(member, position));
    let root = YamlNode { position: Position::START, value: Value::Map(fields.collect()) };
    from_node(&root).and_then(check).map_err(|mut problem| {
        let index = problem.position.and_then(|at| at.line.checked_sub(FIRST_LINE));
        if let Some(name) = index.and_then(|index| object.keys().nth(index as usize))
            && !problem.message.contains(&format!("`{name}`"))
        {
            problem.message = format!("in `{name}`: {}", problem.message);
        }
        problem
    })
}

fn field((name, json): (&String, &Json), position: Position) -> Field {
    Field { name: name.clone(), position, value: node(json, position) }
}

/// The JSON parser has bounded the depth.
fn node(json: &Json, position: Position) -> YamlNode {
    let value = match json {
        Json::Null => Value::Null,
        Json::String(text) => Value::Scalar { text: text.clone(), quoted: true },
        Json::Bool(_) | Json::Number(_) => Value::Scalar { text: json.to_string(), quoted: false },
        Json::Array(items) => Value::List(items.iter().map(|item| node(item, position)).collect()),
        Json::Object(members) => {
            Value::Map(members.iter().map(|member| field(member, position)).collect())
        }
    };
    YamlNode { position, value }
}
