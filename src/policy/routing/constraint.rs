//! What a route's parameter accepts, as in `<int:id>`, `{id:guid}` or `:id(\d+)`.

use regex::{Regex, RegexBuilder};

const MAX_COMPILED_SIZE: usize = 1 << 20;

/// Two regular expressions for one parameter. Frameworks differ on details, such as whether `-1` is
/// an `int`, so a route that restricts takes the widest reading and one that exempts the narrowest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Constraint {
    pub wide: String,
    pub narrow: String,
}

impl Constraint {
    /// The type with this name in Flask, Django, Starlette or ASP.NET.
    pub fn of_type(name: &str) -> Option<Self> {
        let (wide, narrow) = match name.to_ascii_lowercase().as_str() {
            "int" | "integer" | "long" => (r"\s*[-+]?\d+\s*", "[0-9]+"),
            "float" | "double" | "decimal" => (r"[-+\s.,e]*\d[-+\s.,e\d]*", r"[0-9]+(?:\.[0-9]+)?"),
            "uuid" | "guid" => {
                (r"[-\s{}()0-9a-f]{32,}", "[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}")
            }
            "alpha" => ("[a-z]+", "[a-zA-Z]+"),
            "slug" => (r"[-\w]+", "[-a-zA-Z0-9_]+"),
            "bool" => ("true|false", "true|false"),
            _ => return None,
        };
        Some(Self { wide: wide.into(), narrow: narrow.into() })
    }

    /// `None` if `source` is not a regular expression that can be run in linear time.
    pub fn of_regex(source: &str) -> Option<Self> {
        let source = source.strip_prefix('^').unwrap_or(source);
        let source = source.strip_suffix('$').unwrap_or(source);
        compile(source, true).map(|_| Self { wide: source.into(), narrow: source.into() })
    }

    /// Whether it accepts a value with a slash, which some frameworks then let span segments.
    pub fn accepts_slash(&self) -> bool {
        let samples = ["a/a", "1/1", "a/a.a", "/"];
        self.wide.contains(".*")
            || self.wide.contains(".+")
            || compile(&self.wide, true)
                .is_some_and(|regex| samples.iter().any(|sample| regex.is_match(sample)))
    }
}

/// Compiles `source` to match a whole segment.
pub fn compile(source: &str, ignores_case: bool) -> Option<Regex> {
    let mut builder = RegexBuilder::new(&format!("^(?:{source})$"));
    builder.case_insensitive(ignores_case).dot_matches_new_line(true);
    builder.size_limit(MAX_COMPILED_SIZE).build().ok()
}
