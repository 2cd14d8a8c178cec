//! Reads files as people save them, and says where they are wrong.
//!
//! YAML goes through a tree that keeps each value's text and position. So `007` stays a name, `0.10`
//! stays exact, and a mistake found long after parsing still points at its line.

mod brackets;
mod de;
pub mod edit;
mod lines;
mod lock;
mod number;
mod outline;
mod parser;
mod problem;
mod rewrite;
mod secrets;
mod shapes;
mod syntax;
mod text;
mod tree;
mod variables;

use std::path::{Path, PathBuf};

pub use lines::Lines;
pub use lock::lock_within;
pub use number::{allowance, amount};
pub use problem::{FileError, Position, Problem, nearest};
pub use rewrite::Rewrite;
pub use secrets::without_secrets;
pub(crate) use shapes::text_value;
pub use shapes::{At, Json, List, ShortOr, filled};
pub use text::decode;

const NOT_UTF_8: &str =
    "this is not UTF-8, and its code page cannot be told; save the file as UTF-8";

/// The text of one file, decoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub path: PathBuf,
    pub text: String,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let bytes = text::read(path).map_err(|cause| FileError::unreadable(path, &cause))?;
        let source = Self { path: path.into(), text: decode(&bytes) };
        match text::first_guess(&bytes) {
            Some(position) => Err(FileError::at(&source, Problem::new(position, NOT_UTF_8))),
            None => Ok(source),
        }
    }

    pub fn new(path: impl Into<PathBuf>, text: &str) -> Self {
        Self { path: path.into(), text: decode(text.as_bytes()) }
    }

    /// Where the file's relative paths start.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Parses the file as YAML and hands the result to `check`. Either may find a problem.
    pub fn parse<Spec: serde::de::DeserializeOwned, T>(
        &self,
        check: impl FnOnce(Spec) -> Result<T, Problem>,
    ) -> Result<T, FileError> {
        tree::parse(&self.text)
            .and_then(|root| de::from_node(&root))
            .and_then(check)
            .map_err(|problem| FileError::at(self, problem))
    }
}
