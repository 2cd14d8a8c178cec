//! A whole policy with its secrets starred out, to be shown.

use std::ops::Range;

use super::mask_secrets;
use super::outline::{Outline, Shape};

const SECRET_NAMES: [&str; 5] = ["secret", "password", "token", "authorization", "api-key"];

/// Goes by the file's structure, so a secret is found however it is quoted, folded or aliased.
/// Then each line is masked too, for the sake of secrets in comments.
pub fn without_secrets(text: &str) -> String {
    let Some(root) = Outline::of(text) else { return "# This text cannot be shown.\n".into() };
    let mut hidden = Vec::new();
    find(text, &root, "", &mut hidden);
    hidden.sort_by_key(|span| span.start);
    let (mut shown, mut done) = (String::new(), 0);
    for span in hidden {
        if span.start >= done {
            shown.extend([&text[done..span.start], "********"]);
        }
        done = done.max(span.end);
    }
    shown.push_str(&text[done..]);
    shown.lines().map(|line| mask_secrets(line) + "\n").collect()
}

fn find(text: &str, node: &Outline, name: &str, hidden: &mut Vec<Range<usize>>) {
    let is_secret = SECRET_NAMES.iter().any(|secret| name.to_lowercase().contains(secret));
    match &node.shape {
        Shape::Null => {}
        Shape::Text(value) if is_secret && !is_variable(value) => hidden.push(node.span.clone()),
        Shape::Text(_) => hidden.extend(secret_parts(text, node.span.clone())),
        Shape::Alias(span) => hidden.extend(is_secret.then(|| span.clone())),
        Shape::List { items, .. } => items.iter().for_each(|item| find(text, item, name, hidden)),
        Shape::Map { fields, .. } => {
            fields.iter().for_each(|field| find(text, &field.value, &field.name, hidden));
        }
    }
}

/// A default, as in `${NAME:-default}`, may itself be the secret.
fn is_variable(value: &str) -> bool {
    let name = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| !name.contains([':', '}']))
}

/// A URL's user and password, and all after its host, which is where a chat service's webhook
/// keeps its token.
fn secret_parts(text: &str, span: Range<usize>) -> Vec<Range<usize>> {
    let written = text[span.clone()].trim_end_matches(['"', '\'']);
    let Some((scheme, rest)) = written.split_once("://") else { return Vec::new() };
    let (start, end) = (span.start + scheme.len() + "://".len(), span.start + written.len());
    let host = rest.rfind('@').map_or(0, |at| at + 1);
    let tail = rest[host..].find(['/', '?']).map_or(end, |at| start + host + at + 1);
    let parts = [start..start + host.saturating_sub(1), tail..end];
    parts.into_iter().filter(|part| !part.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_is_hidden_however_it_is_written() {
        let texts = [
            "secret: hunter2",
            "a: { secret: \"x, hunter2}\" }",
            "{\"secret\": \"hunter2\"}",
            "secret: >-\n  hunter2\n  hunter2\nb: 1",
            "secret:\n  hunter2",
            "a: { secret:\u{a0}hunter2 }",
            "secret: ${NAME:-hunter2}",
            "anchors: { s: &s hunter2 }\nsecret: *s",
            "store: redis://me:hunter2@db/0",
            "store: 'redis://db?password=hunter2'",
            "url: https://chat.example/hooks/hunter2",
            "a: 1 # secret: hunter2",
        ];
        for text in texts {
            let shown = without_secrets(&format!("{text}\n"));
            assert!(!shown.contains("hunter2") && shown.contains("***"), "{shown}");
        }
    }

    #[test]
    fn all_else_is_shown() {
        let text = "origin: http://127.0.0.1:3000 # é\nsecret: ${SECRET}\nrate: 5/s\n";
        assert_eq!(without_secrets(text), text);
    }
}
