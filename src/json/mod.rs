//! Reads JSON in one pass, and keeps only what JSONPaths select.
//!
//! A [`Reader`] takes a document in pieces of any size, checks its syntax, and hands each value that
//! one of its [`Path`]s selects to a [`MatchSink`]. [`Document`] uses one on a request's whole body, and
//! [`StreamReader`] on a response as it is relayed: one document, server-sent events or NDJSON.

mod document;
mod error;
mod lines;
mod path;
mod reader;
mod scanner;
mod stream;
#[cfg(test)]
mod tests;
mod text;
mod tree;

pub use document::{Document, Wanted};
pub use error::JsonError;
pub use path::Path;
pub use reader::JsonMatch;
pub use stream::{EventSink, StreamFormat, StreamReader};
pub use text::JsonValue;
