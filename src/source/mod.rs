//! Reads and edits the files that people write, and reports where they are wrong.
//!
//! A [`Source`] is one file's decoded text. [`Source::parse`] deserializes it through a YAML tree
//! that keeps each value's text and [`Position`], so `007` stays a name and `0.10` stays exact. A
//! field of type [`At`] keeps its position, so a [`Problem`] found after parsing still points at its
//! line. A [`FileError`] is the report that the operator reads. [`Warnings`] collects each [`Warning`]
//! about a file that is valid.
//!
//! - `yaml`: text to tree, and tree to serde.
//! - [`edit`]: changes or masks parts of a YAML text, and leaves the rest as it was.
//! - `file`: encodings, locks, atomic replacement ([`Rewrite`]) and reading logs ([`Lines`]).

pub mod edit;
mod file;
mod problem;
mod yaml;

pub use edit::without_secrets;
pub use file::{FileError, Lines, Rewrite, Source, Warning, Warnings, decode, lock_within};
pub use problem::{InvalidValue, Position, Problem, nearest};
pub use yaml::json::parse_json;
pub use yaml::number::{allowance, amount};
pub(crate) use yaml::shapes::text_value;
pub use yaml::shapes::{At, Json, List, ShortOr, filled};
