//! Builds a tree of one value, for the part of a path that cannot be followed while reading.

use serde_json::{Map, Value};

use super::error::JsonError;
use super::text::{JsonValue, equal_in_any_case, next_token};

/// Builds the tree of valid JSON. With `names`, it refuses a repeated member, and one that is among
/// those names only in another letter case.
pub fn build(value: JsonValue<'_>, names: Option<&[Box<str>]>) -> Result<Value, JsonError> {
    let mut builder = TreeBuilder { rest: value.as_bytes(), names };
    let first = builder.token()?;
    builder.value(first)
}

struct TreeBuilder<'t> {
    rest: &'t [u8],
    names: Option<&'t [Box<str>]>,
}

impl<'t> TreeBuilder<'t> {
    /// The next token but a comma or colon.
    fn token(&mut self) -> Result<&'t [u8], JsonError> {
        std::iter::from_fn(|| next_token(&mut self.rest))
            .find(|token| !matches!(token, [b',' | b':']))
            .ok_or(JsonError::Incomplete)
    }

    /// The scanner has bounded the depth of this recursion.
    fn value(&mut self, first: &[u8]) -> Result<Value, JsonError> {
        match first {
            b"[" => self.array(),
            b"{" => self.object(),
            [b'"', ..] => Ok(JsonValue(first).text().into()),
            _ => serde_json::from_slice(first).map_err(|_| JsonError::Incomplete),
        }
    }

    fn array(&mut self) -> Result<Value, JsonError> {
        let mut elements = Vec::new();
        loop {
            match self.token()? {
                b"]" => return Ok(Value::Array(elements)),
                first => elements.push(self.value(first)?),
            }
        }
    }

    fn object(&mut self) -> Result<Value, JsonError> {
        let mut members = Map::new();
        loop {
            let name = match self.token()? {
                b"}" => return Ok(Value::Object(members)),
                name => JsonValue(name).text().into_owned(),
            };
            if let Some(names) = self.names {
                if members.contains_key(&name) {
                    return Err(JsonError::Repeated);
                }
                if let Some(wanted) = names.iter().find(|wanted| equal_in_any_case(wanted, &name))
                    && names.iter().all(|wanted| **wanted != name)
                {
                    return Err(JsonError::OtherCase(wanted.clone()));
                }
            }
            let first = self.token()?;
            members.insert(name, self.value(first)?);
        }
    }
}
