//! What is wrong with a file, and how that is shown.

use std::fmt::{self, Write};
use std::io;
use std::path::Path;

use super::secrets::mask_secrets;
use super::{Source, syntax};

/// Counted from 1, the column in characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };
}

/// A mistake in a file. The message says what is wrong and what to write instead.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub message: String,
    pub position: Option<Position>,
}

impl Problem {
    pub fn new(position: Position, message: impl Into<String>) -> Self {
        Self { message: message.into(), position: Some(position) }
    }

    /// Gives a position to a problem that has none yet.
    pub fn or_at(self, position: Position) -> Self {
        Self { position: self.position.or(Some(position)), ..self }
    }
}

impl serde::de::Error for Problem {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), position: None }
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        if syntax::lacks_space(field) {
            // What follows the colon may be a secret.
            let name = field.split(':').next().unwrap_or_default();
            return Self::custom(format!("there is no space after `{name}:`; add one"));
        }
        Self::custom(format!(
            "unknown field `{field}`; {}",
            nearest(field, expected.iter().copied())
        ))
    }

    fn unknown_variant(variant: &str, expected: &'static [&'static str]) -> Self {
        Self::custom(format!(
            "unknown value `{variant}`; {}",
            nearest(variant, expected.iter().copied())
        ))
    }

    fn invalid_type(found: serde::de::Unexpected<'_>, wanted: &dyn serde::de::Expected) -> Self {
        match found {
            serde::de::Unexpected::Seq => Self::custom("expected one value, but found a list"),
            _ => Self::invalid_value(found, wanted),
        }
    }

    fn invalid_value(found: serde::de::Unexpected<'_>, wanted: &dyn serde::de::Expected) -> Self {
        match found {
            serde::de::Unexpected::Unsigned(0) => Self::custom("this cannot be 0; write 1 or more"),
            _ => Self::custom(format!("expected {wanted}, but found {found}")),
        }
    }

    fn missing_field(field: &'static str) -> Self {
        Self::custom(format!("`{field}` is missing here; add it"))
    }
}

/// Advice for a name that is none of `known`: the nearest one, or else the choices.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const MOST_LISTED: usize = 24;
    let known: Vec<&str> = known.into_iter().collect();
    let name: String = name.to_lowercase().chars().take(64).collect();
    let distances = known
        .iter()
        .map(|known| (strsim::damerau_levenshtein(&name, &known.to_lowercase()), known));
    match distances.min_by_key(|(distance, _)| *distance) {
        Some((distance, best)) if distance <= name.chars().count().div_ceil(3) => {
            format!("did you mean `{best}`?")
        }
        Some(_) => format!("write one of: {}", known[..known.len().min(MOST_LISTED)].join(", ")),
        None => "there are none".into(),
    }
}

/// A file that cannot be used, described in full for its author.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct FileError(pub String);

impl FileError {
    pub fn unreadable(path: &Path, cause: &io::Error) -> Self {
        Self(format!("cannot read {}: {cause}", path.display()))
    }

    /// `file:line:column: message`, then the line and a mark under the column.
    pub fn at(source: &Source, problem: Problem) -> Self {
        const SHOWN_AROUND: usize = 100;
        let Position { line, column } = problem.position.unwrap_or(Position::START);
        let line = (line as usize).clamp(1, source.text.lines().count().max(1));
        let message: String = problem.message.chars().take(600).map(printable).collect();
        let mut report = format!("{}:{line}:{column}: {message}", source.path.display());
        if let Some(text) = source.text.lines().nth(line - 1).filter(|text| !text.trim().is_empty())
        {
            let before = (column as usize).saturating_sub(1);
            let skipped = before.saturating_sub(SHOWN_AROUND);
            let masked = mask_secrets(text);
            let shown: String =
                masked.chars().skip(skipped).take(2 * SHOWN_AROUND).map(printable).collect();
            let _ =
                write!(report, "\n{line:>5} | {shown}\n      | {}^", " ".repeat(before - skipped));
        }
        Self(report)
    }
}

fn printable(character: char) -> char {
    if character.is_control() { ' ' } else { character }
}
