//! Lets `${VAR}`, `/x/{id}`, `/x/[id]` and `$.items[*]` stand unquoted inside `{ }` and `[ ]`.
//!
//! YAML would read their brackets as structure. They are swapped for private-use characters before
//! parsing and back in each value, which leaves every position as it was.

use std::borrow::Cow;

const REAL: [char; 5] = ['{', '}', '[', ']', ','];
const HIDDEN: [char; 5] = ['\u{f8e0}', '\u{f8e1}', '\u{f8e2}', '\u{f8e3}', '\u{f8e4}'];
/// Keeps the search for a token's end from making a long line slow.
const LONGEST_TOKEN: usize = 512;

pub fn hide(text: &str) -> Cow<'_, str> {
    if !["${", "$.", "$[", "/{", "/["].iter().any(|start| text.contains(start))
        || text.contains(HIDDEN)
    {
        return Cow::Borrowed(text);
    }
    let mut hidden = String::with_capacity(text.len());
    let mut token_end = 0;
    for (at, character) in text.char_indices() {
        if at >= token_end {
            let rest = &text.as_bytes()[at..];
            token_end = at + token_length(&rest[..rest.len().min(LONGEST_TOKEN)]).unwrap_or(0);
        }
        hidden.push(if at < token_end { swap(character, REAL, HIDDEN) } else { character });
    }
    Cow::Owned(hidden)
}

pub fn restore(value: &str) -> String {
    value.chars().map(|character| swap(character, HIDDEN, REAL)).collect()
}

fn swap(character: char, from: [char; 5], to: [char; 5]) -> char {
    from.iter().position(|&candidate| candidate == character).map_or(character, |at| to[at])
}

/// The length of the variable, path segment or JSONPath that `text` starts with.
fn token_length(text: &[u8]) -> Option<usize> {
    match text {
        [b'$', b'{', ..] => {
            let end = text.iter().position(|byte| b"}\n\"'".contains(byte))?;
            (text[end] == b'}').then_some(end + 1)
        }
        [b'$', b'.' | b'[', ..] | [b'/', b'{' | b'[', ..] => {
            let mut depth = 0;
            for (at, byte) in text.iter().enumerate() {
                match (byte, depth) {
                    (b'\n' | b' ' | b',' | b'}' | b']' | b'"', 0) => return Some(at),
                    (b'\n', _) => return None,
                    (b'[' | b'{', _) => depth += 1,
                    (b']' | b'}', _) => depth -= 1,
                    _ => {}
                }
            }
            None
        }
        _ => None,
    }
}
