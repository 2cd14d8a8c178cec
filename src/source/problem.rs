//! A mistake in a file, and its position.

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

/// A number, duration, route or other value that cannot be read. It is the fault of whoever wrote the
/// value, in a file, a flag or an admin request, and the message says what to write instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(pub String);

impl<T: AsRef<str>> From<T> for InvalidValue {
    fn from(message: T) -> Self {
        Self(message.as_ref().into())
    }
}

impl From<InvalidValue> for String {
    fn from(error: InvalidValue) -> Self {
        error.0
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
