//! Tolerates or explains common typing and pasting mistakes in YAML.

use std::borrow::Cow;

use crate::source::problem::{Position, Problem};

const NO_BREAK_SPACE: char = '\u{a0}';

/// Text from a web page has no-break spaces where YAML needs plain ones: as indentation, and after
/// punctuation. Those within a value's words are kept.
pub fn with_plain_spaces(text: &str) -> Cow<'_, str> {
    if !text.contains(NO_BREAK_SPACE) {
        return Cow::Borrowed(text);
    }
    let mut last = '\n';
    let plain = |character| {
        let is_layout = character == NO_BREAK_SPACE && "\n :-,{[".contains(last);
        last = if is_layout { ' ' } else { character };
        last
    };
    Cow::Owned(text.chars().map(plain).collect())
}

/// Turns the parser's error at `at` into a message about its likeliest cause.
pub fn problem(text: &str, at: Position, cause: &str) -> Problem {
    let lines = || text.lines().zip(1..).skip((at.line as usize).saturating_sub(1));
    // The parser may notice a tab while it is still on the line before.
    for (text, line) in lines().take(2) {
        let indent = &text[..text.len() - text.trim_start_matches([' ', '\t']).len()];
        if let Some(tab) = indent.find('\t').filter(|_| !text.trim().is_empty()) {
            let at = Position { line, column: tab as u32 + 1 };
            return Problem::new(at, "this line is indented with a tab; indent with spaces");
        }
    }
    let line = lines().next().map_or("", |(line, _)| line);
    let rest: String = line.chars().skip((at.column as usize).saturating_sub(1)).collect();
    let message = if line.starts_with("```") {
        "this is a Markdown fence; remove it, and the one at the end"
    } else if rest.starts_with(char::is_control) {
        "there is a control character here; remove it, or save the file again as plain text"
    } else if rest.starts_with('*') {
        "`*` starts an alias, and this one has no anchor; define it with `&`, or put the value in quotes"
    } else if lacks_space(line.trim()) {
        "there is no space after the colon; add one"
    } else {
        let advice =
            "check the indentation, and put quotes round a value that holds `: ` or brackets";
        return Problem::new(at, format!("this is not valid YAML ({cause}); {advice}"));
    };
    Problem::new(at, message)
}

/// Whether `text` looks like `name:value`.
pub fn lacks_space(text: &str) -> bool {
    let is_word =
        |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    text.split_once(':').is_some_and(|(name, value)| {
        is_word(name) && !value.is_empty() && !value.starts_with(' ') && !text.contains(": ")
    })
}
